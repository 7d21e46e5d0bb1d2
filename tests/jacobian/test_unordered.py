"""A backward pass that adds in no fixed order keeps the fast route, and hides no coupling."""

import logging

import numpy as np
import pytest
import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.jacobian.pointwise import signals_leak
from psqp_dist.jacobian.route import AUDIT_EVERY
from tests.jacobian.test_pointwise import POINTWISE
from tests.reference import flat, linearize
from tests.support import mlp, points

pytestmark = pytest.mark.filterwarnings("ignore:.*bfloat16")


class Jitter(torch.autograd.Function):
    """The identity, with a gradient that has new relative errors of some size each time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x, size):
        return x.clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.shape, ctx.size = output.shape, inputs[1]

    @staticmethod
    def backward(ctx, grad):
        errors = torch.from_numpy(Jitter.rng.standard_normal(ctx.shape))
        return grad * (1 + ctx.size * errors).to(grad), None


class Unordered(nn.Module):
    def __init__(self, half):
        super().__init__()
        Jitter.rng = np.random.default_rng(0)
        self.net, self.rounds = mlp(2, 12, 1, dtype=torch.float32), half

    def forward(self, x):
        hidden = self.net[0](x)
        if self.rounds:
            return self.net[1:](Jitter.apply(hidden.bfloat16(), 3e-3).float())
        return self.net[1:](Jitter.apply(hidden, 1e-4))


def first_row(u, strength):
    return torch.cat([u[:1] + strength * u[-1:], u[1:]])


def made(half, residual, count=5):
    model = Unordered(half)
    constraints = psqp.PointConstraints(model, residual, points(count).float())
    return model, constraints, psqp.SQP(model.parameters(), constraints, 1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("half", [True, False])
@pytest.mark.parametrize("residual", [lambda net, x: net(x), POINTWISE["cat"]])
def test_pointwise_rows_keep_their_factors(residual, half, unit):
    model, constraints, optimizer = made(half, lambda net, x: unit * residual(net, x), 3)
    params = list(model.parameters())
    for _ in range(4):
        (c, rows), before = linearize(constraints, params), flat(params)
        optimizer.step()
        assert optimizer.info.route.startswith("layer factors")
        change = (rows @ (flat(params) - before)).double()
        assert (change + 1e-3 * c).norm() < 0.05 * change.norm()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("half", [True, False])
@pytest.mark.parametrize("couple", [first_row, lambda u, strength: u + strength * u.mean()])
def test_a_coupling_far_beneath_the_noise_is_caught_at_once(couple, half, unit):
    _, _, optimizer = made(half, lambda net, x: unit * couple(net(x), 1e-9))
    optimizer.step()
    assert "not pointwise" in optimizer.info.route


@pytest.mark.parametrize(("strength", "steps"), [(0.6, 1), (1e-12, AUDIT_EVERY)])
def test_a_coupling_that_begins_later_is_caught(strength, steps):
    now = [0.0]
    _, _, optimizer = made(True, lambda net, x: first_row(net(x), now[0]))
    optimizer.step()
    assert optimizer.info.route.startswith("layer factors")
    now[0] = strength
    for _ in range(steps):
        optimizer.step()
    assert "not pointwise" in optimizer.info.route


@pytest.mark.parametrize("count", [2, 3, 5, 8, 9])
def test_zeros_find_a_leak_from_any_point_to_any_other(count):
    for source in range(count):
        for target in range(count):
            reach = torch.eye(count)
            reach[target, source] = 1e-30
            signals = lambda weights, reach=reach: [reach @ weights.float()]
            assert signals_leak(signals, [torch.arange(count)], count) == (source != target)


@pytest.mark.parametrize("couples", [False, True])
def test_derivatives_warn_of_a_coupling_and_not_of_noise(couples, caplog):
    model = Unordered(True)
    with caplog.at_level(logging.WARNING):
        psqp.derivatives(lambda x: first_row(model(x), 1e-9 * couples), points(5).float(), [0])
    assert ("depends on other points" in caplog.text) == couples


def test_a_gradient_that_is_normalized_over_the_points_is_no_noise():
    def residual(net, x):
        u = net(x)
        if normalizes:
            u.register_hook(lambda grad: grad / grad.norm())
        return u.clone()

    normalizes = False
    _, _, optimizer = made(True, residual)
    optimizer.step()
    normalizes = True
    optimizer.step()
    assert "not pointwise" in optimizer.info.route
