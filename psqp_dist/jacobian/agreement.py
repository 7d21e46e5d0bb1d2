"""Makes sure that all the ranks have the same constraints, before they exchange their rows."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import torch

from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.samples import fingerprint_slack, require_same_points
from psqp_dist.jacobian.exchange import Form
from psqp_dist.jacobian.local_rows import LocalRows
from psqp_dist.parallel.layout import Layout


class _Outline(NamedTuple):
    """What one rank has of one condition."""

    points: int | None
    m: int
    form: Form | None
    bounds: int


def differing_forms(
    names: Sequence[str], every: Sequence[LocalRows], bounds: Sequence[int], layout: Layout
) -> list[int]:
    """Collective. The positions of the conditions whose rows the ranks found in different forms.

    Args:
        bounds: A checksum of each condition's bounds.

    Raises:
        ValueError: If the conditions themselves differ.
    """
    ranks = layout.ranks
    if ranks.size == 1:
        return []
    own = [
        _Outline(rows.sample.count if rows.sample else None, rows.m, rows.form(), checksum)
        for rows, checksum in zip(every, bounds, strict=True)
    ]
    zero = layout.zeros().double()
    marks = [rows.sample.fingerprint() if rows.sample else zero for rows in every]
    checksum = zero + zlib.crc32(repr(own).encode())
    table = ranks.compare(torch.stack([checksum, sum(marks, zero)]))
    if not (table - table[0]).abs().max() > fingerprint_slack(layout.eps):
        return []

    by_rank = ranks.gather_objects(list(zip(own, map(float, marks), strict=True)))
    counts = {len(reports) for reports in by_rank}
    if len(counts) > 1:
        raise ValueError(f"the ranks have different numbers of constraints: {sorted(counts)}")
    differing = []
    for position, name in enumerate(names):
        reports = [theirs[position][0] for theirs in by_rank]
        with blaming(name):
            fingerprints = [theirs[position][1] for theirs in by_rank]
            require_same_points([report.points for report in reports], fingerprints, layout.eps)
            _require_same_rows(reports)
        if len({report.form for report in reports}) > 1:
            differing.append(position)
    return differing


def _require_same_rows(reports: Sequence[_Outline]) -> None:
    lengths = [report.m for report in reports]
    # A rank that has divided the points infers m from its own, so it may yet be proved wrong.
    are_comparable = len({report.form is None for report in reports}) == 1
    if are_comparable and len(set(lengths)) > 1:
        raise ValueError(f"the constraints differ in length between the ranks: {lengths}")
    if len({report.bounds for report in reports}) > 1:
        raise ValueError("the bounds differ between the ranks")
