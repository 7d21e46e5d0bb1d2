"""Gauss–Newton steps on real ranks, against the dense KKT solve and against one process."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.distributed as dist

import psqp_dist as psqp
from psqp_dist.linalg.symmetric import DividedSymmetric
from psqp_dist.parallel.ranks import Ranks
from tests.parallel.on_ranks import scenario_test, sharded
from tests.parallel.test_step import is_last
from tests.step import test_many_conditions, test_units
from tests.step.squares import uniform
from tests.step.test_gauss_newton import (
    Vector,
    assert_solves_kkt,
    failing_at,
    two_terms,
    whole,
)
from tests.support import (
    assert_same_weights,
    jet_residual,
    mlp,
    points,
    record,
    tutorial_residual,
    value_residual,
    with_sizes,
)


def own(uneven=False):
    """This rank's points. If `uneven`, the last rank has none."""
    size = dist.get_world_size() - uneven
    return slice(dist.get_rank(), None, size) if dist.get_rank() < size else slice(0)


def edge(model):
    return psqp.PointConstraints(model, value_residual, points(5) / 2)


def solves_kkt(count, hard, uneven, device="cpu"):
    model, twin = mlp().to(device), mlp()
    terms = two_terms(model, count, own(uneven))
    if dist.get_rank():  # the ranks' rows then differ in form
        terms[0].residual = tutorial_residual
    with (
        with_sizes(DENSE_JACOBIAN=0),
        with_sizes(DENSE_ROWS=40),
    ):
        plain = twin, edge(twin), two_terms(twin, count)
        assert_solves_kkt(model, edge(model), terms, hard, plain)


def like_one_process(count, device="cpu"):
    model, twin = mlp(seed=dist.get_rank()).to(device), mlp()
    optimizer = psqp.SQPGaussNewton(model.parameters(), edge(model))
    group = dist.new_subgroups(1, backend="gloo")[0]
    single = psqp.SQPGaussNewton(twin.parameters(), edge(twin), process_group=group)
    for step in range(12):
        f = optimizer.step(two_terms(model, count, own()))
        assert f.item() == pytest.approx(single.step(two_terms(twin, count)).item(), rel=1e-6)
        if step == 5:  # one rank's state serves any number
            state = optimizer.state_dict()
            optimizer = psqp.SQPGaussNewton(model.parameters(), edge(model))
            optimizer.load_state_dict(state)
    assert_same_weights(model, twin, 1e-4)  # f hardly depends on some directions
    assert optimizer.info.violation < 1e-13


def soft_rows(count, device="cpu"):
    with with_sizes(DENSE_JACOBIAN=0):
        uneven = count > 100 and dist.get_world_size() > 1
        assert test_many_conditions.assert_solves_kkt(count, own(uneven), device) > 5


def automatic(count, device="cpu"):
    test_units.assert_weights_each_column(count, own(), device)


def inverse_problem(device="cpu"):
    def run(device, share, group=None):
        net = mlp()
        net.k = torch.nn.Parameter(torch.tensor([1e9, 2e-9], dtype=torch.float64))
        optimizer = psqp.SQPGaussNewton(net.to(device).parameters(), edge(net), process_group=group)
        scaled = lambda net, x: net.k[0] / 1e9 * value_residual(net, x) + net.k[1] * 1e9 - 1
        data = psqp.Residuals(net, value_residual, uniform(9, 99)[share], noise=1.0)
        for step in range(14):
            optimizer.step([psqp.Residuals(net, scaled, points(9, seed=step)[share], "auto"), data])
        return record(optimizer).bounds

    alone = dist.new_subgroups(1, backend="gloo")[0]
    found, expected = run(device, own()), run("cpu", slice(None), alone)
    for key in ("unknowns", "gains", "momentum"):
        assert found[key] == pytest.approx(expected[key], rel=1e-4, abs=1e-7)


def fewer_weights_than_ranks():
    model = Vector(3.0, 1.0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), lambda: model.x.sum() - 1)
    for _ in range(25):
        optimizer.step(whole(model, lambda x: x[:1] - 2) if dist.get_rank() == 0 else none(model))
    assert model.x.tolist() == pytest.approx([2, -1])


def in_rounds():
    with with_sizes(KEPT_FACTOR_BYTES=0, CHUNK_ROWS=32):
        solves_kkt(200, hard=True, uneven=True)


def a_divided_matrix():
    generator = torch.Generator().manual_seed(0)
    a, b = torch.randn(2, 70, 70, dtype=torch.float64, generator=generator)
    ranks, left, right = Ranks(a.device), 0.1 * b[:, :2], 0.1 * b[:, 2:4]
    term = a[own()].T @ a[own()]
    gram = DividedSymmetric(70, a, ranks)
    gram.add(lambda start, stop: term[start:, start:stop])
    whole = a.T @ a
    assert sum(panel.numel() for panel in gram._panels.values()) < 0.3 * whole.numel()
    torch.testing.assert_close((gram.diagonal(), gram.times(b)), (whole.diagonal(), whole @ b))
    assert gram.factor(left, right, -1.0) != 0  # which says that it has failed
    assert gram.factor(left, right, 2.0) == 0
    inverse = (whole - left @ right.T - right @ left.T + 2 * torch.eye(70)).inverse()
    torch.testing.assert_close(gram.solve(b[0]), inverse @ b[0])
    torch.testing.assert_close(gram.inverse_gram(b), b.T @ inverse @ b)


def none(model):
    return psqp.Residuals(model, value_residual, points(0))


def fault_on_one_rank(count, call):
    model = mlp()
    optimizer = psqp.SQPGaussNewton(model.parameters(), edge(model))
    before, kind = copy.deepcopy(model), FloatingPointError if call is None else ZeroDivisionError
    spoilt = (lambda net, x: net(x) * math.nan) if call is None else failing_at(call)
    with pytest.raises(kind):
        optimizer.step(psqp.Residuals(model, spoilt if is_last() else jet_residual, points(count)))
    assert_same_weights(model, before, 0)
    optimizer.step(psqp.Residuals(model, jet_residual, points(count)))
    assert not optimizer.info.stalled


SCENARIOS = {
    **{
        f"KKT, {count} points, hard={hard}, uneven={uneven}": partial(
            solves_kkt, count, hard, uneven
        )
        for count in (31, 200)
        for hard, uneven in [(True, False), (False, True)]
    },
    **{f"like one process, {count}": partial(like_one_process, count) for count in (31, 200)},
    **{
        f"fault in call {call}, {count} points": partial(fault_on_one_rank, count, call)
        for count in (9, 120)
        for call in (None, 1, 5, 6)  # those between are captures, which fall back on a slower route
    },
    **{f"soft rows, {count} points": partial(soft_rows, count) for count in (60, 200)},
    **{f"automatic weights, {count} points": partial(automatic, count) for count in (2, 100)},
    "unknowns, noise and momentum": inverse_problem,
    "fewer weights than ranks": fewer_weights_than_ranks,
    **{
        f"divided, {name}, {count} points": sharded(partial(scenario, count))
        for name, scenario in [
            ("KKT", partial(solves_kkt, hard=True, uneven=True)),
            ("KKT with a penalty", partial(solves_kkt, hard=False, uneven=False)),
            ("a fault", partial(fault_on_one_rank, call=5)),
        ]
        for count in (31, 200)
    },
    "divided, soft rows": sharded(partial(soft_rows, 60)),
    "divided, in rounds": sharded(in_rounds),
    "divided, alone": sharded(a_divided_matrix),
}


test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=3)
