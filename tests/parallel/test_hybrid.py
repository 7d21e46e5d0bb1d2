"""FSDP2 on a mesh of 2 × 2 ranks, against one unsharded process."""

import os
from functools import cache, partial
from pathlib import Path

import pytest
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import psqp_dist as psqp
from tests.launching import assert_same_run
from tests.optimizers.resuming import assert_resumes, directly, started
from tests.parallel import test_fsdp
from tests.parallel.on_ranks import run_scenarios
from tests.parallel.test_fsdp import like_unsharded, mixed, pde_loss, run
from tests.step.test_bounds import capped
from tests.support import IS_OLDEST_TORCH, mlp, points, value_residual


@cache
def grid(shards):
    shape = dist.get_world_size() // shards, shards
    return init_device_mesh("cpu", shape, mesh_dim_names=("replicate", "shard"))


def hybrid(model, shards=2):
    ignored = {model[0].bias}
    for module in (*(layer for layer in model if isinstance(layer, nn.Linear)), model):
        fully_shard(module, mesh=grid(shards), ignored_params=ignored)
    return model


def rule(step, shards):
    like_unsharded(mlp, mixed, "sqp-adam", step, pde_loss, partial(hybrid, shards=shards))


def one_point():
    constraints = lambda net: psqp.PointConstraints(net, value_residual, points(1))
    model, optimizer = like_unsharded(mlp, constraints, shard=hybrid)
    held = sum(state["r"].numel() for state in optimizer.state.values() if state)
    assert 0.4 < held / sum(param.numel() for param in model.parameters()) < 0.6


def tensor_parallelism_is_refused():
    from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

    layer = parallelize_module(nn.Linear(4, 4), grid(2)["shard"], ColwiseParallel())
    with pytest.raises(TypeError, match="tensor parallelism"):
        psqp.SQP(fully_shard(layer, mesh=grid(2)["replicate"]).parameters(), [])


def checkpoints_cross_layouts():
    def fresh(shard, seed):
        return started("sqp-adam", shard(mlp(2, 5, 4, 1, seed=seed)), None)

    saved = fresh(hybrid, 0).advance()
    for number, shard in enumerate([hybrid, test_fsdp.sharded, hybrid, lambda model: model]):
        resumed = fresh(shard, 1)
        assert_resumes(saved, resumed, directly, Path(os.environ["RUNS"]) / str(number), 1e-10)
        saved = resumed


def trainer():
    out = Path(os.environ["RUNS"]) / "hybrid"
    run(out, "fsdp", 2, "fsdp.shards=2")
    run(out, "fsdp", 4, "fsdp.shards=1", "--resume")


SCENARIOS = {
    **{f"{s}, {n} shards": partial(rule, s, n) for s, n in [("full", 2), ("scaled", 1)]},
    "all ranks are shards": partial(rule, "scaled", 4),
    "bounds": partial(like_unsharded, mlp, capped, shard=hybrid),
    "a fault on one rank": partial(test_fsdp.fault_on_one_rank, hybrid),
    "summed gradients": partial(test_fsdp.a_divisor_is_heeded, hybrid),
    **{
        f.__name__: f
        for f in (one_point, checkpoints_cross_layouts, tensor_parallelism_is_refused, trainer)
    },
}
if IS_OLDEST_TORCH:  # whose own reduction with a divisor needs NCCL
    del SCENARIOS["summed gradients"]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    root = tmp_path_factory.mktemp("hybrid")
    return root, run_scenarios(__name__, 4, root)


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_ranks(launch, name):
    assert not launch[1][name], launch[1][name]


def test_the_trainer_ends_at_one_process_s_weights(launch):
    root = launch[0]
    assert_same_run(root / "hybrid", run(root / "plain", "torch", 4), 1e-8)
