"""What must hold on a GPU: on a real one if there is one, and else on the simulated one.

test_gpu.py runs these in processes of their own, alone and as two ranks.
"""

import copy
import os
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.parallel.fsdp import inputs_on
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.processes import accelerator, choose_device
from tests.calculus.test_any_model import RULED, composed
from tests.constraints import test_conditions
from tests.devices import kernels
from tests.jacobian import test_layers
from tests.jacobian.cases import CASES
from tests.launching import RECIPES, assert_same_run, train
from tests.parallel import local, test_bounds, test_gauss_newton
from tests.parallel.on_ranks import sharded
from tests.reference import Reference, flat, gradient
from tests.support import (
    OPTIMIZERS,
    PUBLISHED,
    assert_same_weights,
    fit_loss,
    jet_residual,
    mlp,
    points,
    take_steps,
    value_residual,
    with_sizes,
)
from tests.training.own import every_feature, on_data_sets

simulated = None
if accelerator() is None:
    from tests.devices import simulated

    os.environ["LOCAL_RANK"] = "0"  # the ranks share it
GPU = choose_device("auto")
ALONE = int(os.environ.get("WORLD_SIZE", 1)) == 1
BATCH = points(12, seed=2)


def own_batch():
    return BATCH.chunk(dist.get_world_size())[dist.get_rank()].to(GPU)


def follows_reference(model, constraints, name="sqp-adam", plain=None, tolerance=1e-9):
    """The reference stays on the CPU."""
    twin = copy.deepcopy(model)
    optimizer = PUBLISHED[name](model.to(GPU).parameters(), constraints(model), 1e-2)
    params = [param for param in twin.parameters() if param.requires_grad]
    reference = Reference(name, params, (plain or constraints)(twin), 1e-2)
    for _ in range(2):
        take_steps(model, optimizer, 1, own_batch())
        reference.step(fit_loss(twin, BATCH))
    assert_same_weights(model, twin, tolerance)
    return optimizer


def joined(conditions, net):
    return lambda: torch.cat([part().view(-1) for part in conditions(net)])


def route(case, small):
    with with_sizes(DENSE_JACOBIAN=small):
        info = follows_reference(
            case.model(), lambda net: psqp.PointConstraints(net, case.residual, points(case.count))
        ).info
    assert case.fast in (None, not info.route.startswith("a backward pass for each row, because"))


def solve_is_like_the_cpus():
    from psqp_dist.deepxde import solve
    from tests.deepxde import problems

    found = []
    for device in ("cpu", GPU):
        model = problems.model_of(problems.heat())
        model.net.to(device)
        # DeepXDE makes a GPU the default device. The warning is that two steps do not solve it.
        with torch.device(device), warnings.catch_warnings(action="ignore"):
            solve(model, steps=2)
        found.append(problems.weights(model))
    assert found[1].device.type == GPU.type
    torch.testing.assert_close(found[1].cpu(), found[0], rtol=0, atol=1e-7)


def layer(name):
    with test_layers.as_if_large():
        constraints = partial(psqp.PointConstraints, residual=value_residual, points=points(6))
        assert follows_reference(test_layers.built(name), constraints).info.route == "layer factors"


def rule(name, full):
    def constraints(net):
        pointwise = psqp.PointConstraints(net, jet_residual, points(4))
        return [pointwise, lambda: net[0].weight.square().sum() - 4]

    if name in PUBLISHED and not full:
        follows_reference(mlp(), constraints, name, partial(joined, constraints))
    # The model moves there in the middle of training, and must end where one process does.
    models, step = (mlp(), mlp()), "full" if full else "scaled"
    moved = OPTIMIZERS[name](models[0].parameters(), constraints(models[0]), 3e-3, normal_step=step)
    alone = {"normal_step": step, "process_group": dist.new_subgroups(1, backend="gloo")[0]}
    stayed = OPTIMIZERS[name](models[1].parameters(), constraints(models[1]), 3e-3, **alone)
    early = 2 * (dist.get_world_size() == 1)
    take_steps(models[0], moved, early, BATCH)
    take_steps(models[0].to(GPU), moved, 12 - early, own_batch())
    take_steps(models[1], stayed, 12, BATCH)
    assert_same_weights(*models, 1e-8)
    assert moved.info.stationarity == pytest.approx(stayed.info.stationarity)
    torch.testing.assert_close(moved.info.multipliers.cpu(), stayed.info.multipliers)
    assert moved.restore(1e-12) <= 1e-12


