"""Consecutive columns of J, stored densely or as layer factors."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_CHUNK = {"cpu": 2**18, "cuda": 2**25}  # numbers in a float64 temporary


def _chunk(tensor: Tensor) -> int:
    return _CHUNK["cpu" if tensor.is_cpu else "cuda"]


def _zero_gram(rows: Tensor, weights: Tensor | None) -> Tensor:
    stack = () if weights is None else (len(weights),)
    return rows.new_zeros((*stack, len(rows), len(rows)), dtype=torch.float64)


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

    def gram(self, weights: Tensor | None = None) -> Tensor:
        """J·Jᵀ in float64, or J·diag(w)·Jᵀ for each row w of `weights`."""
        m, columns = self.matrix.shape
        width = max(_chunk(self.matrix) // max(m, 1), 512)
        if columns <= width:
            matrix = self.matrix.double()
            return (matrix if weights is None else matrix * weights.unsqueeze(1)) @ matrix.T
        gram = _zero_gram(self.matrix, weights)
        for start in range(0, columns, width):
            chunk = slice(start, start + width)
            gram += Dense(self.matrix[:, chunk]).gram(
                None if weights is None else weights[:, chunk]
            )
        return gram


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

    def gram(self, weights: Tensor | None = None) -> Tensor:
        m, k, outputs = self.left.shape
        inputs = self.right.shape[2]
        gram = _zero_gram(self.left, weights)
        if k == 0:
            return gram
        if weights is not None or k * k * (outputs + inputs) >= 2 * outputs * inputs:
            height = max(_chunk(gram) // max(m * inputs, 1), 1)
            for top in range(0, outputs, height):
                part = Factored(self.left[:, :, top : top + height], self.right).dense()
                span = slice(top * inputs, (top + height) * inputs)
                gram += Dense(part).gram(None if weights is None else weights[:, span])
            return gram
        # ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩·⟨b, d⟩. Bands of the lower triangle keep it all in cache.
        left, right = (factor.double().flatten(0, 1) for factor in self)
        ones = left.new_ones(k)  # a product sums a short last dimension faster than sum does
        height = max(_chunk(gram) // (4 * m * k * k), 16)
        for top in range(0, m, height):
            end = min(top + height, m)
            band, upto = slice(top * k, end * k), slice(end * k)
            products = (left[band] @ left[upto].T).mul_(right[band] @ right[upto].T)
            sums = products.view(-1, k, end * k).sum(1).view(-1, k) @ ones
            gram[top:end, :end] = sums.view(-1, end)
            gram[:top, top:end] = gram[top:end, :top].T
        return gram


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
