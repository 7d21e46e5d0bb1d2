"""Consecutive columns of J, stored densely or as layer factors.

Every tensor of a block has a row for each row of J, and the block is linear in the first.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.constraints import grams

_PRUNED_FROM = 8, 2**26  # terms, and operations in one product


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

    def add_combined(self, out: Tensor, y: Tensor) -> None:
        """Add Jᵀ·y to `out`."""
        out.addmv_(self.matrix.T, y)

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        """Add J·Jᵀ to the float64 `gram`, or J·D·Jᵀ."""
        grams.add_rows(gram, self.matrix, metric.diagonal if metric else None)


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

    def add_combined(self, out: Tensor, y: Tensor) -> None:
        (left, right), y = self, y.view(-1, 1, 1)
        left, right = (left * y, right) if left.shape[2] < right.shape[2] else (left, right * y)
        out.view(left.shape[2], right.shape[2]).addmm_(left.flatten(0, 1).T, right.flatten(0, 1))

    def within(self, rows: slice, columns: slice) -> "Factored":
        return Factored(self.left[:, :, rows], self.right[:, :, columns])

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        (left, right), (_, k, outputs) = self, self.left.shape
        if k == 0:
            return
        if _by_pieces(self, k * k * (outputs + right.shape[2]), gram, metric):
            return
        if metric:
            down, across = _sides(self, metric)
            left, right = left * down, right * across
        grams.add_factors(gram, left, right)


class Looked(NamedTuple):
    """An embedding's rows: as `Factored`, with j more terms whose left factors are unit vectors."""

    right: Tensor  # (m, k + j, inputs)
    left: Tensor  # (m, k, outputs), from products that are tied to it
    indices: Tensor  # (m, j), in the dtype of the others

    @property
    def columns(self) -> int:
        return self.left.shape[2] * self.right.shape[2]

    def parts(self) -> tuple[Factored, Tensor, Tensor]:
        """The products, and the indices and right factors of the rest."""
        k = self.left.shape[1]
        return Factored(self.left, self.right[:, :k]), self.indices.long(), self.right[:, k:]

    def factored(self) -> Factored:
        units = self.left.new_zeros(*self.indices.shape, self.left.shape[2])
        units.scatter_(2, self.indices.long()[..., None], 1)
        return Factored(torch.cat([self.left, units], 1), self.right)

    def dense(self) -> Tensor:
        products, indices, rows = self.parts()
        matrices = products.dense().unflatten(1, (-1, rows.shape[2]))
        return matrices.scatter_add_(1, indices[..., None].expand_as(rows), rows).flatten(1)

    def times(self, q: Tensor) -> Tensor:
        products, indices, rows = self.parts()
        return products.times(q) + q.view(-1, rows.shape[2])[indices].mul_(rows).sum((1, 2))

    def add_combined(self, out: Tensor, y: Tensor) -> None:
        products, indices, rows = self.parts()
        products.add_combined(out, y)
        weighted = (rows * y.view(-1, 1, 1)).flatten(0, 1)
        out.view(-1, rows.shape[2]).index_add_(0, indices.flatten(), weighted)

    def within(self, rows: slice, columns: slice) -> "Looked":
        left, indices = self.left[:, :, rows], self.indices - rows.start
        inside = indices.clamp(0, left.shape[2] - 1)
        kept = functional.pad((inside == indices).to(left.dtype), (left.shape[1], 0), value=1)
        return Looked(self.right[:, :, columns] * kept[..., None], left, inside)

    def add_gram(self, gram: Tensor, metric: Metric | None = None) -> None:
        products, indices, rows = self.parts()
        (m, k, outputs), j = self.left.shape, indices.shape[1]
        if _by_pieces(self, k * k * outputs + (k + j) ** 2 * rows.shape[2], gram, metric):
            return
        products.add_gram(gram, metric)
        indices, rows = indices.flatten(), rows.double().flatten(0, 1)
        weighted = rows
        if metric:
            weighted = rows * metric.diagonal.view(outputs, -1)[indices]
        height = max(4 * grams.chunk(gram) // max(m * j * (k + j), 1), 1)
        for top in range(0, m if j else 0, height):
            band, own = slice(top, top + height), slice(top * j, (top + height) * j)
            terms = (rows[own] @ weighted.T).mul_(indices[own, None] == indices)
            gram[band] += terms.view(-1, j, m, j).sum((1, 3))
            if k:
                left, right = (factor[band].flatten(0, 1) for factor in products)
                terms = (right.double() @ weighted.T).mul_(left[:, indices])
                gram[band] += (cross := terms.view(-1, k, m, j).sum((1, 3)))
                gram[:, band] += cross.T


Block = Dense | Factored | Looked


def _pieces(block: Factored | Looked) -> Iterator[tuple[slice, Tensor]]:
    """The dense matrix, a few columns at a time."""
    (m, _, outputs), inputs = block.left.shape, block.right.shape[2]
    height = max(grams.chunk(block.left) // max(m * inputs, 1), 256 // max(inputs, 1), 1)
    for top in range(0, outputs, height):
        part = block.within(slice(top, top + height), slice(None)).dense()
        yield slice(top * inputs, (top + height) * inputs), part


def _by_pieces(block: Factored | Looked, cost: int, gram: Tensor, metric: Metric | None) -> bool:
    """Add the Gram matrix densely, if an entry from factors would cost more, or cannot be had."""
    if needed := cost >= 2 * block.columns or bool(metric and not metric.separable):
        for span, part in _pieces(block):
            grams.add_rows(gram, part, metric.diagonal[span] if metric else None)
    return needed


def _sides(block: Factored, metric: Metric) -> tuple[Tensor, Tensor]:
    """The two vectors whose outer product is the root of a separable metric."""
    weights = metric.diagonal.view(block.left.shape[2], -1)
    down, across = weights[:, 0].double().sqrt(), weights[0].double().sqrt()
    return down, across / across[0].clamp_min(1e-150)


def add_products(out: Tensor, block: Block, vectors: Tensor) -> None:
    """Add J·vectors to `out`, all in float64."""
    block = type(block)(*(tensor.double() for tensor in block))
    if isinstance(block, Dense):
        out.addmm_(block.matrix, vectors)
    elif block.right.shape[1] and vectors.shape[1] > 4:
        for span, part in _pieces(block):
            out.addmm_(part, vectors[span])
    elif block.right.shape[1] and vectors.shape[1]:
        out += torch.stack([block.times(vector) for vector in vectors.T.contiguous()], 1)


def smaller(block: Factored | Looked) -> Block:
    """The block in whichever form takes less memory."""
    size = block.left.shape[1:].numel() + block.right.shape[1:].numel()
    return block if size < block.columns else Dense(block.dense())


def pruned(block: Block) -> Block:
    """A large block without its zero terms, such as a language model's for all but one token."""
    if isinstance(block, Dense):
        return block
    m, k, _ = block.left.shape
    if k < _PRUNED_FROM[0] or m * k * block.columns < _PRUNED_FROM[1]:
        return block
    used = torch.linalg.vector_norm(block.left, torch.inf, 2) != 0
    if (most := max(int(used.sum(1).max()), 1)) == k:
        return block
    order = used.byte().argsort(dim=1, descending=True)[:, :most]
    points = torch.arange(m, device=order.device)[:, None]
    right = torch.cat([block.right[points, order], block.right[:, k:]], 1)
    return block._replace(left=block.left[points, order], right=right)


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
    if not block.right.shape[1]:
        return [zero(block.right, len(block.right), stop - start)]
    return [
        smaller(block.within(*sides)) for sides in rectangles(start, stop, block.right.shape[2])
    ]


def zero(like: Tensor, m: int, columns: int) -> Block:
    """An empty sum of products is a zero that takes no memory."""
    return Factored(like.new_zeros(m, 0, 1), like.new_zeros(m, 0, columns))


def one_below_another(blocks: Sequence[Block]) -> Block:
    """Of blocks of the same columns. Shorter sums of products get zeros."""
    factored = [block for block in blocks if not isinstance(block, Dense)]
    if len(factored) < len(blocks):
        return Dense(torch.cat([block.dense() for block in blocks]))
    longest = max(factored, key=lambda block: block.right.shape[1])

    def joined(tensors: Sequence[Tensor], width: int) -> Tensor:
        terms = max(tensor.shape[1] for tensor in tensors)
        out = tensors[0].new_zeros(sum(map(len, tensors)), terms, width)
        for part, tensor in zip(out.split([len(t) for t in tensors]), tensors, strict=True):
            if tensor.shape[1]:
                part[:, : tensor.shape[1]] = tensor
        return out

    left = joined([block.left for block in factored], longest.left.shape[2])
    right = joined([b.right[:, : b.left.shape[1]] for b in factored], longest.right.shape[2])
    if all(isinstance(block, Factored) for block in factored):
        return Factored(left, right)
    rows = joined([b.right[:, b.left.shape[1] :] for b in factored], right.shape[2])
    indices = [b.indices[..., None] if isinstance(b, Looked) else b.right[:, :0] for b in factored]
    return Looked(torch.cat([right, rows], 1), left, joined(indices, 1)[..., 0])
