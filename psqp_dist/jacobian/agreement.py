"""Makes sure that all the ranks have the same constraints, as they exchange their rows."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.samples import require_same_points
from psqp_dist.jacobian.exchange import Form
from psqp_dist.jacobian.local_rows import LocalRows
from psqp_dist.parallel.channel import OutOfStep, Purpose
from psqp_dist.parallel.layout import Layout

_NAME = "the constraints' rows"


class _Outline(NamedTuple):
    """What one rank has of one condition."""

    points: int | None
    m: int
    form: Form | None
    bounds: int


def purpose_of(every: Sequence[LocalRows], bounds: Sequence[int]) -> Purpose:
    """That of the messages with these rows, given a checksum of each condition's bounds."""
    outlines = [
        _Outline(rows.sample.count if rows.sample else None, rows.m, rows.form(), checksum)
        for rows, checksum in zip(every, bounds, strict=True)
    ]
    return Purpose(_NAME, outlines)


def differing_forms(names: Sequence[str], disagreement: OutOfStep) -> list[int]:
    """The positions of the conditions whose rows the ranks found in different forms.

    Raises:
        ValueError: If the conditions themselves differ.
        OutOfStep: If not all ranks have come to them.
    """
    if any(purpose.name != _NAME for purpose in disagreement.purposes):
        raise disagreement
    by_rank = [cast(list[_Outline], purpose.details) for purpose in disagreement.purposes]
    counts = {len(outlines) for outlines in by_rank}
    if len(counts) > 1:
        raise ValueError(f"the ranks have different numbers of constraints: {sorted(counts)}")
    differing = []
    for position, name in enumerate(names):
        outlines = [theirs[position] for theirs in by_rank]
        with blaming(name):
            require_same_points([outline.points for outline in outlines], [0.0], 0.0)
            _require_same_rows(outlines)
        if len({outline.form for outline in outlines}) > 1:
            differing.append(position)
    if not differing:
        raise disagreement
    return differing


def _require_same_rows(outlines: Sequence[_Outline]) -> None:
    lengths = [outline.m for outline in outlines]
    # A rank that has divided the points infers m from its own, so it may yet be proved wrong.
    are_comparable = len({outline.form is None for outline in outlines}) == 1
    if are_comparable and len(set(lengths)) > 1:
        raise ValueError(f"the constraints differ in length between the ranks: {lengths}")
    if len({outline.bounds for outline in outlines}) > 1:
        raise ValueError("the bounds differ between the ranks")


def fingerprints(every: Sequence[LocalRows], layout: Layout) -> Tensor:
    """This rank's term of a table with a column for each rank, and a row for each condition."""
    table = torch.zeros(len(every), layout.ranks.size, dtype=torch.float64, device=layout.device)
    for row, rows in zip(table, every, strict=True):
        if rows.sample:
            row[layout.ranks.rank] = rows.sample.fingerprint()
    return table


def require_same_fingerprints(
    names: Sequence[str], every: Sequence[LocalRows], table: Tensor, eps: float
) -> None:
    """Refuse points that differ, given the sum of the ranks' `fingerprints`."""
    for name, rows, row in zip(names, every, table.tolist(), strict=True):
        marks = [mark for mark in row if mark]
        if rows.sample and marks:
            with blaming(name):
                require_same_points([rows.sample.count] * len(row), marks, eps)
