"""Large float64 products and factorizations, by the quickest library for the device.

On a CPU that is SciPy's OpenBLAS. Torch has no symmetric product, and its MKL runs at half the
speed on processors that are not Intel's. SciPy's routines want column-major arrays, so each gets
the transpose of a tensor, whose lower triangle is their upper one.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from psqp_dist.runtime import sizes
from psqp_dist.runtime.settings import ProcessSwitch

# Rows of a symmetric matrix that torch works on at a time. Fewer waste less above the diagonal.
_BAND = sizes.PerDevice(96, 2048)


def scipy_threads(count: int) -> AbstractContextManager[None]:
    """SciPy's BLAS has so many threads in the block.

    Between calls they spin, which makes torch several times slower. So small problems get one.
    """
    return _THREADS.held(count)


@cache
def _scipy_blas() -> ThreadpoolController:
    """The library that SciPy's wheel brings. One that it shares with torch is left as it is."""
    import scipy.linalg

    package = str(Path(scipy.__file__).resolve().parent)  # the wheel's is in or beside this folder
    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info() if pool["user_api"] == "blas"]
    return pools.select(filepath=[path for path in paths if path.startswith(package)])


_THREADS: ProcessSwitch[int] = ProcessSwitch(lambda count: _scipy_blas().limit(limits=count))


def _suits_scipy(tensor: Tensor, multiplications: int) -> bool:
    least = sizes.BLAS_SERIAL if torch.get_num_threads() == 1 else sizes.BLAS_THREADED
    return tensor.is_cpu and multiplications >= max(least, 1)


def bands(matrix: Tensor) -> Iterator[tuple[slice, slice]]:
    """Blocks of rows and columns that cover the lower triangle of a square matrix."""
    height = _BAND.on(matrix.device)
    for top in range(0, len(matrix), height):
        yield slice(top, top + height), slice(top + height)


def add_lower(gram: Tensor, rows: Tensor) -> None:
    """Add rows·rowsᵀ to the lower triangle of the contiguous `gram`. Then call `mirror`."""
    if _suits_scipy(gram, len(gram) * rows.numel() // 2):
        from scipy.linalg.blas import dsyrk

        is_column_major = rows.T.is_contiguous()
        array = rows.numpy() if is_column_major else rows.numpy().T
        with scipy_threads(torch.get_num_threads()):
            dsyrk(1.0, array, 1.0, gram.numpy().T, trans=not is_column_major, overwrite_c=True)
    elif len(gram) <= _BAND.on(gram.device):
        gram.addmm_(rows, rows.T)
    else:
        for band, upto in bands(gram):
            gram[band, upto].addmm_(rows[band], rows[upto].T)


def mirror(gram: Tensor) -> None:
    """Copy the lower triangle to the upper one."""
    for band, _ in bands(gram):
        block = gram[band, band]
        block.copy_(block.tril() + block.tril(-1).T)
        if band.start:
            gram[: band.start, band] = gram[band, : band.start].T


def inner_products(first: Tensor, second: Tensor) -> Tensor:
    """first·secondᵀ, for contiguous matrices."""
    if not _suits_scipy(first, len(first) * second.numel()):
        return first @ second.T
    from scipy.linalg.blas import dgemm

    with scipy_threads(torch.get_num_threads()):
        return torch.from_numpy(dgemm(1.0, second.numpy().T, first.numpy().T, trans_a=True).T)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L with L·Lᵀ = the contiguous `matrix`, which it may overwrite, and a flag if there is none.

    Only the lower triangles count, of the matrix and of L.
    """
    if not _suits_scipy(matrix, len(matrix) ** 3 // 6):
        upper, failed = torch.linalg.cholesky_ex(matrix.T, upper=True)
        return upper.T, failed
    from scipy.linalg.lapack import dpotrf

    with scipy_threads(torch.get_num_threads()):
        _, status = dpotrf(matrix.numpy().T, overwrite_a=True, clean=False)
    return matrix, matrix.new_full((), status, dtype=torch.int32)