def parts_with_dense_rows():
    def conditions(net):
        x = points(7).to(next(net.parameters()).device)
        return [
            psqp.PointConstraints(net.first, value_residual, points(3).numpy()),
            lambda: net(x).mean(),
            psqp.PointConstraints(net, jet_residual, points(4, seed=3)),
        ]

    with with_sizes(DENSE_JACOBIAN=0):
        follows_reference(
            test_conditions.Pair(), conditions, "adam-con", partial(joined, conditions)
        )


def every_rule_of_derivatives():
    for name in RULED.keys() - {"written", "a later write"}:  # which make tensors on the CPU
        model, results = composed([name]), []
        for device in ("cpu", GPU):
            found = psqp.derivatives(model.to(device), points(5, 3).to(device), [0, 2])
            grad = gradient(sum(found).square().sum(), list(model.parameters()))
            results.append([tensor.cpu() for tensor in (*found, grad)])
        torch.testing.assert_close(*results, msg=name)


def many_rows_are_factored_on_the_device():
    x = points(20).repeat(15, 1)  # 300 rows, of rank 20
    model = mlp()
    with torch.no_grad():
        model[0].weight *= 3
    with (
        mock.patch("scipy.linalg.lapack.dpstrf", side_effect=AssertionError),
        mock.patch("scipy.linalg.lapack.dpotrf", side_effect=AssertionError),
        mock.patch("torch.linalg.cholesky_ex", side_effect=AssertionError),
    ):
        constraints = partial(psqp.PointConstraints, residual=value_residual, points=x)
        assert follows_reference(model, constraints, "sqp", tolerance=1e-8).info.rank == 20
    weights = [None] * dist.get_world_size()
    dist.all_gather_object(weights, flat(model.parameters()).tolist())
    assert weights[0] == weights[-1]


def tf32_stays_out_of_the_constraints(kind):
    net, x = mlp(2, 32, 32, 1, dtype=torch.float32), points(8, dtype=torch.float32)
    if kind == "convolution":  # cuDNN rounds these by default
        net = nn.Sequential(nn.Conv1d(1, 16, 3), nn.Tanh(), nn.Conv1d(16, 1, 6), nn.Flatten())
        x = points(8, 8).float()[:, None]
    torch.set_float32_matmul_precision("highest" if kind == "convolution" else "high")
    try:
        with mock.patch.object(simulated.options if simulated else mock.Mock(), "tf32", True):
            constraints = psqp.PointConstraints(net.to(GPU), lambda net, x: net(x) - 1, x)
            psqp.SQPAdam(net.parameters(), constraints).restore(1e-6)
        assert torch.backends.cudnn.allow_tf32
        assert torch.backends.cuda.matmul.allow_tf32 == (kind == "product")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (net.cpu()(x) - 1).abs().max() <= 5e-6


@contextmanager
def counting():
    """The kernels and waits of the block. A real GPU tells only of the waits."""
    found = {"kernels": 0}
    if simulated:
        simulated.counts.clear()
        yield simulated.counts
        return
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield found
    finally:
        torch.cuda.set_sync_debug_mode("default")
    found["waits"] = sum("synchronizing" in str(warning.message) for warning in caught)


def step_counts(settings, steps=2):
    learner = Learner(load_config("paper/burgers", settings), GPU)
    for _ in range(steps):
        with counting() as counts:
            learner.backward()
            learner.update()
    return counts["kernels"], counts["waits"]


