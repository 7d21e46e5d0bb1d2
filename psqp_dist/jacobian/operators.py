"""Jacobians as operators: blocks side by side, and stacks of such."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from psqp_dist.jacobian.block_products import add_gram_panel, add_products
from psqp_dist.jacobian.blocks import Block, Dense, Factored, in_dtype, scaled, zero
from psqp_dist.jacobian.regrouping import columns_of, one_below_another
from psqp_dist.linalg import blas
from psqp_dist.linalg.operator import Metric, Operator
from psqp_dist.runtime import sizes

# Gives the new block, from the position of a parameter and its old one.
BlockMap = Callable[[int, Block], Block]


class BlockOperator(Operator):
    """Blocks side by side. There is at least one, and all have one dtype.

    Attributes:
        edges: The first column of each block, and then n.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self._widths = [block.columns for block in blocks]
        self.edges = list(accumulate(self._widths, initial=0))
        self._like = blocks[0][0]
        self.m = self._like.shape[0]
        self.n = self.edges[-1]
        self.dtype = self._like.dtype
        self.device = self._like.device

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        parts = zip(self.blocks, q.split_with_sizes(self._widths), strict=True)
        return torch.stack([block.times(part) for block, part in parts]).sum(0, dtype=torch.float64)

    def times_matrix(self, columns: Tensor) -> Tensor:
        """J·columns."""
        out = columns.new_zeros(self.m, columns.shape[1])
        for block, span in zip(self.blocks, self.spans(), strict=True):
            add_products(out, block, columns[span])
        return out

    def transposed_times(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Jᵀ·y, or `onto` with that added."""
        y = y.to(self.dtype)
        out = self._like.new_zeros(self.n) if onto is None else onto
        for block, part in zip(self.blocks, out.split_with_sizes(self._widths), strict=True):
            block.add_transposed_times(part, y)
        return out

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        terms = [in_dtype(block, torch.float64).squared_row_norms() for block in self.blocks]
        return torch.stack(terms).sum(0)

    def gram(self, metric: Metric | None = None) -> Tensor:
        """J·Jᵀ, or J·D·Jᵀ."""
        gram = blas.empty_square(self.m, self.device).zero_()
        for block, span in zip(self.blocks, self.spans(), strict=True):
            block.add_gram(gram, metric.within(span) if metric else None)
        blas.mirror(gram)
        return gram

    def gram_panel(self, width: int) -> Tensor:
        """The first columns of J·Jᵀ, from the factors."""
        panel = torch.zeros(self.m, width, dtype=torch.float64, device=self.device)
        for block in self.blocks:
            add_gram_panel(panel, block)
        return panel

    def subset(self, rows: Tensor | slice) -> "BlockOperator":
        """Some of the rows."""
        return BlockOperator([type(b)(*(tensor[rows] for tensor in b)) for b in self.blocks])

    def dense(self) -> Tensor:
        """J as a matrix."""
        if self.m * self.n <= sizes.DENSE_JACOBIAN.on(self.device):
            return torch.cat([block.dense() for block in self.blocks], 1)
        matrix = self._like.new_empty(self.m, self.n)
        for block, part in zip(self.blocks, matrix.split_with_sizes(self._widths, 1), strict=True):
            if isinstance(block, Factored):
                left, right = block
                blas.write_products(
                    part.unflatten(1, (left.shape[2], right.shape[2])), left.mT, right
                )
            else:
                part.copy_(block.dense())
        return matrix

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(tensor.nbytes for block in self.blocks for tensor in block)

    def scaled(self, factor: Tensor | float) -> "BlockOperator":
        """factor·J in float64, for a number or for a vector with an entry for each row."""
        wide = (in_dtype(block, torch.float64) for block in self.blocks)
        return BlockOperator([scaled(block, factor) for block in wide])

    def spans(self) -> list[slice]:
        """The columns of each block."""
        return [slice(*edges) for edges in pairwise(self.edges)]

    def within(self, span: slice) -> list[Block]:
        """The blocks that make up some of the columns."""
        if span.start == 0 and span.stop == self.n:
            return list(self.blocks)
        found = []
        for i in range(bisect_right(self.edges, span.start) - 1, len(self.blocks)):
            offset = self.edges[i]
            if offset >= span.stop:
                break
            start = max(span.start, offset)
            stop = min(span.stop, self.edges[i + 1])
            found += columns_of(self.blocks[i], start - offset, stop - offset)
        return found

    def mapped(self, spans: Sequence[slice], change: BlockMap) -> "BlockOperator":
        """With another block in each of `spans`, which are whole parameters and cover it."""
        if not spans or not self.m:
            return self
        return BlockOperator([change(i, *self.within(span)) for i, span in enumerate(spans)])


class PatchedOperator(Operator):
    """Factors in which a few rows are zero, and those rows as a dense `patch`.

    A dense row among factors would otherwise make all the rows dense.
    """

    def __init__(self, factors: BlockOperator, rows: Tensor, patch: BlockOperator) -> None:
        self.m = factors.m
        self.n = factors.n
        self.dtype = factors.dtype
        self.device = factors.device
        self._factors = factors
        self._rows = rows
        self._patch = patch

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        return self._factors.times(q).index_copy_(0, self._rows, self._patch.times(q))

    def times_matrix(self, columns: Tensor) -> Tensor:
        """J·columns."""
        patch = self._patch.times_matrix(columns)
        return self._factors.times_matrix(columns).index_copy_(0, self._rows, patch)

    def transposed_times(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Jᵀ·y, or `onto` with that added."""
        return self._patch.transposed_times(y[self._rows], self._factors.transposed_times(y, onto))

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        patch = self._patch.squared_row_norms()
        return self._factors.squared_row_norms().index_copy_(0, self._rows, patch)

    def gram(self, metric: Metric | None = None) -> Tensor:
        """J·Jᵀ, or J·D·Jᵀ."""
        gram = self._factors.gram(metric)
        cross = gram.new_zeros(self.m, self._patch.m)
        for block, span in zip(self._factors.blocks, self._factors.spans(), strict=True):
            patch = torch.cat([part.dense() for part in self._patch.within(span)], 1).double()
            patch = patch * metric.diagonal[span] if metric else patch
            add_products(cross, block, patch.T)
        gram.index_add_(1, self._rows, cross)
        cross.index_copy_(0, self._rows, self._patch.gram(metric))
        return gram.index_add_(0, self._rows, cross.T)

    def subset(self, rows: Tensor | slice) -> "PatchedOperator":
        """Some of the rows."""
        chosen = torch.arange(self.m, device=self.device)[rows]
        places, patched = (chosen[:, None] == self._rows).nonzero().unbind(1)
        return PatchedOperator(self._factors.subset(rows), places, self._patch.subset(patched))

    def dense(self) -> Tensor:
        """J as a matrix."""
        return self._factors.dense().index_copy_(0, self._rows, self._patch.dense())

    def mapped(self, spans: Sequence[slice], change: BlockMap) -> "PatchedOperator":
        """As `BlockOperator.mapped`."""
        factors = self._factors.mapped(spans, change)
        return PatchedOperator(factors, self._rows, self._patch.mapped(spans, change))


Jacobian = BlockOperator | PatchedOperator


def in_blocks(jacobian: Jacobian) -> BlockOperator:
    """The same rows as blocks side by side. With a patch among them, they all become dense."""
    if isinstance(jacobian, BlockOperator):
        return jacobian
    return BlockOperator([Dense(jacobian.dense())])


def stacked(parts: Sequence[BlockOperator]) -> Jacobian:
    """The rows of `parts`, one after another, at the price of a single part of that height."""
    parts = [part for part in parts if part.m] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    if sum(part.m for part in parts) * first.n <= sizes.DENSE_JACOBIAN.on(first.device):
        return BlockOperator([Dense(torch.cat([part.dense() for part in parts]))])
    dense = [part for part in parts if all(isinstance(block, Dense) for block in part.blocks)]
    if len(dense) in (0, len(parts)):
        return _merged(parts)

    factors = []
    rows = []
    top = 0
    for part in parts:
        if part in dense:
            rows.append(torch.arange(top, top + part.m, device=first.device))
            factors.append(BlockOperator([zero(first.blocks[0][0], part.m, first.n)]))
        else:
            factors.append(part)
        top += part.m
    return PatchedOperator(_merged(factors), torch.cat(rows), _merged(dense))


def _merged(parts: Sequence[BlockOperator]) -> BlockOperator:
    if len(parts) == 1:
        return parts[0]
    edges = sorted({edge for part in parts for edge in part.edges})
    spans = map(slice, edges, edges[1:])
    columns = ([part.within(span)[0] for part in parts] for span in spans)
    return BlockOperator([one_below_another(blocks) for blocks in columns])
