"""The check of free memory heeds the limits of the process."""

import resource
from contextlib import contextmanager

import psutil
import pytest

import psqp_dist as psqp
from psqp_dist.runtime.memory import container_limits
from tests.support import mlp, points, value_residual


@contextmanager
def limited(kind, room):
    used = psutil.Process().memory_info()
    before = resource.getrlimit(kind)
    taken = used.vms if kind == resource.RLIMIT_AS else used.data
    resource.setrlimit(kind, (taken + room, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


limits = pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA], ids="vd")


@limits
@pytest.mark.parametrize(("count", "room"), [(8000, 2**28), (2200, 2**26)])
def test_too_many_constraints_under_ulimit(kind, count, room):
    model = mlp(2, 4, 1)
    constraints = psqp.PointConstraints(model, value_residual, points(count))
    optimizer = psqp.SQPAdam(model.parameters(), constraints)
    with limited(kind, room), pytest.raises(MemoryError, match="Gram matrix"):
        optimizer.step()


@limits
def test_too_large_a_batch_under_ulimit(kind):
    model = mlp(2, 80, 80, 1)
    optimizer = psqp.SQPGaussNewton(model.parameters(), None)
    with limited(kind, 2**28), pytest.raises(MemoryError, match="would fit"):
        optimizer.step(psqp.Residuals(model, value_residual, points(8000)))


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/job/step", "", "memory.max"),
        ("7:cpu,memory:/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limits_of_a_job_above_the_processs_own_group(line, folder, name, tmp_path):
    job = tmp_path / "sys/fs/cgroup" / folder / "job"
    for path in (tmp_path / "proc/self", job / "step"):
        path.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:pids:/other\n{line}\n")
    (job / "step" / name).write_text("max\n")
    (job / name).write_text("4000\n")
    assert container_limits(tmp_path) == [4000]
    assert container_limits(tmp_path / "absent") == []
