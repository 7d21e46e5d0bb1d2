"""The library's step on real ranks, against the dense reference or against one process."""

import copy
import os
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import psqp_dist as psqp
from tests.constraints import test_conditions
from tests.jacobian import test_layers
from tests.jacobian.cases import CASES, Net, check
from tests.optimizers.test_interface import Mixed
from tests.parallel import local
from tests.parallel.on_ranks import in_both_layouts, scenario_test, sharded
from tests.reference import flat
from tests.step.test_bad_constraints import FAULTS
from tests.support import (
    OPTIMIZERS,
    PUBLISHED,
    assert_follows_reference,
    assert_same_weights,
    assert_unchanged,
    fit_loss,
    jet_residual,
    linearized,
    mlp,
    points,
    snapshot,
    take_steps,
    value_residual,
    with_sizes,
)

BATCH = points(12, seed=2)
LONGER = lambda c: torch.stack([c, c**2], 1), ValueError, "differ in length"
ON_ONE_RANK = FAULTS | {"longer": LONGER}


def own(tensor):
    return tensor.chunk(dist.get_world_size())[dist.get_rank()]


def is_last():
    return dist.get_rank() == dist.get_world_size() - 1


def alone():
    """A group of this process only."""
    return dist.new_subgroups(1)[0]


def route(case, fused):
    with with_sizes(
        DENSE_JACOBIAN=2**18 * fused,
        KERNEL_WEIGHT=2**18 * fused,
        SMALL_MESSAGE=2**12 * fused,
    ):
        assert case.fast in (check(case), None)


def callable_constraints(name):
    with with_sizes(EXCHANGED_BYTES=4000):
        assert_follows_reference(Mixed(), lambda net: lambda: value_residual(net, points(5)), name)
        assert_follows_reference(mlp(), lambda net: lambda: value_residual(net, points(5)), name)


def batch_constraints():
    def gap(x):
        return lambda net: lambda: net(x).square().mean() - 1

    assert_follows_reference(mlp(), gap(own(BATCH)), plain=gap(BATCH))


def fewer_weights_than_ranks():
    model = nn.Sequential(nn.AvgPool1d(2), nn.Linear(1, 1, bias=False)).double()
    nn.init.ones_(model[1].weight)
    assert_follows_reference(
        model, lambda net: psqp.PointConstraints(net, value_residual, points(1))
    )


def batch_norm():
    model = Net(lambda net, h: net.norm(h), norm=lambda: nn.BatchNorm1d(12))
    twin = copy.deepcopy(model)
    for net, group in [(model, None), (twin, alone())]:
        psqp.SQP(
            net.parameters(),
            psqp.PointConstraints(net, value_residual, points(6)),
            process_group=group,
        ).step()
    assert_same_weights(model, twin)


def build(name, group=None, seed=0, wrap=lambda model: model):
    model = wrap(mlp(seed=seed))
    constraints = psqp.PointConstraints(model, jet_residual, points(5))
    params = list(model.parameters())
    groups = [{"params": params[:3]}, {"params": params[3:], "lr": 1e-3}]
    return model, OPTIMIZERS[name](
        groups, constraints, 3e-3, normal_step="full", process_group=group
    )


def like_one_process(name):
    (model, optimizer), (twin, single) = build(name, seed=dist.get_rank()), build(name, alone())
    take_steps(model, optimizer, 23, own(BATCH))
    take_steps(twin, single, 23, BATCH)
    assert_same_weights(model, twin, 1e-8)
    assert optimizer.info.stationarity == pytest.approx(single.info.stationarity)
    torch.testing.assert_close(optimizer.info.multipliers, single.info.multipliers)
    assert optimizer.restore(1e-12) <= 1e-12


def state_moves_between_world_sizes(name):
    model, optimizer = build(name)
    take_steps(model, optimizer, 12, own(BATCH))
    shards = [None] * dist.get_world_size()
    dist.all_gather_object(shards, optimizer.state_dict())
    optimizer.consolidate_state_dict()
    whole = [copy.deepcopy(optimizer.state_dict())]
    dist.broadcast_object_list(whole)
    resumed = []
    for state, group in [
        (shards, alone()),
        (whole[0], alone()),
        (whole[0], None),
        (shards[dist.get_rank()], None),
    ]:
        twin, other = build(name, group)
        twin.load_state_dict(model.state_dict())
        other.load_state_dict(state)
        take_steps(twin, other, 10, own(BATCH) if group is None else BATCH)
        resumed.append(twin)
    take_steps(model, optimizer, 10, own(BATCH))
    for twin, tolerance in zip(resumed, (1e-8, 1e-8, 0, 0), strict=True):
        assert_same_weights(model, twin, tolerance)
    if not optimizer._layout.is_replicated:
        with pytest.raises(ValueError, match="another rank's shard"):
            build(name, alone())[1].load_state_dict(shards[0])


