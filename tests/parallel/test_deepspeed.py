"""The real DeepSpeed on two ranks, against one plain process and against the reference."""

import copy
import os
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp
from psqp_dist.deepspeed import initialize
from tests.launching import assert_same_run, train
from tests.parallel import local
from tests.parallel.on_ranks import run_scenarios
from tests.parallel.test_trainer import copied
from tests.reference import Reference
from tests.support import assert_same_weights, mlp, points, tutorial_residual
from tests.training.own import every_feature, on_data_sets

STAGES = range(4)
PROBLEMS = {"spring": 8, "chemistry": 3, "burgers": 3}  # their steps
FLOAT32 = 2e-5
METHODS = [(name, stage) for name in ("sqp", "adam-con", "adam") for stage in STAGES]
METHODS += [(name, 0) for name in ("sqp-soap", "soap", "projected-adamw")]


def run(name, out, stage=None, *words):
    engine = [] if stage is None else ["engine=deepspeed", f"deepspeed.stage={stage}"]
    return train(
        f"paper/{name}", out, f"steps={PROBLEMS[name]}", "problem.batch=0.05", *engine, *words
    )


def trainer(name, stage):
    run(name, Path(os.environ["RUNS"], f"{name}-{stage}"), stage)


def own_problem(stage):
    words = "engine=deepspeed", f"deepspeed.stage={stage}"
    every_feature(Path(os.environ["RUNS"]), f"zero-{stage}", *words)


def uneven_passes(stage):
    words = "engine=deepspeed", f"deepspeed.stage={stage}", "micro_batch=2"
    on_data_sets(Path(os.environ["RUNS"]), f"zero-{stage}", *words)


def resumes(stage):
    root = Path(os.environ["RUNS"])
    part = run("spring", root / f"part-{stage}", stage, "steps=4")
    run("spring", copied(part, root / f"same-{stage}"), stage, "--resume")
    run("spring", copied(root / "plain-part", root / f"from-torch-{stage}"), stage, "--resume")


