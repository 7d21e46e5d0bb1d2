"""Many nearby conditions neither flatten fresh weights nor spoil trained ones."""

import copy
from functools import cache

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.releases.test_runs import as_saved_by_the_release
from tests.support import OPTIMIZERS, assert_same_weights, mlp, points, take_steps

pytestmark = pytest.mark.filterwarnings("error")

INSIDE = torch.cartesian_prod(*[torch.linspace(0.03, 0.97, 14).double()] * 2)


def edge(count):
    """So many points around the unit square."""
    s = torch.arange(count // 4).double() / (count // 4)
    sides = [(s, 0 * s), (1 + 0 * s, s), (1 - s, 1 + 0 * s), (0 * s, 1 - s)]
    return torch.cat([torch.stack(side, 1) for side in sides])


def misfit(net, x):
    return net(x) - (torch.pi * x[:, :1]).sin() * (torch.pi * x[:, 1:]).sinh() / 11.5


def error(net):
    return misfit(net, INSIDE).norm().item()


def fit(net, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        misfit(net, INSIDE).square().mean().backward()
        optimizer.step()


@cache
def _trained():
    net = mlp(2, 12, 12, 1)
    optimizer = psqp.SQPGaussNewton(net.parameters(), None)
    for _ in range(30):
        optimizer.step(psqp.Residuals(net, misfit, torch.cat([INSIDE, edge(80)])))
    return net


def trained():
    return copy.deepcopy(_trained())


def zero_on(net, x, unit=1.0):
    return psqp.PointConstraints(net, lambda net, x: unit * net(x), x)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_fresh_weights_are_not_flattened_before_the_loss_has_moved_them(name):
    def curvature(net):
        return psqp.derivatives(net, INSIDE, [(0, 0)])[1].norm()

    def left_of_it(is_released):
        net = mlp(2, 16, 16, 1)
        before = curvature(net)
        boundary = zero_on(net, edge(60))
        violation = boundary().abs().max()
        optimizer = OPTIMIZERS[name](net.parameters(), boundary, 1e-5, normal_step="full")
        if is_released:
            as_saved_by_the_release(optimizer)
        fit(net, optimizer, 6)
        assert boundary().abs().max() < violation / 3
        return curvature(net) / before

    assert left_of_it(is_released=True) < 0.1
    assert left_of_it(is_released=False) > 0.25


def test_a_zero_boundary_is_reached_with_no_schedule_for_it():
    net = mlp(2, 16, 16, 1)
    boundary = zero_on(net, edge(60))
    optimizer = psqp.SQPAdam(net.parameters(), boundary, 1e-2, normal_step="full")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 200)
    bump = (torch.pi * INSIDE).sin().prod(1, keepdim=True)
    for _ in range(200):
        optimizer.zero_grad()
        (net(INSIDE) - bump).square().mean().backward()
        optimizer.step()
        schedule.step()
    assert (net(INSIDE) - bump).norm() < 0.05 * bump.norm()
    assert boundary().abs().max() < 1e-5


def test_wavy_boundary_values_do_not_wait_for_a_slow_loss():
    net = mlp(2, 16, 16, 1)
    wavy = lambda net, x: net(x) - (3 * torch.pi * x[:, :1]).sin()
    boundary = psqp.PointConstraints(net, wavy, edge(60))
    fit(net, psqp.SQPAdam(net.parameters(), boundary, 1e-5, normal_step="full"), 100)
    assert boundary().abs().max() < 0.1


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_the_unit_of_one_condition_changes_nothing(unit):
    nets = [mlp(2, 12, 12, 1) for _ in range(2)]
    for net, own in zip(nets, (1.0, unit), strict=True):
        conditions = [zero_on(net, edge(80)[:40]), zero_on(net, edge(80)[40:], own)]
        optimizer = psqp.SQPAdam(net.parameters(), conditions, normal_step="full")
        fit(net, optimizer, 5)
        optimizer.restore(0.0)
    assert_same_weights(*nets, 1e-12)


def test_the_pace_is_saved_with_the_state():
    def build():
        net = mlp(2, 12, 12, 1)
        return net, psqp.SQP(net.parameters(), zero_on(net, edge(60)), normal_step="full")

    (net, optimizer), (twin, resumed) = build(), build()
    take_steps(net, optimizer, 3)
    twin.load_state_dict(net.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    take_steps(net, optimizer, 3)
    take_steps(twin, resumed, 3)
    assert_same_weights(net, twin, 0)


@pytest.mark.parametrize("by", ["step", "restore"])
def test_linear_conditions_are_met_at_once_however_weak(by):
    x = nn.Parameter(points(100, 1)[:, 0])
    optimizer = psqp.SQP([x], lambda: x.diff(n=2) - 0.01, normal_step="full")
    optimizer.step() if by == "step" else optimizer.restore(1e-9)
    assert (x.diff(n=2) - 0.01).abs().max() < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["sqp", "sqp-adam", "sqp-soap"])
def test_a_solution_survives_making_its_boundary_hard(name, dtype):
    net = trained()
    before = error(net)
    net.to(dtype)
    boundary = psqp.PointConstraints(net, misfit, edge(160).to(dtype))
    optimizer = OPTIMIZERS[name](net.parameters(), boundary, 1e-6, normal_step="full")
    for _ in range(10):
        optimizer.zero_grad()
        misfit(net, INSIDE.to(dtype)).square().mean().backward()
        optimizer.step()
    assert error(net.double()) < 2 * before


@pytest.mark.parametrize(
    ("make", "count", "offset"),
    [
        (psqp.SQPAdam, 60, 0.0),
        (psqp.SQPAdam, 200, 0.0),
        (psqp.SQPAdam, 200, 1e-3),
        (psqp.SQPGaussNewton, 200, 0.0),
        (psqp.SQPGaussNewton, 200, 1e-3),
    ],
)
def test_a_solution_survives_restore(make, count, offset):
    net = trained()
    net[-1].bias.data += offset
    boundary = psqp.PointConstraints(net, misfit, edge(count))
    before = error(net)
    violation = boundary().abs().max().item()
    left = make(net.parameters(), boundary).restore(1e-13)
    assert left == pytest.approx(boundary().abs().max().item(), rel=1e-6)
    assert left <= violation - offset / 2
    assert error(net) < 2 * before


@pytest.mark.parametrize(("count", "tol"), [(16, 1e-12), (24, 1e-5), (120, 1e-3)])
def test_restore_reaches_the_tolerance_from_fresh_weights(count, tol):
    net = mlp(2, 16, 16, 1)
    boundary = psqp.PointConstraints(net, misfit, edge(count))
    assert psqp.SQP(net.parameters(), boundary).restore(tol) <= tol


def test_restore_meets_a_few_dozen_conditions_of_a_solution():
    net = trained()
    boundary = psqp.PointConstraints(net, misfit, edge(24))
    assert psqp.SQP(net.parameters(), boundary).restore(1e-12) <= 1e-12