def parameters_join_later(name):
    models = mlp(), mlp()
    for model, group, x in zip(models, (None, alone()), (own(BATCH), BATCH), strict=True):
        constraints = psqp.PointConstraints(model, value_residual, points(4))
        optimizer = OPTIMIZERS[name](model[:3].parameters(), constraints, 3e-3, process_group=group)
        for change in (
            partial(optimizer.add_param_group, {"params": model[4].parameters()}),
            partial(model[0].requires_grad_, False),
            partial(model[0].requires_grad_, True),
        ):
            take_steps(model, optimizer, 2, x)
            change()
        take_steps(model, optimizer, 2, x)
    assert_same_weights(*models, 1e-8)


def state_and_jacobian_are_divided():
    model = mlp(2, 30, 30, 30, 30, 30, 30, 1)
    n, size = len(flat(model.parameters())), dist.get_world_size()
    held = {}
    for kind in (psqp.SQPAdam, psqp.SQPSoap):
        for group in (None, alone()):
            optimizer = kind(model.parameters(), lambda: model(points(4)), process_group=group)
            tensors = [
                v for s in optimizer.state.values() for v in s.values() if torch.is_tensor(v)
            ]
            held[kind, group is None] = sum(tensor.numel() for tensor in tensors)
    assert abs(held[psqp.SQPAdam, True] - 2 * n / size) <= 2 * size
    assert held[psqp.SQPSoap, True] < 1.25 * held[psqp.SQPSoap, False] / size
    jacobian = linearized(lambda: model(points(4)), model.parameters()).jacobian
    assert abs(jacobian.n - n / size) <= size


def no_threads_scheduling_is_changed():
    x, before = nn.Parameter(torch.ones(3)), os.sched_getscheduler(0)
    threads = [int(thread.name) for thread in Path("/proc/self/task").glob("*")]
    for thread in threads:
        os.sched_setscheduler(thread, os.SCHED_OTHER, os.sched_param(0))
    psqp.SQP([x], lambda: x.sum())
    found = set(map(os.sched_getscheduler, threads))
    for thread in threads:
        os.sched_setscheduler(thread, before, os.sched_param(0))
    assert found == {os.SCHED_OTHER}


def ddp(pointwise):
    model, twin = mlp(), mlp()
    wrapped = DistributedDataParallel(model)
    for net, group, x in [(wrapped, None, own(BATCH)), (twin, alone(), BATCH)]:
        constraints = psqp.PointConstraints(net, jet_residual, points(4))
        if not pointwise:
            constraints = partial(jet_residual, net, points(4))
        take_steps(
            net,
            psqp.SQPAdam(net.parameters(), constraints, normal_step="full", process_group=group),
            4,
            x,
        )
    assert_same_weights(model, twin)


def fault_on_one_rank(fault, pointwise, steps):
    spoil, kind, message = ON_ONE_RANK[fault]
    model, broken = mlp(), []
    constraints = psqp.PointConstraints(
        model, lambda net, x: spoil(net(x)[:, 0]) if broken else net(x), points(3)
    )
    optimizer = psqp.SQPAdam(model.parameters(), constraints if pointwise else constraints.__call__)
    take_steps(model, optimizer, steps)
    before = snapshot(model, optimizer)
    if is_last():
        broken.append(True)
    with pytest.raises(kind, match=message):
        take_steps(model, optimizer, 1)
    assert_unchanged(model, optimizer, before)
    broken.clear()
    take_steps(model, optimizer, 1)


def parts(name, small):
    with with_sizes(DENSE_JACOBIAN=small):
        test_conditions.assert_parts_follow_reference(name)


def points_that_differ(change, steps):
    model = mlp()
    constraints = psqp.PointConstraints(model, value_residual, points(6))
    optimizer = psqp.SQPAdam(model.parameters(), {"edge": constraints})
    take_steps(model, optimizer, steps)
    before = snapshot(model, optimizer)
    constraints.points = change(points(6)) if is_last() else points(6)
    with pytest.raises(ValueError, match=r"edge: the points differ between .* local=True"):
        take_steps(model, optimizer, 1)
    assert_unchanged(model, optimizer, before)
    constraints.points = points(7) * (1 + 2e-16 * is_last())  # rounding is no difference
    take_steps(model, optimizer, 1)


