"""Large float64 products and factorizations, by the quickest library for the device.

On a CPU that is SciPy's OpenBLAS: torch has no symmetric product, and its MKL runs at half the
speed on processors that are not Intel's. SciPy gets one thread, since a second pool would spin
against torch's between calls. So torch does the work once it has enough threads to be quicker.

SciPy's routines want column-major arrays, so each gets the transpose of a tensor, whose lower
triangle is their upper one.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController
from torch import Tensor

from psqp_dist.runtime import sizes
from psqp_dist.runtime.settings import ProcessSwitch
from psqp_dist.runtime.tracing import is_tracing

# Rows of a symmetric matrix that torch works on at a time. Fewer waste less above the diagonal.
_BAND = sizes.PerDevice(96, 2048)
_SMALL_PRODUCT = 2**16  # multiplications, for which OpenBLAS wakes no threads
_WORTH_IN_THREADS = 2  # of torch's, which one of SciPy's matches


def one_scipy_thread() -> AbstractContextManager[None]:
    """SciPy's BLAS wakes no threads in the block. They would spin afterwards, and slow torch."""
    return _THREADS.held(1)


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
    is_large = multiplications >= max(sizes.BLAS_MULTIPLICATIONS, 1)
    is_quicker = tensor.is_cpu and torch.get_num_threads() <= _WORTH_IN_THREADS
    return is_large and is_quicker and tensor.dtype is torch.float64 and not is_tracing()


def _column_major(matrix: Tensor) -> tuple[NDArray[np.float64], bool]:
    """The matrix or its transpose, whichever SciPy need not copy, and whether it is the latter."""
    return (matrix.numpy(), False) if matrix.T.is_contiguous() else (matrix.numpy().T, True)


def empty_square(side: int, device: torch.device) -> Tensor:
    """A float64 matrix. On a CPU it is NumPy's, which asks for huge pages and so fills sooner."""
    if device.type == "cpu" and not is_tracing():
        return torch.from_numpy(np.empty((side, side)))
    return torch.empty(side, side, dtype=torch.float64, device=device)


def bands(matrix: Tensor) -> Iterator[tuple[slice, slice]]:
    """Blocks of rows and columns that cover the lower triangle of a square matrix."""
    height = _BAND.on(matrix.device)
    for top in range(0, len(matrix), height):
        yield slice(top, top + height), slice(top + height)


def add_lower(gram: Tensor, rows: Tensor) -> None:
    """Add rows·rowsᵀ to the lower triangle of the contiguous `gram`. Then call `mirror`."""
    if _suits_scipy(gram, len(gram) * rows.numel() // 2):
        from scipy.linalg.blas import dsyrk

        array, is_transposed = _column_major(rows)
        with one_scipy_thread():
            dsyrk(1.0, array, 1.0, gram.numpy().T, trans=is_transposed, overwrite_c=True)
    elif len(gram) <= _BAND.on(gram.device):
        gram.addmm_(rows, rows.T)
    else:
        for band, upto in bands(gram):
            gram[band, upto].addmm_(rows[band], rows[upto].T)


def less_symmetric_product(gram: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """A new matrix whose lower triangle is that of gram − left·rightᵀ − right·leftᵀ."""
    out = empty_square(len(gram), gram.device)
    if not _suits_scipy(gram, len(gram) * left.numel()):
        sides = torch.cat([left, right], 1), torch.cat([right, left], 1).T
        return torch.addmm(gram, *sides, alpha=-1, out=out)
    from scipy.linalg.blas import dsyr2k

    with one_scipy_thread():
        dsyr2k(-1.0, left.numpy(), right.numpy(), 1.0, out.copy_(gram).numpy().T, overwrite_c=True)
    return out


def mirror(gram: Tensor) -> None:
    """Copy the lower triangle to the upper one."""
    for band, _ in bands(gram):
        block = gram[band, band]
        block.copy_(block.tril() + block.tril(-1).T)
        if band.start:
            gram[: band.start, band] = gram[band, : band.start].T


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """left·right, as a contiguous matrix."""
    if not _suits_scipy(left, len(left) * right.numel()):
        return left @ right
    return _dgemm(left, right, left.new_empty(len(left), right.shape[1]), beta=0.0)


def add_product(out: Tensor, left: Tensor, right: Tensor) -> None:
    """Add left·right to `out`."""
    if not _suits_scipy(left, len(left) * right.numel()):
        out.addmm_(left, right)
    elif out.is_contiguous() and out.dtype is torch.float64:
        _dgemm(left, right, out, beta=1.0)
    else:
        out += matmul(left, right)


def _dgemm(left: Tensor, right: Tensor, out: Tensor, beta: float) -> Tensor:
    """left·right + β·out, in the place of the contiguous `out`."""
    from scipy.linalg.blas import dgemm

    first, turns_first = _column_major(right.T)
    second, turns_second = _column_major(left.T)
    with one_scipy_thread():
        dgemm(1.0, first, second, beta, out.numpy().T, turns_first, turns_second, overwrite_c=True)
    return out


def write_products(out: Tensor, left: Tensor, right: Tensor) -> None:
    """Write a batch of matrix products into `out`, whose matrices may lie far apart.

    NumPy writes small ones straight there, where torch would copy them. It keeps to one thread.
    """
    multiplications = left.shape[1] * right.shape[1:].numel()
    if multiplications <= _SMALL_PRODUCT and _suits_scipy(left, len(left) * multiplications):
        np.matmul(left.numpy(), right.numpy(), out=out.numpy())
    else:
        out.copy_(torch.bmm(left, right))


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin U, σ and Vᵀ, by a method that suits an ill-conditioned matrix.

    cuSOLVER's default, Jacobi's method, is not one. No other library takes a choice of method.
    """
    by_cusolver = (
        matrix.is_cuda
        and torch.version.hip is None
        and torch.backends.cuda.preferred_linalg_library().name != "Magma"  # type: ignore[attr-defined]
    )
    return torch.linalg.svd(matrix, full_matrices=False, driver="gesvd" if by_cusolver else None)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L with L·Lᵀ = the contiguous `matrix`, which it may overwrite, and a flag if there is none.

    Only the lower triangles count, of the matrix and of L.
    """
    if not _suits_scipy(matrix, len(matrix) ** 3 // 6):
        upper, failed = torch.linalg.cholesky_ex(matrix.T, upper=True)
        return upper.T, failed
    from scipy.linalg.lapack import dpotrf

    with one_scipy_thread():
        _, status = dpotrf(matrix.numpy().T, overwrite_a=True, clean=False)
    return matrix, matrix.new_full((), status, dtype=torch.int32)
