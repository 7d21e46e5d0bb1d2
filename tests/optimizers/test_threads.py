"""NumPy's and SciPy's own threads rest during a step, and are as they were afterwards."""

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (its BLAS is a second one)
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import psqp_dist as psqp
from tests.support import mlp, points, value_residual


def threads():
    """Of each BLAS that those two wheels bring."""
    own = ("numpy.libs", "scipy.libs")
    found = [pool for pool in threadpool_info() if any(d in pool["filepath"] for d in own)]
    return {pool["num_threads"] for pool in found}


@pytest.fixture
def seen(monkeypatch):
    """The threads at each eigendecomposition, in a process that has three for NumPy."""
    if not threads():
        pytest.skip("NumPy has no BLAS of its own here")
    found, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: found.append(threads()) or eigh(a))
    with threadpool_limits(3, "blas"):
        yield found
        assert threads() == {3}


def test_steps_and_restore_leave_the_cores_to_torch(seen):
    model, x = mlp(), points(5)
    optimizer = psqp.SQPAdam(model.parameters(), psqp.PointConstraints(model, value_residual, x))
    for work in (optimizer.step, lambda: optimizer.restore(1e-9)):
        seen.clear()
        work()
        assert seen
        assert all(pools == {1} for pools in seen)


def test_torch_keeps_its_threads_and_an_error_gives_numpys_back(seen):
    def failing():
        raise LookupError(threads(), torch.get_num_threads())

    torch.set_num_threads(2)
    try:
        with pytest.raises(LookupError) as caught:
            psqp.SQP(mlp().parameters(), failing).step()
    finally:
        torch.set_num_threads(1)
    assert caught.value.args == ({1}, 2)