CHANGES = {
    "order": lambda x: x.flip(0),
    "number": lambda x: x[1:],
    "one entry": lambda x: x + 1e-6 * (x == x[3, 1]),
}


def batch_norm_deploys_one_model():
    model = Net(lambda net, h: net.norm(h), norm=lambda: nn.BatchNorm1d(12))
    optimizer = psqp.SQPAdam(
        model.parameters(), psqp.PointConstraints(model, value_residual, points(4))
    )
    take_steps(model, optimizer, 3, own(BATCH))
    assert optimizer.restore(1e-11) <= 1e-11
    assert value_residual(model.eval(), points(4)).abs().max() <= 1e-11


def bad_gradient_on_one_rank():
    model, optimizer = build("sqp-adam")
    before = snapshot(model, optimizer)
    (fit_loss(model, BATCH) * (torch.nan if is_last() else 1)).backward()
    with pytest.raises(FloatingPointError, match="the gradient"):
        optimizer.step()
    assert_unchanged(model, optimizer, before)


def grad_scaler_skips_on_all_ranks():
    (model, optimizer), (twin, plain) = build("sqp-adam"), build("sqp-adam")
    scaler = torch.amp.GradScaler("cpu")
    for step in range(4):
        optimizer.zero_grad()
        scaler.scale(
            fit_loss(model, own(BATCH)) * (torch.inf if step == 1 and is_last() else 1)
        ).backward()
        if step == 3:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
    take_steps(twin, plain, 3, own(BATCH))
    assert_same_weights(model, twin)


def by_optimizer(names):
    functions = like_one_process, state_moves_between_world_sizes, parameters_join_later
    found = {f"{f.__name__}, {name}": partial(f, name) for f in functions for name in names}
    return found | {
        f"callable, {n}": partial(callable_constraints, n) for n in names if n in PUBLISHED
    }


IN_BOTH_LAYOUTS = {
    **{f"parts, {n}, {s}": partial(parts, n, s) for n in ("sqp", "adam-con") for s in (0, 2**18)},
    **{
        f"points differ in {name}, after {steps}": partial(points_that_differ, change, steps)
        for name, change in CHANGES.items()
        for steps in (0, 2)
    },
    **{
        f"{fault}, pointwise={p}, after {steps}": partial(fault_on_one_rank, fault, p, steps)
        for fault in ON_ONE_RANK
        for p in (True, False)
        for steps in (0, 2)
    },
    **{
        function.__name__: function
        for function in (
            batch_constraints,
            fewer_weights_than_ranks,
            batch_norm_deploys_one_model,
            bad_gradient_on_one_rank,
            grad_scaler_skips_on_all_ranks,
        )
    },
}
SCENARIOS = {
    **{f"{name}, fused": partial(route, case, True) for name, case in CASES.items()},
    **{f"{name}, sharded": sharded(partial(route, case, False)) for name, case in CASES.items()},
    **{
        f"layer, {name}": sharded(partial(test_layers.follows_reference, name))
        for name in (*test_layers.OTHERS, "conv2d, few places", "groups", "cross-attention")
    },
    **{
        f"layer, {name}": sharded(partial(test_layers.follows_reference, name))
        for name in ("spectral, a box", "spectral, real", "complex linear")
    },
    "a replicated embedding": partial(test_layers.follows_reference, "tied embedding"),
    **by_optimizer(["sqp-adam", "sqp-soap", "projected-adamw"]),
    **{f"{name}, sharded": sharded(own) for name, own in by_optimizer(OPTIMIZERS).items()},
    **in_both_layouts(IN_BOTH_LAYOUTS | local.IN_BOTH_LAYOUTS),
    **local.SCENARIOS,
    **{
        f"points as {name}": partial(test_conditions.assert_form_follows_reference, name)
        for name in test_conditions.FORMS
    },
    **{f"ddp, pointwise={p}": partial(ddp, p) for p in (True, False)},
    "state and J are divided": sharded(state_and_jacobian_are_divided),
    **{function.__name__: function for function in (batch_norm, no_threads_scheduling_is_changed)},
}


test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=3)
