"""Consecutive columns of J, stored densely or as layer factors.

Every tensor of a block has a row for each row of J, and the block is linear in the first.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.linalg import blas, grams
from psqp_dist.linalg.operator import Metric
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime import sizes

_LEAST_COLUMNS = 256  # that are made dense at a time


class Dense(NamedTuple):
    """The entries themselves. The other blocks have the same members."""

    matrix: Tensor  # (m, columns)

    @property
    def columns(self) -> int:
        """How many there are."""
        return self.matrix.shape[1]

    def dense(self) -> Tensor:
        """The block as a matrix."""
        return self.matrix

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        return torch.mv(self.matrix, q)

    def add_transposed_times(self, out: Tensor, y: Tensor) -> None:
        """Add Jᵀ·y to `out`."""
        out.addmv_(self.matrix.T, y)

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        return self.matrix.square().sum(1)

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        """Add J·Jᵀ, or J·D·Jᵀ, to the lower triangle of the float64 `gram`."""
        grams.add_rows(gram, self.matrix, metric.diagonal if metric else None)


class Factored(NamedTuple):
    """Row i of J is the matrix Σₖ left[i, k] ⊗ right[i, k], flattened."""

    left: Tensor  # (m, k, outputs)
    right: Tensor  # (m, k, inputs)

    @property
    def columns(self) -> int:
        """How many there are."""
        return self.left.shape[2] * self.right.shape[2]

    def dense(self) -> Tensor:
        """The block as a matrix."""
        return torch.bmm(self.left.mT, self.right).flatten(1)

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        matrix = q.view(self.left.shape[2], self.right.shape[2])
        products = blas.matmul(self.left.flatten(0, 1), matrix)  # else torch may do m tiny products
        return products.view_as(self.right).mul_(self.right).sum((1, 2))

    def add_transposed_times(self, out: Tensor, y: Tensor) -> None:
        """Add Jᵀ·y to `out`."""
        left, right = self
        if left.shape[2] < right.shape[2]:
            left = left * y.view(-1, 1, 1)
        else:
            right = right * y.view(-1, 1, 1)
        matrix = out.view(left.shape[2], right.shape[2])
        blas.add_product(matrix, left.flatten(0, 1).T, right.flatten(0, 1))

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        return (self.left @ self.left.mT).mul_(self.right @ self.right.mT).sum((1, 2))

    def within(self, rows: slice, columns: slice) -> "Factored":
        """The columns of J that belong to a rectangle of the weight."""
        return Factored(self.left[:, :, rows], self.right[:, :, columns])

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        """Add J·Jᵀ, or J·D·Jᵀ, to the lower triangle of the float64 `gram`."""
        left, right = self
        if left.shape[1] == 0:
            return
        if not gram_suits_factors(self, metric):
            _add_gram_densely(self, gram, metric)
        elif metric:
            down, across = _sides(self, metric)
            grams.add_factors(gram, left * down, right * across)
        else:
            grams.add_factors(gram, left, right)


class Embedded(NamedTuple):
    """An embedding's rows: as `Factored`, with j more terms whose left factors are unit vectors."""

    right: Tensor  # (m, k + j, inputs)
    left: Tensor  # (m, k, outputs), from products that are tied to it
    indices: Tensor  # (m, j), in the dtype of the others

    @property
    def columns(self) -> int:
        """How many there are."""
        return self.left.shape[2] * self.right.shape[2]

    def parts(self) -> tuple[Factored, Tensor, Tensor]:
        """The products, and the indices and right factors of the rest."""
        k = self.left.shape[1]
        return Factored(self.left, self.right[:, :k]), self.indices.long(), self.right[:, k:]

    def factored(self) -> Factored:
        """With the unit vectors written out."""
        units = self.left.new_zeros(*self.indices.shape, self.left.shape[2])
        units.scatter_(2, self.indices.long()[..., None], 1)
        return Factored(torch.cat([self.left, units], 1), self.right)

    def dense(self) -> Tensor:
        """The block as a matrix."""
        products, indices, rows = self.parts()
        matrices = products.dense().unflatten(1, (self.left.shape[2], rows.shape[2]))
        return matrices.scatter_add_(1, indices[..., None].expand_as(rows), rows).flatten(1)

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        products, indices, rows = self.parts()
        return products.times(q) + q.view(-1, rows.shape[2])[indices].mul_(rows).sum((1, 2))

    def add_transposed_times(self, out: Tensor, y: Tensor) -> None:
        """Add Jᵀ·y to `out`."""
        products, indices, rows = self.parts()
        products.add_transposed_times(out, y)
        weighted = (rows * y.view(-1, 1, 1)).flatten(0, 1)
        out.view(-1, rows.shape[2]).index_add_(0, indices.flatten(), weighted)

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        return self.factored().squared_row_norms()

    def within(self, rows: slice, columns: slice) -> "Embedded":
        """The columns of J that belong to a rectangle of the weight."""
        left = self.left[:, :, rows]
        indices = self.indices - rows.start
        inside = indices.clamp(0, left.shape[2] - 1)
        kept = functional.pad((inside == indices).to(left.dtype), (left.shape[1], 0), value=1)
        return Embedded(self.right[:, :, columns] * kept[..., None], left, inside)

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        """Add J·Jᵀ, or J·D·Jᵀ, to the lower triangle of the float64 `gram`."""
        products, indices, rows = self.parts()
        m, k, outputs = self.left.shape
        j = indices.shape[1]
        if not _suits_factors(self, k * k * outputs + (k + j) ** 2 * rows.shape[2], metric):
            _add_gram_densely(self, gram, metric)
            return
        products.add_gram(gram, metric)
        indices = indices.flatten()
        rows = rows.double().flatten(0, 1)
        weighted = rows * metric.diagonal.view(outputs, -1)[indices] if metric else rows
        height = max(4 * sizes.TEMPORARY.on(gram.device) // max(m * j * (k + j), 1), 1)
        for top in range(0, m if j else 0, height):
            band = slice(top, top + height)
            own = slice(top * j, (top + height) * j)
            terms = (rows[own] @ weighted.T).mul_(indices[own, None] == indices)
            gram[band] += terms.view(-1, j, m, j).sum((1, 3))
            if k:
                left, right = (factor[band].flatten(0, 1) for factor in products)
                terms = (right.double() @ weighted.T).mul_(left[:, indices])
                cross = terms.view(-1, k, m, j).sum((1, 3))
                gram[band] += cross
                gram[:, band] += cross.T


class Modewise(NamedTuple):
    """A spectral convolution's rows: as `Factored`, with a matrix of its own for each mode.

    The last axis holds a real number, or a complex one's two parts. So any complex matrix is such a
    block, with one mode.
    """

    left: Tensor  # (m, k, the weight's rows, modes, parts)
    right: Tensor  # (m, k, the weight's columns, modes, parts)

    @property
    def columns(self) -> int:
        """How many there are."""
        return self.left.shape[2] * width_of(self)

    def by_mode(self) -> tuple[Tensor, Tensor]:
        """The factors as real or complex tensors (modes, m, k, size)."""
        return _by_mode(self.left), _by_mode(self.right)

    def dense(self) -> Tensor:
        """The block as a matrix."""
        left, right = self.by_mode()
        return _from_modes(left.mT @ right).flatten(1)

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        left, right = self.by_mode()
        matrices = _by_mode(q.view(left.shape[3], *self.right.shape[2:]))
        products = left.flatten(1, 2) @ matrices.conj()
        return products.view_as(right).mul_(right).sum(0).sum((1, 2)).real

    def add_transposed_times(self, out: Tensor, y: Tensor) -> None:
        """Add Jᵀ·y to `out`."""
        left, right = Modewise(self.left * y.view(-1, 1, 1, 1, 1), self.right).by_mode()
        matrices = _from_modes(left.flatten(1, 2).mT @ right.flatten(1, 2))
        out.view(matrices.shape).add_(matrices)

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        left, right = self.by_mode()
        return (left @ left.mH).mul_(right @ right.mH).sum((0, 2, 3)).real

    def within(self, rows: slice, columns: slice) -> "Modewise | Dense":
        """The columns of J that belong to a rectangle of the weight. Part of a row is dense."""
        block = Modewise(self.left[:, :, rows], self.right)
        width = width_of(self)
        if len(range(width)[columns]) == width:
            return block
        return Dense(block.dense().unflatten(1, (-1, width))[:, :, columns].flatten(1))

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        """Add J·Jᵀ, or J·D·Jᵀ, to the lower triangle of the float64 `gram`."""
        if metric is None and gram_suits_factors(self):
            grams.add_modewise(gram, *in_dtype(self, torch.float64).by_mode())
        else:
            _add_gram_densely(self, gram, metric)


InFactors = Factored | Embedded | Modewise
Block = Dense | InFactors
AnyBlock = TypeVar("AnyBlock", bound=Block)


def in_parts(numbers: Tensor) -> Tensor:
    """With a last axis that holds a real number, or a complex one's two parts."""
    return as_real(numbers) if numbers.is_complex() else numbers[..., None]


def _by_mode(parts: Tensor) -> Tensor:
    """From (…, modes, parts), real or complex numbers (modes, …). Products want them contiguous."""
    # Always a copy, as a complex view needs an even offset.
    copy = parts.movedim(-2, 0).clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(copy) if parts.shape[-1] == 2 else copy[..., 0]


def _from_modes(numbers: Tensor) -> Tensor:
    """The inverse of `_by_mode`."""
    return in_parts(numbers.movedim(0, -1).contiguous())


def width_of(block: InFactors) -> int:
    """The columns of J that belong to one row of the weight."""
    return block.right.shape[2:].numel()


def in_dtype(block: AnyBlock, dtype: torch.dtype) -> AnyBlock:
    """The block with all its tensors in one dtype."""
    if all(tensor.dtype is dtype for tensor in block):
        return block
    return type(block)(*(tensor.to(dtype) for tensor in block))


def scaled(block: Block, factor: Tensor | float) -> Block:
    """The block times a number, or each of its rows times an entry of a vector."""
    first, *others = block
    if isinstance(factor, Tensor):
        factor = factor.view(-1, *[1] * (first.ndim - 1))
    return type(block)(first * factor, *others)


def dense_parts(block: InFactors) -> Iterator[tuple[slice, Tensor]]:
    """The dense matrix, a few columns at a time."""
    m, _, outputs = block.left.shape[:3]
    inputs = width_of(block)
    columns = max(sizes.TEMPORARY.on(block.left.device) // max(m, 1), _LEAST_COLUMNS)
    height = max(columns // max(inputs, 1), 1)
    for top in range(0, outputs, height):
        part = block.within(slice(top, top + height), slice(None)).dense()
        yield slice(top * inputs, (top + height) * inputs), part


def gram_suits_factors(block: Factored | Modewise, metric: Metric | None = None) -> bool:
    """Whether the Gram matrix is best had from the factors. A complex product counts as four."""
    parts = block.left.shape[-1] if isinstance(block, Modewise) else 1
    cost = block.left.shape[1] * parts * sum(factor.shape[1:].numel() for factor in block)
    return _suits_factors(block, cost, metric)


def _suits_factors(block: InFactors, cost: int, metric: Metric | None) -> bool:
    """The same, where an entry of the Gram matrix takes `cost` multiplications of the factors."""
    return cost < 2 * block.columns and (metric is None or metric.separable)


def _add_gram_densely(block: InFactors, gram: Tensor, metric: Metric | None) -> None:
    for span, part in dense_parts(block):
        grams.add_rows(gram, part, metric.diagonal[span] if metric else None)


def _sides(block: Factored, metric: Metric) -> tuple[Tensor, Tensor]:
    """The two vectors whose outer product is the root of a separable metric."""
    weights = metric.diagonal.view(block.left.shape[2], -1)
    down = weights[:, 0].double().sqrt()
    across = weights[0].double().sqrt()
    return down, across / across[0].clamp_min(1e-150)


def zero(like: Tensor, m: int, columns: int) -> Block:
    """A block of zeros. As an empty sum of products it takes no memory."""
    return Factored(like.new_zeros(m, 0, 1), like.new_zeros(m, 0, columns))
