"""Constraints with `local=True` on real ranks, against one process with all the ranks' points.

The launches of test_step.py, test_fsdp.py and test_deepspeed.py run these scenarios.
"""

from functools import cache, partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp
from psqp_dist.constraints.conditions import violations_of
from psqp_dist.step import projected
from tests.support import (
    OPTIMIZERS,
    assert_same_weights,
    assert_unchanged,
    jet_residual,
    mlp,
    points,
    snapshot,
    take_steps,
    value_residual,
)

BATCH = points(12, seed=2)
FULL = {"normal_step": "full"}
# The points of each rank, step by step. Two ranks take the first two.
COUNTS = [(2, 2, 2), (0, 3, 1), (2, 0, 0), (0, 0, 0), (1, 2, 3)]


@cache
def alone():
    return dist.new_subgroups(1, backend="gloo")[0]


def own(tensor):
    return tensor.chunk(dist.get_world_size())[dist.get_rank()]


def drawn(step, local, times=1):
    """This rank's points for that step, or those of all the ranks."""
    counts = [times * count for count in COUNTS[step][: dist.get_world_size()]]
    every = points(sum(counts), seed=10 + step)
    return every.split(counts)[dist.get_rank()] if local else every


def wide(net, x):
    return net(x) * torch.linspace(0.5, 1, 40) + 0.1 * (x[:, :1] * torch.arange(40)).sin()


class Conditions:
    """Those of one model, which follow the batch. `kinds` names them."""

    def __init__(self, net, local, kinds):
        self.local = local
        make = partial(psqp.PointConstraints, net, points=points(1), local=local)
        every = {
            "values": make(value_residual),
            "dense": make(lambda net, x: net(x) - x[:, :1].sin()),
            "jets": make(jet_residual),
            "no row for each point": make(
                lambda net, x: value_residual(net, x).expand(-1, 2).ravel()
            ),
            "shared": psqp.PointConstraints(net, value_residual, points(2)),
            "callable": lambda: net(points(3)).mean() - 0.5,
            "few": psqp.Bounded(make(lambda net, x: net(x)), upper=0.0),
            "many": psqp.Bounded(make(lambda net, x: net(x)), upper=0.0),
            "flat": psqp.Bounded(make(lambda net, x: net(x).expand(-1, 2).ravel()), upper=-0.1),
            "wide": psqp.Bounded(make(wide), upper=0.0),
        }
        self.parts = {kind: every[kind] for kind in kinds}

    def follow(self, step):
        for kind, part in self.parts.items():
            if isinstance(part, psqp.Bounded):
                x = drawn(step, self.local, {"many": 90, "flat": 45}.get(kind, 3)) / 3
                part.constraints.points = x
                if kind in ("few", "many"):  # each row has a bound of its own
                    part.upper = 0.1 * x[:, 0].square() - 0.1
            elif kind not in ("shared", "callable"):
                part.points = drawn(step, self.local, 20 if kind == "dense" else 1)


def follows_one_process(models, optimizers, conditions, step, tolerance=1e-8):
    """`step(model, optimizer, x)` on the ranks and alone, as the points change."""
    for number in range(len(COUNTS)):
        for model, optimizer, each in zip(models, optimizers, conditions, strict=True):
            each.follow(number)
            step(model, optimizer, own(BATCH) if each.local else BATCH)
        found, expected = (optimizer.info for optimizer in optimizers)
        assert found.violation == pytest.approx(expected.violation, abs=tolerance)
        torch.testing.assert_close(
            found.multipliers.cpu(),
            expected.multipliers,
            rtol=1e4 * tolerance,
            atol=1e3 * tolerance,
        )
        assert found.route == expected.route


def first_order_step(model, optimizer, x):
    take_steps(model, optimizer, 1, x)


def gauss_newton_step(model, optimizer, x):
    optimizer.step(psqp.Residuals(model, lambda net, x: net(x) - x[:, :1].sin(), x))


def pair(name, kinds, wrap=lambda model: model, **options):
    models = wrap(mlp()), mlp()
    conditions = Conditions(models[0], True, kinds), Conditions(models[1], False, kinds)
    make = partial(OPTIMIZERS[name], lr=1e-2) if name in OPTIMIZERS else psqp.SQPGaussNewton
    optimizers = [
        make(model.parameters(), each.parts, process_group=group, **options)
        for model, each, group in zip(models, conditions, (None, alone()), strict=True)
    ]
    return models, optimizers, conditions


def like_one_process(name, kinds, **options):
    models, optimizers, conditions = pair(name, kinds, **options)
    step = first_order_step if name in OPTIMIZERS else gauss_newton_step
    follows_one_process(models, optimizers, conditions, step)
    assert_same_weights(*models, 1e-7)
    device = torch.device("cpu")
    found, expected = (violations_of(each.parts, device, lambda c: c) for each in conditions)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-7)
    if options == FULL:
        assert max(optimizer.restore(1e-11) for optimizer in optimizers) <= 1e-11
        assert_same_weights(*models, 1e-6)


