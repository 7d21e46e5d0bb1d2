"""One rank's columns of J. Its products are that rank's share of the sum over all ranks."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import (
    Block,
    Dense,
    Metric,
    add_products,
    columns_of,
    one_below_another,
    zero,
)

_SMALL = {True: 2**18, False: 2**24}  # up to so many entries, one product beats one for each layer


class Jacobian:
    """Blocks side by side, in the order of the rank's shard. There is at least one."""

    def __init__(self, blocks: Sequence[Block], m: int) -> None:
        self.m, self.blocks = m, blocks
        self._widths = [block.columns for block in blocks]
        self.edges = list(accumulate(self._widths, initial=0))
        self._like = blocks[0][0]
        self.small = m * self.edges[-1] <= _SMALL[self._like.is_cpu]

    @cached_property
    def _whole(self) -> Tensor:
        """A small J as one matrix. G needs it in float64 anyway, and the products gain digits."""
        return self.dense().double()

    def dense(self) -> Tensor:
        return torch.cat([block.dense() for block in self.blocks], 1)

    def times(self, q: Tensor) -> Tensor:
        """J·q in float64."""
        if self.small:
            return torch.mv(self._whole, q.double())
        parts = zip(self.blocks, q.split_with_sizes(self._widths), strict=True)
        return torch.stack([block.times(part) for block, part in parts]).sum(0, dtype=torch.float64)

    def transposed_times(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Jᵀ·y in the dtype of J, for a float64 y. It is added to `onto` in place, if given."""
        if self.small:
            found = (y @ self._whole).to(self._like.dtype)
            return found if onto is None else onto.add_(found)
        y, out = (
            y.to(self._like.dtype),
            self._like.new_zeros(self.edges[-1]) if onto is None else onto,
        )
        for block, part in zip(self.blocks, out.split_with_sizes(self._widths), strict=True):
            block.add_combined(part, y)
        return out

    def gram(self, metric: Metric | None = None) -> Tensor:
        """J·Jᵀ in float64, or J·D·Jᵀ."""
        if self.small:
            return (self._whole * metric.diagonal if metric else self._whole) @ self._whole.T
        gram = self._like.new_zeros((self.m, self.m), dtype=torch.float64)
        for block, span in zip(self.blocks, self.spans(), strict=True):
            block.add_gram(gram, metric.within(span) if metric else None)
        return gram

    def products(self, vectors: Tensor) -> Tensor:
        """J·vectors, for a float64 matrix."""
        out = vectors.new_zeros(self.m, vectors.shape[1])
        for block, span in zip(self.blocks, self.spans(), strict=True):
            add_products(out, block, vectors[span])
        return out

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for block in self.blocks for tensor in block)

    def rows(self, span: slice) -> "Jacobian":
        blocks = [type(block)(*(tensor[span] for tensor in block)) for block in self.blocks]
        return Jacobian(blocks, len(blocks[0][0]))

    def scaled(self, factor: float) -> "Jacobian":
        """factor·J, in float64."""
        blocks = [
            type(b)(b[0].double() * factor, *(t.double() for t in b[1:])) for b in self.blocks
        ]
        return Jacobian(blocks, self.m)

    def spans(self) -> list[slice]:
        return [slice(*edges) for edges in pairwise(self.edges)]

    def within(self, span: slice) -> list[Block]:
        """The blocks that make up some of the columns."""
        found = []
        for i in range(bisect_right(self.edges, span.start) - 1, len(self.blocks)):
            if (offset := self.edges[i]) >= span.stop:
                break
            stop = min(span.stop, self.edges[i + 1])
            found += columns_of(self.blocks[i], max(span.start - offset, 0), stop - offset)
        return found

    def mapped(self, spans: Sequence[slice], change: Callable[[int, Block], Block]) -> "Jacobian":
        """With `change(i, block)` for the block in span i, which is a whole parameter."""
        if not spans or not self.m:
            return self
        return Jacobian([change(i, *self.within(span)) for i, span in enumerate(spans)], self.m)


class _Patched(Jacobian):
    """Factors, in which a few rows are zero, and those rows as a dense matrix."""

    def __init__(self, factors: Jacobian, rows: Tensor, patch: Jacobian) -> None:
        super().__init__(factors.blocks, factors.m)
        self._factors, self._rows, self._patch = factors, rows, patch

    def dense(self) -> Tensor:
        return self._factors.dense().index_copy_(0, self._rows, self._patch.dense())

    def times(self, q: Tensor) -> Tensor:
        return self._factors.times(q).index_copy_(0, self._rows, self._patch.times(q))

    def transposed_times(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        return self._patch.transposed_times(y[self._rows], self._factors.transposed_times(y, onto))

    def products(self, vectors: Tensor) -> Tensor:
        patch = self._patch.products(vectors)
        return self._factors.products(vectors).index_copy_(0, self._rows, patch)

    def gram(self, metric: Metric | None = None) -> Tensor:
        gram = self._factors.gram(metric)
        cross = gram.new_zeros(self.m, self._patch.m)
        for block, span in zip(self.blocks, self.spans(), strict=True):
            patch = torch.cat([part.dense() for part in self._patch.within(span)], 1).double()
            patch = patch * metric.diagonal[span] if metric else patch
            add_products(cross, block, patch.T)
        gram.index_add_(1, self._rows, cross)
        cross.index_copy_(0, self._rows, self._patch.gram(metric))
        return gram.index_add_(0, self._rows, cross.T)

    def mapped(self, spans: Sequence[slice], change: Callable[[int, Block], Block]) -> Jacobian:
        factors, patch = (part.mapped(spans, change) for part in (self._factors, self._patch))
        return _Patched(factors, self._rows, patch)


def stacked(parts: Sequence[Jacobian]) -> Jacobian:
    """The rows of `parts`, one after another, at the price of a single part of that height."""
    parts = [part for part in parts if part.m] or parts[:1]
    m, columns = sum(part.m for part in parts), parts[0].edges[-1]
    if len(parts) == 1:
        return parts[0]
    like = parts[0].blocks[0][0]
    if m * columns <= _SMALL[like.is_cpu]:
        return Jacobian([Dense(torch.cat([part.dense() for part in parts]))], m)
    dense = [all(isinstance(block, Dense) for block in part.blocks) for part in parts]
    if any(dense) and not all(dense):
        tops = list(pairwise(accumulate((part.m for part in parts), initial=0)))
        rows = torch.cat(
            [torch.arange(*t, device=like.device) for t, d in zip(tops, dense, strict=True) if d]
        )
        blanks = [
            Jacobian([zero(like, p.m, columns)], p.m) if d else p
            for p, d in zip(parts, dense, strict=True)
        ]
        return _Patched(
            stacked(blanks), rows, stacked([p for p, d in zip(parts, dense, strict=True) if d])
        )
    edges = sorted({edge for part in parts for edge in part.edges})
    spans = map(slice, edges, edges[1:])
    return Jacobian(
        [one_below_another([part.within(span)[0] for part in parts]) for span in spans], m
    )