def kernels_and_waits():
    few = {"problem.batch": 0.01}
    launched, waits = step_counts(few)
    assert (launched <= 400, waits) == (True, 1)
    assert step_counts({"problem.batch": 0.2}) == (launched, 1)
    assert step_counts(few | {"problem.constraints": 200}) == (launched, 1)
    most, waits = step_counts(few | {"problem.constraints": 300})
    assert (most <= 400, waits) == (True, 1) or not simulated  # cuSOLVER waits too
    for name in ("sqp-adam", "sqp-soap"):
        full = {"optimizer.normal_step": "full", "optimizer.name": name, "problem.constraints": 2}
        # So short a normal step is taken on trust, with no trial.
        assert step_counts(few | full | {"optimizer.rho": 1e-4}, 3)[1] <= 2


def a_capturable_step_never_waits():
    models = mlp(2, 5, 1).to(GPU), mlp(2, 5, 1)
    for model in models:
        x = points(3).to(model[0].weight.device)
        constraints = psqp.PointConstraints(model, jet_residual, x)
        optimizer = psqp.SQPAdam(
            model.parameters(), constraints, normal_step="full", capturable=True
        )
        take_steps(model, optimizer, 2, x)
        optimizer.param_groups[0]["lr"] /= 2
        with counting() as counts:
            optimizer.step()
        assert not counts["waits"]
    assert_same_weights(*models)


def gauss_newton_waits_once_for_each_point():
    model = mlp(2, 6, 1).to(GPU)
    seen = mock.Mock(side_effect=lambda net, x: net(x) - 1)
    constraints = psqp.PointConstraints(model, seen, points(2).to(GPU))
    optimizer = psqp.SQPGaussNewton(model.parameters(), constraints)
    term = psqp.Residuals(model, jet_residual, points(40, seed=3).to(GPU))
    for _ in range(8):
        optimizer.step(term)
    assert optimizer.info.exact == 2
    seen.reset_mock()
    with counting() as counts:
        optimizer.step(term)
    # Each evaluation of c is at a point of its own. The others are for r, A and the damping.
    assert counts["waits"] <= seen.call_count + 4


def trainer(config):
    root, words = Path(os.environ["RUNS"]) / f"{config}-{dist.get_world_size()}", ["dtype=float64"]
    words.append("schedule.decay=0")
    train(config, root, *words, "steps=6")
    train(config, root, *words, "steps=12", "--resume")
    assert_same_run(root, Path(os.environ["RUNS"]) / config, 1e-6 if "precise" in config else 1e-8)


def unordered_attention():
    with mock.patch.object(
        simulated.options if simulated else mock.Mock(), "attention_noise", 1e-3
    ):
        kernels.unordered_attention(GPU)


def collectives_take_device_tensors_only():
    own = torch.arange(2.0, device=GPU)
    gathered, reduced = own.new_empty(2 * dist.get_world_size()), torch.empty_like(own)
    gather = getattr(dist, "all_gather_single", dist.all_gather_into_tensor)
    scatter = getattr(dist, "reduce_scatter_single", dist.reduce_scatter_tensor)
    gather(gathered, own)
    scatter(reduced, gathered)
    assert reduced.tolist() == [0, dist.get_world_size()]
    for collective, out, given in [(gather, gathered, own), (scatter, reduced, gathered)]:
        with pytest.raises(RuntimeError):
            collective(out.cpu(), given.cpu())


def inputs_reach_a_sharded_models_device():
    """FSDP2 itself needs streams, which the simulated GPU lacks."""
    x = BATCH.clone().requires_grad_()
    (moved, word), named = inputs_on(GPU, ((x, "a word"), {"mask": BATCH > 0}))
    assert (moved.device, named["mask"].device, word) == (GPU, GPU, "a word")
    psqp.derivatives(mlp().to(GPU), moved, [0])[1].sum().backward()
    assert x.grad.any()


def doctor():
    assert main(["doctor", "--out", os.environ["RUNS"]]) == 0