def on_a_device(name, kinds, device, **options):
    """The ranks are on the device, and the one process is on the CPU."""
    models, optimizers, conditions = pair(name, kinds, lambda model: model.to(device), **options)

    def step(model, optimizer, x):
        take = first_order_step if name in OPTIMIZERS else gauss_newton_step
        take(model, optimizer, x.to(next(model.parameters()).device))

    follows_one_process(models, optimizers, conditions, step)
    assert_same_weights(models[0].cpu(), models[1], 1e-7)


def a_rank_sees_only_its_own_points():
    seen = []

    def residual(net, x):
        seen.extend(x[:, 0].tolist())
        return value_residual(net, x)

    model = mlp()
    edge = psqp.PointConstraints(model, residual, points(1), local=True)
    optimizer = psqp.SQPAdam(model.parameters(), edge, normal_step="full")
    for step in range(3):
        edge.points = drawn(step, local=True)
        seen.clear()
        take_steps(model, optimizer, 1, own(BATCH))
        assert set(seen) == set(edge.points[:, 0].tolist())
        assert optimizer.info.route == "layer factors"


def coupled_rows_are_those_of_each_ranks_points():
    centred = lambda net, x: net(x) - 0.5 * net(x).mean() - x[:, :1]
    model, twin = mlp(), mlp()
    shares = [x for x in drawn(1, local=False).split(COUNTS[1]) if len(x)]
    constraints = psqp.PointConstraints(model, centred, drawn(1, local=True), local=True)
    plain = lambda: torch.cat([centred(twin, x) for x in shares])
    take_steps(model, psqp.SQP(model.parameters(), constraints, 0.1), 2, own(BATCH))
    take_steps(twin, psqp.SQP(twin.parameters(), plain, 0.1, process_group=alone()), 2, BATCH)
    assert_same_weights(model, twin)


def a_surrogate_stands_for_the_rows_of_all_ranks():
    numbers = torch.arange(900)
    tables, violated = [], []
    sweep = projected.project_onto

    def counted(*arguments):
        violated.append(sweep(*arguments))
        return violated[-1]

    for local, group in [(True, None), (False, alone())]:
        torch.manual_seed(0)
        table = nn.Embedding(900, 1).double()
        ids = numbers.split([500, 0, 400])[dist.get_rank()] if local else numbers
        entries = psqp.PointConstraints(table, lambda net, ids: net(ids), ids, local=local)
        bound = psqp.Bounded(entries, upper=0.0)
        optimizer = psqp.SQP(table.parameters(), bound, normal_step="full", process_group=group)
        with mock.patch.object(projected, "project_onto", counted):
            optimizer.step()
        tables.append(table)
    assert violated[0] == violated[1] > 100
    assert tables[0].weight.max() <= 1e-12
    assert_same_weights(*tables)


def faults_of_one_rank_are_raised_on_all():
    model = mlp()
    conditions = Conditions(model, True, ["values", "few"])
    edge, bound = conditions.parts.values()
    optimizer = psqp.SQPAdam(model.parameters(), conditions.parts)
    for target, name, value, kind, message in [
        (edge, "points", points(2) * torch.nan, FloatingPointError, r"rows \[2, 3\] of values"),
        (edge, "points", "words", TypeError, "values: points must be"),
        (edge, "local", False, RuntimeError, "the rows of values with local=True"),
        (bound, "upper", torch.zeros(5), ValueError, "few: upper has 5 entries, but c has 6"),
    ]:
        conditions.follow(0)
        edge.local = True
        take_steps(model, optimizer, 1)
        before = snapshot(model, optimizer)
        if dist.get_rank() == 1:
            setattr(target, name, value)
        with pytest.raises(kind, match=message):
            take_steps(model, optimizer, 1)
        assert_unchanged(model, optimizer, before)


def capturable_is_refused():
    model = mlp()
    edge = psqp.PointConstraints(model, value_residual, drawn(0, local=True), local=True)
    with pytest.raises(ValueError, match="capturable=True cannot serve this: several ranks"):
        psqp.SQPAdam(model.parameters(), edge, capturable=True)


MIXED = ["shared", "values", "callable", "few"]
IN_BOTH_LAYOUTS = {
    "local, scaled": partial(like_one_process, "sqp-heavy-ball", ["jets", "shared"]),
    "local, full": partial(like_one_process, "sqp-adam", ["values"], **FULL),
    "local, mixed": partial(like_one_process, "sqp-soap", MIXED),
    "local, many bounds": partial(like_one_process, "projected-adamw", ["many"], **FULL),
    "local, slow route": partial(like_one_process, "adam-con", ["no row for each point"]),
}
SCENARIOS = {
    "local, Gauss–Newton": partial(like_one_process, "gauss-newton", ["shared", "values"]),
    "local, Gauss–Newton with soft rows": partial(like_one_process, "gauss-newton", ["dense"]),
    "local, wide bounds": partial(like_one_process, "sqp", ["wide"], **FULL),
    "local, flat bounds": partial(like_one_process, "sqp", ["flat"], **FULL),
    **{
        function.__name__: function
        for function in (
            a_rank_sees_only_its_own_points,
            coupled_rows_are_those_of_each_ranks_points,
            a_surrogate_stands_for_the_rows_of_all_ranks,
            faults_of_one_rank_are_raised_on_all,
            capturable_is_refused,
        )
    },
}
