"""The dense kernels against plain products, by SciPy and by torch, and SciPy's threads."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import scipy.linalg
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from psqp_dist.linalg import blas, grams
from tests.support import points, with_sizes


@contextmanager
def torchs_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@pytest.fixture(params=["SciPy", "torch"])
def library(request):
    with (
        with_sizes(BLAS_MULTIPLICATIONS=0 if request.param == "SciPy" else 2**60),
        torchs_threads(1),
    ):
        yield


@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 9), (9, 1), (7, 0), (97, 40), (200, 300)])
def test_a_symmetric_product(m, n, layout, library):
    rows = {"rows": points(m, n), "columns": points(n, m).T, "strided": points(m, 2 * n)[:, ::2]}
    rows, gram = rows[layout], torch.ones(m, m, dtype=torch.float64)
    blas.add_lower(gram, rows)
    blas.mirror(gram)
    torch.testing.assert_close(gram, 1 + rows @ rows.T, rtol=1e-13, atol=1e-11)


@pytest.mark.parametrize("m", [1, 15, 16, 17, 41, 200])
@pytest.mark.parametrize(("k", "outputs", "inputs"), [(1, 7, 5), (3, 33, 18), (5, 40, 41)])
def test_a_gram_matrix_from_factors(m, k, outputs, inputs, library):
    left, right = (points(m * k, size, seed=size).view(m, k, size) for size in (outputs, inputs))
    rows, gram = (left.mT @ right).flatten(1), torch.ones(m, m, dtype=torch.float64)
    with with_sizes(TEMPORARY=64):
        grams.add_factors(gram, left, right)
    blas.mirror(gram)
    torch.testing.assert_close(gram, 1 + rows @ rows.T, rtol=1e-12, atol=1e-10)


def test_cholesky_factors_or_says_that_it_cannot(library):
    rows = points(50, 80)
    lower, failed = blas.cholesky(rows @ rows.T)
    assert not failed
    torch.testing.assert_close(lower.tril() @ lower.tril().T, rows @ rows.T)
    assert blas.cholesky(rows @ rows.T - 100 * torch.eye(50))[1]


def scipys_threads():
    return {pool["num_threads"] for pool in threadpool_info() if "scipy.libs" in pool["filepath"]}


def test_scipy_has_one_thread_and_then_its_own_again(monkeypatch):
    if not scipys_threads():
        pytest.skip("SciPy has no BLAS of its own here")
    seen = []

    def failing(*args, **kwargs):
        seen.append(scipys_threads())
        raise LookupError

    monkeypatch.setattr(scipy.linalg.blas, "dsyrk", failing)
    with threadpool_limits(3, "blas"), with_sizes(BLAS_MULTIPLICATIONS=0), torchs_threads(2):
        with pytest.raises(LookupError):
            blas.add_lower(torch.zeros(4, 4).double(), points(4))
        assert (seen, scipys_threads()) == ([{1}], {3})


def test_many_threads_leave_scipy_alone(monkeypatch):
    monkeypatch.delattr(scipy.linalg.blas, "dsyrk")
    rows, gram = points(200, 9), torch.zeros(200, 200).double()
    with with_sizes(BLAS_MULTIPLICATIONS=0), torchs_threads(3):
        blas.add_lower(gram, rows)
    torch.testing.assert_close(gram.tril(), (rows @ rows.T).tril())


def test_the_svd_is_thin_and_keeps_small_singular_values():
    left, right = (torch.linalg.qr(points(rows, 4, seed=rows)).Q for rows in (9, 4))
    expected = torch.tensor([1.0, 1e-4, 1e-8, 1e-11], dtype=torch.float64)
    matrix = (left * expected) @ right
    u, sigma, vh = blas.svd(matrix)
    torch.testing.assert_close(sigma, expected, rtol=1e-4, atol=0)
    torch.testing.assert_close((u * sigma) @ vh, matrix, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("library", "hip", "driver"),
    [("Default", None, "gesvd"), ("Magma", None, None), ("Default", "6.4", None)],
)
def test_cusolver_alone_is_told_which_svd(library, hip, driver, monkeypatch):
    preferred = SimpleNamespace(name=library)
    monkeypatch.setattr(torch.backends.cuda, "preferred_linalg_library", lambda: preferred)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(torch.linalg, "svd", lambda matrix, **options: options)
    assert blas.svd(SimpleNamespace(is_cuda=True)) == {"full_matrices": False, "driver": driver}