ON_THE_CPU = ("custom function", "filled in place", "targets held outside")  # by their own code
ON_RANKS = ("tutorial", "two values a point", "one point", "complex", "mean over the points")
LAYERS = ("conv2d, few places", "transposed", "pointwise", "spectral, a box", "layer norm")
LAYERS += ("cross-attention", "tied embedding")
SCENARIOS = {
    **{f"layer, {name}": partial(layer, name) for name in LAYERS[0 if ALONE else -1 :]},
    **{
        f"{name}, small={small}": partial(route, case, small)
        for name, case in CASES.items()
        if name not in ON_THE_CPU
        if ALONE or name in ON_RANKS
        for small in (0, 2**24)[: 1 + (ALONE and case.fast is True)]
    },
    **{f"{n}, full={full}": partial(rule, n, full) for n in OPTIMIZERS for full in (False, True)},
    **{
        kind: partial(tf32_stays_out_of_the_constraints, kind)
        for kind in ("convolution", "product")
    },
    "collectives": collectives_take_device_tensors_only,
    "train an own problem": lambda: every_feature(Path(os.environ["RUNS"]), "gpu", "device=auto"),
    "train on data sets": lambda: on_data_sets(Path(os.environ["RUNS"]), "gpu", "device=auto"),
    **{f"train {config}": partial(trainer, config) for config in RECIPES},
    **{
        f"Gauss–Newton, {name}, {count}": partial(scenario, count, device=GPU)
        for name, scenario in [
            ("KKT", partial(test_gauss_newton.solves_kkt, hard=True, uneven=False)),
            ("like the CPU", test_gauss_newton.like_one_process),
            ("soft rows", test_gauss_newton.soft_rows),
            ("automatic weights", test_gauss_newton.automatic),
        ]
        for count in ((31, 200) if ALONE or name == "KKT" else ())
    },
    **{
        f"bounds, {name}": partial(test_bounds.like_one_process, name, "full", GPU)
        for name in ("sqp-soap", "sqp-adam")[: 1 + ALONE]
    },
    **{f"{n}, sharded": sharded(partial(rule, n, False)) for n in ("sqp-adam", "sqp-soap")},
    "an embedding, sharded": sharded(partial(layer, "tied embedding")),
    **{
        f"Gauss–Newton, divided, {count}": sharded(
            partial(test_gauss_newton.solves_kkt, count, True, False, GPU)
        )
        for count in (() if ALONE else (31, 200))
    },
    "Gauss–Newton, an inverse problem": partial(test_gauss_newton.inverse_problem, GPU),
    **{f"bounds, Gauss–Newton, {n}": partial(test_bounds.gauss_newton, n, GPU) for n in (30, 300)},
    **{
        f.__name__: f for f in (parts_with_dense_rows, many_rows_are_factored_on_the_device, doctor)
    },
}
if not ALONE:
    SCENARIOS["local points"] = partial(local.on_a_device, "sqp-adam", ["jets", "many"], GPU)
if ALONE:
    SCENARIOS |= {
        f.__name__: f
        for f in (
            every_rule_of_derivatives,
            kernels_and_waits,
            inputs_reach_a_sharded_models_device,
            solve_is_like_the_cpus,
        )
    }
    SCENARIOS["capturable"] = a_capturable_step_never_waits
    SCENARIOS["Gauss–Newton's waits"] = gauss_newton_waits_once_for_each_point
    SCENARIOS["unordered attention"] = unordered_attention
    SCENARIOS |= {
        f"{f.__name__}, {how}": partial(f, GPU, how)
        for f in (kernels.recurrent_derivatives, kernels.recurrent_constraints)
        for how in ("plain", "scripted", "checkpointed")
    }
    SCENARIOS |= {
        f.__name__: partial(f, GPU)
        for f in (
            kernels.a_term_without_derivatives_keeps_cudnn,
            kernels.a_callable_with_autograd_grad_reuses_nothing,
        )
    }
