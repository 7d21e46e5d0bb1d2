"""Consecutive columns of J, stored densely or as layer factors."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.native import access
from psqp_dist.native.access import Unfit, address, kernels_for

_CHUNK = {True: 2**18, False: 2**25}  # numbers in a float64 temporary, on a CPU and elsewhere
_BAND = 96  # rows of a symmetric product at a time


def _chunk(tensor: Tensor) -> int:
    return _CHUNK[tensor.is_cpu]


def bands(gram: Tensor) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover the lower triangle. A GPU prefers few, large products."""
    height = _BAND if gram.is_cpu else 2048
    return ((slice(top, top + height), slice(top + height)) for top in range(0, len(gram), height))


def add_lower(gram: Tensor, left: Tensor, right: Tensor) -> None:
    """Add a symmetric left·rightᵀ to the lower triangle, in half the time. Then call `mirror`."""
    if len(gram) <= _BAND or (len(gram) <= 2048 and not gram.is_cpu):
        gram.addmm_(left, right.T)
        return
    for band, upto in bands(gram):
        gram[band, upto].addmm_(left[band], right[upto].T)


def mirror(gram: Tensor) -> None:
    for band, _ in bands(gram):
        if band.start:
            gram[: band.start, band] = gram[band, : band.start].T


class Metric(NamedTuple):
    """The diagonal D of a projection, in which D·Jᵀ·(J·D·Jᵀ)⁻¹ takes the place of Jᵀ·G⁻¹."""

    diagonal: Tensor
    separable: bool = False  # on each weight matrix it is an outer product

    def within(self, span: slice) -> "Metric":
        return self._replace(diagonal=self.diagonal[span])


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

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        """Add J·Jᵀ to the float64 `gram`, or J·D·Jᵀ."""
        m, columns = self.matrix.shape
        width = max(_chunk(self.matrix) // max(m, 1), 512)
        for start in range(0, columns, width):
            chunk = slice(start, start + width)
            matrix = (self.matrix if columns <= width else self.matrix[:, chunk]).double()
            add_lower(gram, matrix if metric is None else matrix * metric.diagonal[chunk], matrix)
        mirror(gram)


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

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """The dense matrix, a few columns at a time."""
        (m, _, outputs), inputs = self.left.shape, self.right.shape[2]
        height = max(_chunk(self.left) // max(m * inputs, 1), 256 // max(inputs, 1), 1)
        for top in range(0, outputs, height):
            part = Factored(self.left[:, :, top : top + height], self.right).dense()
            yield slice(top * inputs, (top + height) * inputs), part

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        _, k, outputs = self.left.shape
        inputs = self.right.shape[2]
        if k == 0:
            return
        dear = k * k * (outputs + inputs) >= 2 * outputs * inputs
        if dear or (metric and not metric.separable):
            for span, part in self.pieces():
                Dense(part).add_gram(gram, metric.within(span) if metric else None)
            return
        # ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩·⟨b, d⟩
        left, right = (factor.double().contiguous() for factor in self)
        if metric:
            weights = metric.diagonal.view(outputs, inputs)
            down, across = weights[:, 0].double().sqrt(), weights[0].double().sqrt()
            left, right = left * down, right * (across / across[0].clamp_min(1e-150))
        try:
            _add_by_kernel(gram, left, right)
        except Unfit:
            _add_by_bands(gram, left, right)


def _add_by_kernel(gram: Tensor, left: Tensor, right: Tensor) -> None:
    (m, k, outputs), inputs = left.shape, right.shape[2]
    if outputs * inputs > access.LARGEST_WEIGHT:
        raise Unfit
    if right.shape[:2] != (m, k) or gram.shape != (m, m) or not gram.is_contiguous():
        raise Unfit
    places = [address(tensor, torch.float64) for tensor in (left, right, gram)]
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


def add_products(out: Tensor, block: Block, vectors: Tensor) -> None:
    """Add J·vectors to `out`, all in float64."""
    block = type(block)(*(tensor.double() for tensor in block))
    if isinstance(block, Dense):
        out.addmm_(block.matrix, vectors)
    elif block.left.shape[1] and vectors.shape[1] > 4:
        for span, part in block.pieces():
            out.addmm_(part, vectors[span])
    elif block.left.shape[1] and vectors.shape[1]:
        out += torch.stack([block.times(vector) for vector in vectors.T.contiguous()], 1)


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
    if not block.left.shape[1]:
        return [
            Factored(block.left[:, :, :1], block.right.new_zeros(len(block.right), 0, stop - start))
        ]
    return [
        smaller(Factored(block.left[:, :, rows], block.right[:, :, columns]))
        for rows, columns in rectangles(start, stop, block.right.shape[2])
    ]
