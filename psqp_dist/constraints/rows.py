"""A rank's part of c and J, and the exchange that leaves each rank with its own columns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Block, Dense, Factored, columns_of
from psqp_dist.constraints.graph import Backward
from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.sharding.layout import Layout
from psqp_dist.sharding.ranks import share

_CHUNK_BYTES = 2**25  # of whole rows, on their way to the ranks that own their columns
DENSE, ZERO = -1, 0


class Plan(NamedTuple):
    """All that the ranks must agree on before they can exchange their parts."""

    m: int
    points: int = 0  # if the ranks divide the points; 0 if each has all rows, to be averaged
    kinds: tuple[int, ...] = ()  # for each parameter: DENSE, ZERO, or the number of factor pairs


def spread(values: Tensor, plan: Plan, layout: Layout) -> Tensor:
    """This rank's term of the sum over the ranks that is c, in float64."""
    ranks = layout.ranks
    values = values.detach().to(layout.device, torch.float64).reshape(-1)
    if ranks.size == 1:
        return values
    if not plan.points:
        return values / ranks.size
    own, k = ranks.share(plan.points), plan.m // plan.points
    term = values.new_zeros(plan.m)
    term[own.start * k : own.stop * k] = values[: (own.stop - own.start) * k]
    return term


@dataclass
class AveragedRows:
    """All m values as this rank sees them, with the graph that will give their gradients."""

    plan: Plan
    values: Tensor
    numbers: int = 0  # the graph's survey
    backward: Backward | None = None  # None stands for zeros
    doubt: Tensor | None = None
    error: Exception | None = None

    def distribute(self, layout: Layout) -> Jacobian:
        m, ranks, n = self.plan.m, layout.ranks, sum(layout.param_sizes)
        if ranks.size == 1:
            return Jacobian([Dense(self._rows(layout, range(m)))], m)
        matrix = layout.zeros(m, layout.size)
        height = max(_CHUNK_BYTES // (n * layout.dtype.itemsize), 1)
        for top in range(0, m, height):
            rows = self._rows(layout, range(top, min(top + height, m)))
            params = rows.split_with_sizes(layout.param_sizes, 1)
            outgoing = [
                torch.cat([rows[:, :0], *(params[p][:, start:stop] for p, start, stop in shard)], 1)
                for shard in layout.shards
            ]
            matrix[top : top + height] = ranks.scatter_mean(outgoing)
        return Jacobian([Dense(matrix)], m)

    def _rows(self, layout: Layout, rows: range) -> Tensor:
        out = layout.zeros(len(rows), sum(layout.param_sizes))
        if self.backward and not self.error:
            try:
                self.backward.rows(self.values, self.numbers, layout.params, rows, out)
            except Exception as error:  # the other ranks are waiting for these rows
                self.error = error
        return out


@dataclass
class DividedRows:
    """The whole rows of this rank's points. A rank with no points holds one, and sends none."""

    plan: Plan
    values: Tensor
    blocks: dict[int, Block]  # by parameter number; a missing one is zero
    doubt: Tensor | None = None
    error: Exception | None = None

    def distribute(self, layout: Layout) -> Jacobian:
        m, ranks = self.plan.m, layout.ranks
        columns = [self._columns(layout, rank) for rank in range(ranks.size)]
        own = columns[ranks.rank]
        if ranks.size == 1:
            return Jacobian(own, m)
        shares = [share(self.plan.points, rank, ranks.size) for rank in range(ranks.size)]
        heights = [(s.stop - s.start) * m // self.plan.points for s in shares]
        outgoing = [torch.cat([t.flatten(1) for b in blocks for t in b], 1) for blocks in columns]
        width = outgoing[ranks.rank].shape[1]
        outgoing = [message[: heights[ranks.rank]] for message in outgoing]
        received = ranks.exchange(outgoing, [height * width for height in heights]).view(m, width)
        shapes = [tensor.shape[1:] for block in own for tensor in block]
        parts = received.split_with_sizes([shape.numel() for shape in shapes], 1)
        tensors = (part.reshape(m, *shape) for part, shape in zip(parts, shapes, strict=True))
        return Jacobian([type(block)(*(next(tensors) for _ in block)) for block in own], m)

    def _columns(self, layout: Layout, rank: int) -> list[Block]:
        """These rows in the columns of `rank`."""
        height = self.values.numel()
        found: list[Block] = []
        for param, start, stop in layout.shards[rank]:
            block = self.blocks.get(param)
            if block is None:  # an empty sum of products is a zero that takes no memory
                found.append(
                    Factored(layout.zeros(height, 0, 1), layout.zeros(height, 0, stop - start))
                )
                continue
            if block[0].dtype is not layout.dtype:
                block = type(block)(*(tensor.to(layout.dtype) for tensor in block))
            found += columns_of(block, start, stop)
        return found or [Dense(layout.zeros(height, 0))]


Rows = AveragedRows | DividedRows


def kind_of(block: Block | None) -> int:
    return ZERO if block is None else DENSE if isinstance(block, Dense) else block.left.shape[1]


def blank_rows(plan: Plan, layout: Layout) -> Rows:
    """Zeros that fit `plan`, for a rank that has bad news but must not keep the others waiting."""
    if not plan.points:
        return AveragedRows(plan, layout.zeros(plan.m))
    own = layout.ranks.share(plan.points)
    height = max(own.stop - own.start, 1) * plan.m // plan.points
    blocks: dict[int, Block] = {}
    for number, (param, kind) in enumerate(zip(layout.params, plan.kinds, strict=True)):
        if kind == DENSE:
            blocks[number] = Dense(layout.zeros(height, layout.param_sizes[number]))
        elif kind != ZERO:
            blocks[number] = Factored(*(layout.zeros(height, kind, size) for size in param.shape))
    return DividedRows(plan, layout.zeros(height), blocks)
