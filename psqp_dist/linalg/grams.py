"""Gram matrices in float64, a part at a time. Each is added to the lower triangle of `gram`."""

from torch import Tensor

from psqp_dist.linalg import blas
from psqp_dist.runtime import sizes

# The fewest columns and rows at a time. Thinner products would be bound by memory.
_LEAST_COLUMNS = 512
_LEAST_ROWS = 32


def add_rows(gram: Tensor, rows: Tensor, diagonal: Tensor | None = None) -> None:
    """Add rows·rowsᵀ, or rows·diag(diagonal)·rowsᵀ."""
    m, columns = rows.shape
    width = max(sizes.TEMPORARY.on(rows.device) // max(m, 1), _LEAST_COLUMNS)
    for start in range(0, columns, width):
        some = slice(start, start + width)
        matrix = (rows if columns <= width else rows[:, some]).double()
        if diagonal is not None:
            matrix = matrix * diagonal[some].double().sqrt()
        blas.add_lower(gram, matrix)


def add_factors(gram: Tensor, left: Tensor, right: Tensor) -> None:
    """Add the Gram matrix of the Σₖ left[i, k] ⊗ right[i, k], by ⟨a⊗b, c⊗d⟩ = ⟨a, c⟩·⟨b, d⟩."""
    m, k, outputs = left.shape
    if 2 * m * k > outputs + right.shape[2]:
        _add_by_bands(gram, left, right)
        return
    # Few terms: their own Gram matrices are smaller than float64 copies of the factors.
    lefts, rights = gram.new_zeros(2, m * k, m * k)
    add_rows(lefts, left.flatten(0, 1))
    add_rows(rights, right.flatten(0, 1))
    blas.mirror(lefts.mul_(rights))
    gram += lefts.view(m, k, m, k).sum((1, 3))


def _add_by_bands(gram: Tensor, left: Tensor, right: Tensor) -> None:
    """A band of the lower triangle at a time, which stays in cache."""
    m, k, _ = left.shape
    left = left.double().contiguous().flatten(0, 1)
    right = right.double().contiguous().flatten(0, 1)
    height = max(sizes.TEMPORARY.on(gram.device) // (4 * m * k * k), _LEAST_ROWS)
    for top in range(0, m, height):
        end = min(top + height, m)
        gram[top:end, :end] += _products(left, right, k, slice(top, end), end)


def add_factors_panel(panel: Tensor, left: Tensor, right: Tensor) -> None:
    """As `add_factors`, for all of the first columns of the Gram matrix, from float64 factors."""
    m, k, _ = left.shape
    width = panel.shape[1]
    left = left.contiguous().flatten(0, 1)
    right = right.contiguous().flatten(0, 1)
    height = max(sizes.TEMPORARY.on(panel.device) // (4 * width * k * k), _LEAST_ROWS)
    for top in range(0, m, height):
        band = slice(top, top + height)
        panel[band] += _products(left, right, k, band, width)


def _products(left: Tensor, right: Tensor, k: int, rows: slice, width: int) -> Tensor:
    """Those of some rows with the first ones, given the factors with k rows for each."""
    band = slice(rows.start * k, rows.stop * k)
    upto = slice(width * k)
    products = blas.matmul(left[band], left[upto].T)
    products.mul_(blas.matmul(right[band], right[upto].T))
    if k > 1:  # a product sums a short last axis faster than sum does
        products = products.view(-1, k, width * k).sum(1).view(-1, k) @ products.new_ones(k)
    return products.view(-1, width)


def add_modewise(panel: Tensor, left: Tensor, right: Tensor) -> None:
    """As `add_factors_panel`, for factors (modes, m, k, size) with an outer product for each mode.

    They may be complex, and ⟨a, b⟩ is then the real part of aᴴ·b.
    """
    modes, m, k, _ = left.shape
    width = panel.shape[1]
    left = left.flatten(1, 2)
    right = right.flatten(1, 2)
    numbers = sizes.TEMPORARY.on(panel.device) // 4
    height = min(max(numbers // max(width * k * k, 1), _LEAST_ROWS), max(m, 1))
    depth = max(numbers // max(height * width * k * k, 1), 1)
    for top in range(0, m, height):
        band = slice(top * k, (top + height) * k)
        rows = panel[top : top + height]
        for first in range(0, modes, depth):
            some = slice(first, first + depth)
            products = left[some, band] @ left[some, : width * k].mH
            products.mul_(right[some, band] @ right[some, : width * k].mH)
            rows += products.sum(0).real.view(len(rows), k, width, k).sum((1, 3))