class Loss(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp(dtype=torch.float32)

    def forward(self, x):
        return tutorial_residual(self.net, x.clone()).square().mean()


def own_engine(stage, **settings):
    module = Loss()
    constraints = psqp.PointConstraints(
        module.net, tutorial_residual, points(3, dtype=torch.float32)
    )
    optimizer = psqp.SQPHeavyBall(module.parameters(), constraints, lr=1e-2)
    zero = {"stage": stage, "stage3_param_persistence_threshold": 0}
    config = {"train_micro_batch_size_per_gpu": 3, "zero_optimization": zero, **settings}
    return module, optimizer, initialize(module, optimizer, config)


def own_script(stage):
    """With an inner autograd.grad, accumulation, and DeepSpeed's own checkpoints."""
    batch, twin = points(12, seed=2, dtype=torch.float32), Loss()
    constraints = partial(tutorial_residual, twin.net, points(3, dtype=torch.float32))
    reference = Reference("sqp-heavy-ball", twin.parameters(), constraints, 1e-2)
    folder = Path(os.environ["RUNS"], f"own-{stage}")
    for resumed in (False, True):
        module, optimizer, engine = own_engine(stage, gradient_accumulation_steps=2)
        if resumed:
            engine.load_checkpoint(folder)
        for _ in range(2):
            reference.step(twin(batch))
            for part in batch.chunk(2)[dist.get_rank()].chunk(2):
                engine.backward(engine(part))
                engine.step()
        engine.save_checkpoint(folder)
    with optimizer._engine.whole_weights():
        assert_same_weights(module, twin, FLOAT32)


def bounds(stage):
    def build(**options):
        module = Loss()
        cap = psqp.PointConstraints(module.net, lambda net, x: net(x), points(400))
        cap = psqp.Bounded(cap, upper=0.1)
        return module, psqp.SQPAdam(module.parameters(), cap, 1e-2, normal_step="full", **options)

    (module, optimizer), (twin, single) = build(), build(process_group=dist.new_subgroups(1)[0])
    config = {"train_micro_batch_size_per_gpu": 6, "zero_optimization": {"stage": stage}}
    engine, batch = initialize(module, optimizer, config), points(12, seed=2, dtype=torch.float32)
    for _ in range(3):
        engine.backward(engine(batch.chunk(2)[dist.get_rank()]))
        engine.step()
        single.zero_grad()
        twin(batch).backward()
        single.step()
    assert max(optimizer.restore(1e-6), single.restore(1e-6)) <= 1e-6
    with optimizer._engine.whole_weights():
        assert_same_weights(module, twin, 10 * FLOAT32)


def local_points(stage):
    modules = Loss(), Loss()
    conditions = [local.Conditions(each.net, each is modules[0], ["values"]) for each in modules]
    optimizer, single = (
        psqp.SQPHeavyBall(module.parameters(), each.parts, 1e-2, process_group=group)
        for module, each, group in zip(modules, conditions, (None, local.alone()), strict=True)
    )
    config = {"train_micro_batch_size_per_gpu": 6, "zero_optimization": {"stage": stage}}
    engine = initialize(modules[0], optimizer, config)

    def step(module, optimizer, x):
        if optimizer is single:
            single.zero_grad()
            module(x.float()).backward()
            single.step()
        else:
            engine.backward(engine(x.float()))
            engine.step()

    local.follows_one_process(modules, (optimizer, single), conditions, step, FLOAT32)
    with optimizer._engine.whole_weights():
        assert_same_weights(*modules, FLOAT32)


def nan_on_one_rank(stage):
    module, optimizer, engine = own_engine(stage)
    loss = engine(points(3, dtype=torch.float32))
    engine.backward(loss * (torch.nan if dist.get_rank() else 1.0))
    with pytest.raises(FloatingPointError, match="the gradient"):
        engine.step()
    with optimizer._engine.whole_weights():
        assert_same_weights(module, Loss(), 0)


def method(name, stage):
    run("spring", Path(os.environ["RUNS"], f"{name}-{stage}"), stage, *method_words(name))


def method_words(name):
    return f"optimizer.name={name}", "optimizer.normal_step=full", "problem.scaled=true", "steps=3"


SCENARIOS = {
    **{f"{name}, {s}": partial(trainer, name, s) for name in PROBLEMS for s in STAGES},
    **{
        f"{f.__name__}, {s}": partial(f, s)
        for f in (resumes, own_script, bounds, nan_on_one_rank)
        for s in STAGES
    },
    **{f"{name}, {stage}": partial(method, name, stage) for name, stage in METHODS},
    **{f"local points, {stage}": partial(local_points, stage) for stage in (2, 3)},
    **{f"an own problem, {stage}": partial(own_problem, stage) for stage in (2, 3)},
    **{f"uneven passes, {stage}": partial(uneven_passes, stage) for stage in (2, 3)},
}


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    root = tmp_path_factory.mktemp("deepspeed")
    run("spring", root / "plain-part", None, "steps=4")
    for name in PROBLEMS:
        run(name, root / name)
    every_feature(root, "torch")
    on_data_sets(root, "torch")
    return root, run_scenarios(__name__, 2, root)


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_ranks(launch, name):
    assert not launch[1][name], launch[1][name]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_stage_matches_one_plain_process(launch, name, stage):
    assert_same_run(launch[0] / f"{name}-{stage}", launch[0] / name, FLOAT32)


@pytest.mark.parametrize("stage", STAGES)
def test_resumes_cross_the_engines(launch, stage):
    root = launch[0]
    assert_same_run(root / f"same-{stage}", root / f"spring-{stage}")
    assert_same_run(root / f"from-torch-{stage}", root / "spring", FLOAT32)
    back = shutil.copytree(root / f"part-{stage}", root / f"to-torch-{stage}")
    assert_same_run(run("spring", back, None, "--resume"), root / "spring", FLOAT32)


@pytest.mark.parametrize(("name", "stage"), METHODS)
def test_other_methods_match_too(launch, name, stage):
    plain = run("spring", launch[0] / name, None, *method_words(name), "--resume")
    assert_same_run(launch[0] / f"{name}-{stage}", plain, FLOAT32)


@pytest.mark.parametrize(
    ("kind", "dtype", "config", "message"),
    [
        (psqp.SQP, torch.float32, {"gradient_clipping": 1.0}, "rescales the gradient"),
        (psqp.SQP, torch.float32, {"bf16": {"enabled": True}}, "need float32"),
        (
            psqp.SQP,
            torch.float32,
            {"zero_optimization": {"offload_optimizer": {"device": "cpu"}}},
            "offload",
        ),
        (psqp.SQP, torch.complex64, {}, "complex weights"),
        (psqp.SQP, torch.float64, {}, "float32"),
        (psqp.SQPSoap, torch.float32, {"zero_optimization": {"stage": 1}}, "whole matrices"),
    ],
)
def test_what_would_change_the_method_is_refused(kind, dtype, config, message):
    model = nn.Linear(2, 2, dtype=dtype)
    with pytest.raises(ValueError, match=message):
        initialize(model, kind(model.parameters(), model.weight.sum), copy.deepcopy(config))
