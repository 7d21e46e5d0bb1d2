"""What a step asks of a GPU. The counts run anywhere; the rest skips without CUDA."""

import copy
import warnings
from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode

import psqp_dist as psqp
from psqp_dist.constraints import blocks, jacobian
from psqp_dist.native import access
from tests.launching import assert_same_run, train
from tests.support import (
    OPTIMIZERS,
    assert_same_weights,
    jet_residual,
    mlp,
    points,
    take_steps,
    tutorial_residual,
)

RESIDUALS = pytest.mark.parametrize("residual", [jet_residual, tutorial_residual])
WAITS = ("cpu", "item", "tolist", "__bool__", "__float__", "__int__", "nonzero")


def needs_gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPU(s)")


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts[func.__name__] += 1
        return func(*args, **(kwargs or {}))


def warmed_up(residual, m, device="cpu"):
    model = mlp(2, 40, 40, 1).to(device)
    optimizer = psqp.SQPAdam(
        model.parameters(), psqp.PointConstraints(model, residual, points(m).to(device))
    )
    take_steps(model, optimizer, 9)  # which fills the caches
    return optimizer


@RESIDUALS
@pytest.mark.filterwarnings("ignore:the constraint Jacobian")
def test_one_wait_for_the_device_and_no_loop_over_constraints(residual, monkeypatch):
    monkeypatch.setitem(blocks._CHUNK, True, blocks._CHUNK[False])
    monkeypatch.setitem(jacobian._SMALL, True, 0)
    monkeypatch.setattr(access, "LARGEST_WEIGHT", 0)
    counts = []
    for m in (4, 40):
        optimizer = warmed_up(residual, m)
        with Calls() as calls:
            optimizer.step()
        assert sum(calls.counts[name] for name in WAITS) == 1
        # A CPU takes NumPy's tanh for large tensors.
        counts.append(
            {
                name: n
                for name, n in calls.counts.items()
                if name not in ("numpy", "tanh_", "__get__", "element_size")
            }
        )
    assert counts[0] == counts[1]


@needs_gpus(1)
@RESIDUALS
def test_cuda_reports_one_synchronization(residual):
    optimizer = warmed_up(residual, 20, "cuda")
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert sum("synchronizing" in str(warning.message) for warning in caught) == 1


@needs_gpus(1)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_model_moved_to_cuda_takes_the_cpus_steps(name):
    models = [first := mlp(), copy.deepcopy(first)]
    for model, device in zip(models, ("cuda", "cpu"), strict=True):
        constraints = psqp.PointConstraints(model, jet_residual, points(5))
        optimizer = OPTIMIZERS[name](model.parameters(), constraints, 3e-3, normal_step="full")
        take_steps(model, optimizer, 2)
        take_steps(model.to(device), optimizer, 12)
    assert_same_weights(*models, 1e-8)


@needs_gpus(2)
@pytest.mark.parametrize("config", ["paper/spring", "spring"])
def test_nccl_ranks_end_at_one_cpus_weights(config, tmp_path):
    words = "steps=20", "dtype=float64"
    on_gpus = train(config, tmp_path / "gpus", *words, "device=cuda", ranks=2)
    assert_same_run(on_gpus, train(config, tmp_path / "cpu", *words, "device=cpu"), 1e-8)
