"""Forms the Gram matrix of a step from each rank's own rows of A, which are in float64."""

from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.exchange import Dealer, form_of, packed, widths_of
from psqp_dist.jacobian.operators import BlockOperator, stacked
from psqp_dist.linalg import blas
from psqp_dist.linalg.least_squares import Wide
from psqp_dist.linalg.symmetric import DividedSymmetric, Symmetric, WholeSymmetric, is_divided
from psqp_dist.parallel.channel import Purpose
from psqp_dist.parallel.layout import even_partition, even_span
from psqp_dist.parallel.mesh import Cargo, Mesh
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime import sizes


def normal_matrix(parts: Iterator[BlockOperator], like: Tensor, ranks: Ranks) -> Symmetric:
    """Collective. AᵀA, for which few of the parts are alive at a time. `like` has A's width."""
    n = len(like)
    if not is_divided(n, ranks):
        lower = blas.empty_square(n, like.device).zero_()
        for part in parts:
            for rows in _bands(part, sizes.DENSE_ROWS.on(like.device)):
                blas.add_lower(lower, rows.dense().T)
        return WholeSymmetric(lower, ranks)

    # No rank has room for its whole term, so each round sums the panels for some rows.
    gram = DividedSymmetric(n, like, ranks)
    waiting = next(parts, None)
    while ranks.sum(like.new_full((), waiting is not None)):
        some: list[BlockOperator] = []
        while waiting and sum(part.nbytes for part in some) <= sizes.KEPT_FACTOR_BYTES:
            some.append(waiting)
            waiting = next(parts, None)
        gram.add(partial(_normal_panel, some, like))
    return gram


def _bands(part: BlockOperator, height: int) -> Iterator[BlockOperator]:
    return (part.subset(slice(top, top + height)) for top in range(0, part.m, height))


def _normal_panel(parts: Sequence[BlockOperator], like: Tensor, start: int, stop: int) -> Tensor:
    """Those columns of the parts' AᵀA, from the diagonal down."""
    n = len(like)
    panel = like.new_zeros(n - start, stop - start)
    for part in parts:
        for rows in _bands(part, sizes.DENSE_ROWS.on(like.device) // 2):  # to spare memory
            dense = BlockOperator(rows.within(slice(start, n))).dense()
            blas.add_product(panel, dense.T, dense[:, : stop - start].contiguous())
    return panel


def wide_system(parts: list[BlockOperator], are_dense: bool, q: Tensor, ranks: Ranks) -> Wide:
    """Collective. That of each rank's parts, which it takes out of the list.

    Args:
        are_dense: Some have no factors, so that one symmetric product beats three others.
    """
    places = torch.arange(sum(part.m for part in parts), device=q.device)
    if ranks.size > 1:
        parts[:], places = _own_columns(parts, q, ranks)
    if are_dense:
        parts[:] = [BlockOperator([Dense(torch.cat([part.dense() for part in parts]))])]
    columns = stacked(parts).compacted()
    parts.clear()

    gram: Symmetric
    if is_divided(columns.m, ranks):
        gram = DividedSymmetric(columns.m, q, ranks)
        gram.add(lambda start, stop: columns.subset(slice(start, None)).gram_panel(stop - start))
    else:
        gram = WholeSymmetric(columns.gram(), ranks)
    return Wide(gram, columns, even_span(len(q), ranks.rank, ranks.size), places, q, ranks)


def _own_columns(
    parts: Sequence[BlockOperator], like: Tensor, ranks: Ranks
) -> tuple[list[BlockOperator], Tensor]:
    """Collective. This rank's columns of all the rows, and the places of its own among those.

    The ranks' parts need not have one form, so the rows are ordered by their form first.
    """
    mesh = Mesh.sharded(ranks)
    forms = [form_of(part.blocks) for part in parts]
    offers = ranks.gather_objects([(f, part.m) for f, part in zip(forms, parts, strict=True)])
    cargo = Cargo(mesh, Purpose("the residuals' rows"), torch.float64)
    arrivals = []
    starts = {}  # of this rank's parts
    top = 0
    for form in dict.fromkeys(form for theirs in offers for form, _ in theirs):
        heights = [sum(m for other, m in theirs if other == form) for theirs in offers]
        own = [number for number, other in enumerate(forms) if other == form]
        start = top + sum(heights[: ranks.rank])
        for number in own:
            starts[number] = start
            start += parts[number].m
        top += sum(heights)
        entries, columns = widths_of(form)
        rows = torch.cat([like.new_zeros(0, entries), *(packed(parts[n].blocks) for n in own)])
        dealer = Dealer(even_partition(columns, ranks.size), mesh)
        arrivals.append(dealer.by_exchange(rows, form, heights, cargo))
    cargo.send()
    places = [range(starts[number], starts[number] + part.m) for number, part in enumerate(parts)]
    flat = torch.tensor([p for own in places for p in own], dtype=torch.int64, device="cpu")
    return [arrival() for arrival in arrivals], flat.to(like.device, non_blocking=True)
