"""Symmetric products in float64, a piece at a time."""

from collections.abc import Iterator

from torch import Tensor

_CHUNK = {True: 2**18, False: 2**25}  # numbers in a float64 temporary, on a CPU and elsewhere
_BAND = 96  # rows of a symmetric product at a time


def chunk(tensor: Tensor) -> int:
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


def add_rows(gram: Tensor, rows: Tensor, diagonal: Tensor | None = None) -> None:
    """Add rows·rowsᵀ, or rows·diag(diagonal)·rowsᵀ."""
    m, columns = rows.shape
    width = max(chunk(rows) // max(m, 1), 512)
    for start in range(0, columns, width):
        some = slice(start, start + width)
        matrix = (rows if columns <= width else rows[:, some]).double()
        add_lower(gram, matrix if diagonal is None else matrix * diagonal[some], matrix)
    mirror(gram)


def add_factors(gram: Tensor, left: Tensor, right: Tensor) -> None:
    """Add the Gram matrix of the Σₖ left[i, k] ⊗ right[i, k], by ⟨a⊗b, c⊗d⟩ = ⟨a, c⟩·⟨b, d⟩."""
    (m, k, outputs), inputs = left.shape, right.shape[2]
    if 2 * m * k > outputs + inputs:
        return _add_by_bands(gram, left.double().contiguous(), right.double().contiguous())
    # Few terms: their own Gram matrices are smaller than float64 copies of the factors.
    lefts, rights = gram.new_zeros(2, m * k, m * k)
    add_rows(lefts, left.flatten(0, 1))
    add_rows(rights, right.flatten(0, 1))
    gram += lefts.mul_(rights).view(m, k, m, k).sum((1, 3))
    return None


def _add_by_bands(gram: Tensor, left: Tensor, right: Tensor) -> None:
    """Bands of the lower triangle keep it all in cache."""
    m, k, _ = left.shape
    left, right = left.flatten(0, 1), right.flatten(0, 1)
    ones = left.new_ones(k)  # a product sums a short last dimension faster than sum does
    height = max(chunk(gram) // (4 * m * k * k), 16)
    for top in range(0, m, height):
        end = min(top + height, m)
        band, upto = slice(top * k, end * k), slice(end * k)
        products = (left[band] @ left[upto].T).mul_(right[band] @ right[upto].T)
        sums = (products.view(-1, k, end * k).sum(1).view(-1, k) @ ones).view(-1, end)
        gram[top:end, :end] += sums
        gram[:top, top:end] += sums[:, :top].T
