"""Bounds on real ranks, against one process."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.distributed as dist

import psqp_dist as psqp
from tests.parallel.on_ranks import scenario_test, sharded
from tests.parallel.test_step import BATCH, is_last, own
from tests.step.test_bounds import capped, output, violation_of
from tests.support import OPTIMIZERS, assert_same_weights, mlp, points, take_steps


def alone():
    return dist.new_subgroups(1, backend="gloo")[0]


def like_one_process(name, step, device="cpu"):
    model, twin = mlp(seed=dist.get_rank()).to(device), mlp()
    make = partial(OPTIMIZERS[name], lr=1e-2, normal_step=step)
    optimizer = make(model.parameters(), capped(model))
    single = make(twin.parameters(), capped(twin), process_group=alone())
    take_steps(twin, single, 6, BATCH)
    take_steps(model, optimizer, 3, own(BATCH).to(device))
    state, optimizer = optimizer.state_dict(), make(model.parameters(), capped(model))
    optimizer.load_state_dict(state)
    take_steps(model, optimizer, 3, own(BATCH).to(device))
    assert_same_weights(model, twin, 1e-7)
    found, expected = optimizer.info.multipliers, single.info.multipliers
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-6)
    assert optimizer.restore(1e-12) <= 1e-12
    assert violation_of(model.cpu()) <= 1e-12


def gauss_newton(count, device="cpu"):
    model, twin, x = mlp().to(device), mlp(), points(count, seed=3)
    optimizer = psqp.SQPGaussNewton(model.parameters(), capped(model))
    single = psqp.SQPGaussNewton(twin.parameters(), capped(twin), process_group=alone())
    error = lambda net, x: net(x) - x[:, :1].sin()
    for _ in range(4):
        optimizer.step(psqp.Residuals(model, error, own(x)))
        single.step(psqp.Residuals(twin, error, x))
    assert_same_weights(model, twin, 1e-6)


def a_callable_is_bounded_in_the_mean(count):
    model, twin, x = mlp(), mlp(), points(count * dist.get_world_size(), seed=5)
    mean = lambda: twin(x).view(dist.get_world_size(), -1).mean(0)
    make = partial(psqp.SQPAdam, lr=1e-2, normal_step="full")
    optimizer = make(model.parameters(), psqp.Bounded(lambda: model(own(x)), upper=-0.2))
    single = make(twin.parameters(), psqp.Bounded(mean, upper=-0.2), process_group=alone())
    take_steps(model, optimizer, 3, own(BATCH))
    take_steps(twin, single, 3, BATCH)
    assert_same_weights(model, twin, 1e-8)


def fault_on_one_rank(fault, count):
    model = mlp()
    bounded = psqp.Bounded(psqp.PointConstraints(model, output, points(count)), upper=0.1)
    optimizer = psqp.SQPAdam(model.parameters(), bounded, normal_step="full")
    take_steps(model, optimizer, 1)
    before = copy.deepcopy(model)
    if is_last():
        bounded.upper = {"nan": math.nan, "bounds differ": 0.2}.get(fault, 0.1)
        if fault == "points differ":
            bounded.constraints.points = points(count, seed=4)
    with pytest.raises(ValueError, match="NaN" if fault == "nan" else fault):
        take_steps(model, optimizer, 1)
    assert_same_weights(model, before, 0)


SCENARIOS = {
    **{
        f"{name}, {step}, sharded": sharded(partial(like_one_process, name, step))
        for name in ("sqp-adam", "adam-con", "sqp-soap", "projected-adamw")
        for step in ("scaled", "full")
    },
    **{
        f"{name}, full": partial(like_one_process, name, "full")
        for name in ("sqp-adam", "sqp-soap")
    },
    "Gauss–Newton, divided": sharded(partial(gauss_newton, 30)),
    **{
        f"{f.__name__}, {count}": partial(f, count)
        for f in (gauss_newton, a_callable_is_bounded_in_the_mean)
        for count in (30, 300)
    },
    **{
        f"{fault}, {count}": partial(fault_on_one_rank, fault, count)
        for fault in ("nan", "bounds differ", "points differ")
        for count in (30, 300)
    },
}


test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=3)
