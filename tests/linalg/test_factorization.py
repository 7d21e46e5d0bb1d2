"""The m × m solve against the singular value decomposition of J."""

import numpy as np
import pytest
import torch

from psqp_dist.linalg.factorization import Factorization


def jacobian(singular_values, m=120, n=200):
    rng, rank = np.random.default_rng(0), len(singular_values)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank))).Q for size in (m, n))
    rows = left * singular_values @ right.T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 20, 60, 90, 120])
def test_any_rank_gives_the_least_norm_solution(rank, dtype):
    exact = jacobian(np.logspace(0, -2, rank))
    rows = exact.astype(dtype).astype(np.float64)
    solver = Factorization(torch.from_numpy(rows @ rows.T), float(np.finfo(dtype).eps))
    b = np.random.default_rng(1).standard_normal(len(rows))
    expected = np.linalg.lstsq(exact, b, rcond=1e-8)[0]
    assert solver.rank == rank
    error = np.linalg.norm(
        rows.T @ solver.solve(torch.from_numpy(b)).numpy() - expected
    ) / np.linalg.norm(expected)
    assert error < (1e-4 if dtype is np.float32 else 1e-10)


def test_a_spectrum_with_no_gap_is_cut_where_the_whole_one_is():
    rows = jacobian(np.logspace(0, -20, 120))
    eps = float(np.finfo(np.float32).eps)
    solver = Factorization(torch.from_numpy(rows @ rows.T), eps)
    _, values, right = np.linalg.svd(rows)
    kept = right[: np.count_nonzero(values > 8 * eps * values[0])]
    assert solver.rank == len(kept)
    basis = solver.root.numpy().T @ rows
    np.testing.assert_allclose(basis.T @ basis, kept.T @ kept, rtol=0, atol=1e-4)


def test_zero_rows_alone_have_rank_zero():
    solver = Factorization(torch.zeros(60, 60).double(), 1e-7)
    assert solver.rank == 0
    assert not solver.solve(torch.ones(60).double()).any()
