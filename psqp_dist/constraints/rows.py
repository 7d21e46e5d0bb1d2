"""A rank's part of c and J, and the exchange that leaves each rank with its own columns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Block, Dense, columns_of, pruned, zero
from psqp_dist.constraints.jacobian import Jacobian, stacked
from psqp_dist.constraints.samples import Sample
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.ranks import Ranks, share

_CHUNK_BYTES = 2**25  # of whole rows, on their way to the ranks that own their columns


@dataclass
class Rows:
    values: Tensor
    route: str  # how J is found, and why not faster
    sample: Sample | None = field(default=None, kw_only=True)

    @property
    def m(self) -> int:
        return self.values.numel()

    def form(self) -> object:
        """What the ranks must agree on, beside m, before they can exchange their parts."""
        return None

    def term(self, values: Tensor, ranks: Ranks) -> Tensor:
        """This rank's term of the sum over the ranks that is c, given its float64 `values`."""
        return values / ranks.size

    def distribute(self, layout: Layout) -> Jacobian:
        """This rank's columns of J. The rows are used up, and hold no more memory."""
        raise NotImplementedError


@dataclass
class AveragedRows(Rows):
    """All m values as this rank sees them. c is their mean over the ranks."""

    fill: Callable[[range, Tensor], None]  # writes some whole rows of J

    def distribute(self, layout: Layout) -> Jacobian:
        m, ranks, n = self.m, layout.ranks, sum(layout.param_sizes)
        matrix, fill, self.values = layout.zeros(m, layout.size), self.fill, self.values.detach()
        del self.fill
        if ranks.size == 1:
            fill(range(m), matrix)
            return Jacobian([Dense(matrix)], m)
        height = max(_CHUNK_BYTES // (n * layout.dtype.itemsize), 1)
        for top in range(0, m, height):
            rows = layout.zeros(min(height, m - top), n)
            fill(range(top, top + len(rows)), rows)
            params = rows.split_with_sizes(layout.param_sizes, 1)
            shards = [[params[p][:, start:stop] for p, start, stop in s] for s in layout.shards]
            width = max(_CHUNK_BYTES // (rows[:, 0].nbytes * ranks.size * 4), 1)
            for left in range(0, max(layout.shard_sizes), width):
                outgoing = [torch.cat([rows[:, :0], *_cut(s, left, width)], 1) for s in shards]
                matrix[top : top + height, left : left + width] = ranks.scatter_mean(outgoing)
            del rows, params, shards
        return Jacobian([Dense(matrix)], m)


def _cut(matrices: Sequence[Tensor], left: int, width: int) -> Iterator[Tensor]:
    """The columns from `left` on, of matrices that lie side by side."""
    for matrix in matrices:
        if -width < left < matrix.shape[1]:
            yield matrix[:, max(left, 0) : left + width]
        left -= matrix.shape[1]


@dataclass
class DividedRows(Rows):
    """The whole rows of this rank's share of the points, whose values are (points, k)."""

    blocks: dict[int, Block]  # by parameter number; a missing one is zero
    points: int  # on all ranks
    doubt: Tensor | None  # true if the rows failed a test

    @property
    def m(self) -> int:
        return self.points * self.values.shape[1]

    def form(self) -> object:
        return [(n, [tuple(t.shape[1:]) for t in self.blocks[n]]) for n in sorted(self.blocks)]

    def term(self, values: Tensor, ranks: Ranks) -> Tensor:
        own, k = ranks.share(self.points), self.values.shape[1]
        term = values.new_zeros(self.m)
        term[own.start * k : own.stop * k] = values[: (own.stop - own.start) * k]
        return term

    def distribute(self, layout: Layout) -> Jacobian:
        m, ranks = self.m, layout.ranks
        columns = [self._columns(layout, rank) for rank in range(ranks.size)]
        own, self.blocks = columns[ranks.rank], {}
        if ranks.size == 1:
            return Jacobian(list(map(pruned, own)), m)
        shares = [share(self.points, rank, ranks.size) for rank in range(ranks.size)]
        heights = [(s.stop - s.start) * self.values.shape[1] for s in shares]
        outgoing = [torch.cat([t.flatten(1) for b in blocks for t in b], 1) for blocks in columns]
        width = outgoing[ranks.rank].shape[1]
        outgoing = [message[: heights[ranks.rank]] for message in outgoing]
        received = ranks.exchange(outgoing, [height * width for height in heights]).view(m, width)
        shapes = [tensor.shape[1:] for block in own for tensor in block]
        parts = received.split_with_sizes([shape.numel() for shape in shapes], 1)
        tensors = (part.reshape(m, *shape) for part, shape in zip(parts, shapes, strict=True))
        return Jacobian([pruned(type(b)(*(next(tensors) for _ in b))) for b in own], m)

    def _columns(self, layout: Layout, rank: int) -> list[Block]:
        """These rows in the columns of `rank`."""
        height = self.values.numel()
        found: list[Block] = []
        for param, start, stop in layout.shards[rank]:
            block = self.blocks.get(param)
            if block is None:
                found.append(zero(layout.empty(), height, stop - start))
                continue
            if block[0].dtype is not layout.dtype:
                block = type(block)(*(tensor.to(layout.dtype) for tensor in block))
            found += columns_of(block, start, stop)
        return found or [Dense(layout.zeros(height, 0))]


def exchanged(parts: Sequence[Jacobian], layout: Layout) -> Jacobian:
    """From each rank's own whole float64 rows, in any form, to all the rows in its even shard."""
    ranks, n, empty = layout.ranks, sum(layout.param_sizes), layout.empty(torch.float64)
    if ranks.size == 1:
        return stacked(parts)
    spans = [share(n, rank, ranks.size) for rank in range(ranks.size)]
    columns = [
        [p.within(s) if s.stop > s.start else [Dense(empty.new_zeros(p.m, 0))] for p in parts]
        for s in spans
    ]
    forms = [[[(type(b), [t.shape for t in b]) for b in part] for part in own] for own in columns]
    coming = [theirs[ranks.rank] for theirs in ranks.gather_objects(forms)]
    sizes = [[s.numel() for part in own for _, shapes in part for s in shapes] for own in coming]
    outgoing = [
        torch.cat([empty, *(t.reshape(-1) for part in own for b in part for t in b)])
        for own in columns
    ]
    received = ranks.exchange(outgoing, list(map(sum, sizes)))
    flat = iter(received.split_with_sizes([size for own in sizes for size in own]))
    found = [
        [kind(*(next(flat).view(shape) for shape in shapes)) for kind, shapes in part]
        for own in coming
        for part in own
    ]
    return stacked([Jacobian(blocks, len(blocks[0][0])) for blocks in found])
