"""Consecutive columns of J, stored densely or as layer factors."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.native import access
from psqp_dist.native.access import Unfit, address, kernels_for

_CHUNK = {"cpu": 2**18, "cuda": 2**25}  # numbers in a float64 temporary


def _chunk(tensor: Tensor) -> int:
    return _CHUNK["cpu" if tensor.is_cpu else "cuda"]


class Dense(NamedTuple):
    matrix: Tensor  # (m, columns)

    @property
    def columns(self) -> int:
        return self.matrix.shape[1]

    def dense(self) -> Tensor:
        return self.matrix

    def times(self, q: Tensor) -> Tensor:
        return torch.mv(self.matrix, q)

    def transposed_times(self, y: Tensor) -> Tensor:
        return torch.mv(self.matrix.T, y)

    def add_gram(self, gram: Tensor, weights: Tensor | None = None) -> None:
        """Add J·Jᵀ to the float64 `gram`, or J·diag(w)·Jᵀ for each row w of `weights`."""
        m, columns = self.matrix.shape
        width = max(_chunk(self.matrix) // max(m, 1), 512)
        for start in range(0, columns, width):
            chunk = slice(start, start + width)
            matrix = (self.matrix if columns <= width else self.matrix[:, chunk]).double()
            if weights is None:
                gram.addmm_(matrix, matrix.T)
            else:
                gram += (matrix * weights[:, None, chunk]) @ matrix.T


class Factored(NamedTuple):
    """Row i of J is the matrix Σₖ left[i, k] ⊗ right[i, k], flattened."""

    left: Tensor  # (m, k, outputs)
    right: Tensor  # (m, k, inputs)

    @property
    def columns(self) -> int:
        return self.left.shape[2] * self.right.shape[2]

    def dense(self) -> Tensor:
        return torch.bmm(self.left.mT, self.right).flatten(1)

    def times(self, q: Tensor) -> Tensor:
        matrix = q.view(self.left.shape[2], self.right.shape[2])
        products = self.left.flatten(0, 1) @ matrix  # else torch may do m tiny products
        return products.view_as(self.right).mul_(self.right).sum((1, 2))

    def transposed_times(self, y: Tensor) -> Tensor:
        left = (self.left * y.view(-1, 1, 1)).flatten(0, 1)
        return (left.T @ self.right.flatten(0, 1)).view(-1)

    def add_gram(self, gram: Tensor, weights: Tensor | None = None) -> None:
        m, k, outputs = self.left.shape
        inputs = self.right.shape[2]
        if k == 0:
            return
        if weights is not None or k * k * (outputs + inputs) >= 2 * outputs * inputs:
            height = max(_chunk(gram) // max(m * inputs, 1), 1)
            for top in range(0, outputs, height):
                part = Factored(self.left[:, :, top : top + height], self.right).dense()
                span = slice(top * inputs, (top + height) * inputs)
                Dense(part).add_gram(gram, None if weights is None else weights[:, span])
            return
        # ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩·⟨b, d⟩
        left, right = (factor.double().contiguous() for factor in self)
        try:
            _add_by_kernel(gram, left, right)
        except Unfit:
            _add_by_bands(gram, left, right)


def _add_by_kernel(gram: Tensor, left: Tensor, right: Tensor) -> None:
    (m, k, outputs), inputs = left.shape, right.shape[2]
    if outputs * inputs > access.LARGEST_WEIGHT:
        raise Unfit
    operands = (left, left.shape), (right, (m, k, inputs)), (gram, (m, m))
    places = [address(tensor, torch.float64, shape) for tensor, shape in operands]
    kernels_for(gram).gram_add(*places, m, k, outputs, inputs, torch.get_num_threads())


def _add_by_bands(gram: Tensor, left: Tensor, right: Tensor) -> None:
    """Bands of the lower triangle keep it all in cache."""
    m, k, _ = left.shape
    left, right = left.flatten(0, 1), right.flatten(0, 1)
    ones = left.new_ones(k)  # a product sums a short last dimension faster than sum does
    height = max(_chunk(gram) // (4 * m * k * k), 16)
    for top in range(0, m, height):
        end = min(top + height, m)
        band, upto = slice(top * k, end * k), slice(end * k)
        products = (left[band] @ left[upto].T).mul_(right[band] @ right[upto].T)
        sums = (products.view(-1, k, end * k).sum(1).view(-1, k) @ ones).view(-1, end)
        gram[top:end, :end] += sums
        gram[:top, top:end] += sums[:, :top].T


Block = Dense | Factored


def smaller(block: Factored) -> Block:
    """The block in whichever form takes less memory."""
    _, k, outputs = block.left.shape
    return block if k * (outputs + block.right.shape[2]) < block.columns else Dense(block.dense())


def rectangles(start: int, stop: int, width: int) -> Iterator[tuple[slice, slice]]:
    """The entries `start:stop` of a flattened matrix, as at most three (rows, columns)."""
    while start < stop:
        row, column = divmod(start, width)
        rows = max((stop - start) // width, 1) if column == 0 else 1
        columns = min(width - column, stop - start)
        yield slice(row, row + rows), slice(column, column + columns)
        start += rows * columns


def columns_of(block: Block, start: int, stop: int) -> list[Block]:
    if stop - start == block.columns:
        return [block]
    if isinstance(block, Dense):
        return [Dense(block.matrix[:, start:stop])]
    return [
        smaller(Factored(block.left[:, :, rows], block.right[:, :, columns]))
        for rows, columns in rectangles(start, stop, block.right.shape[2])
    ]
