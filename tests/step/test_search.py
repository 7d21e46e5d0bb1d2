"""Gauss–Newton's search: its momentum, and what used to stall it."""

import copy
import pickle
import warnings
from unittest import mock

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.step.gauss_newton import progress
from tests.reference import flat, linearize
from tests.step.squares import (
    advance,
    error,
    greatest_error,
    line,
    network,
    poisson,
    square_edge,
    uniform,
)
from tests.step.test_gauss_newton import Vector, first_move, whole
from tests.support import assert_same_weights, mlp, record


def small_batches(steps):
    net = network(24)
    constraints = psqp.PointConstraints(net, error, square_edge(20))
    optimizer = psqp.SQPGaussNewton(net.parameters(), constraints)
    advance(net, optimizer, steps, 25)
    return net, optimizer


def momentum_of(optimizer):
    return record(optimizer).bounds.get("momentum")


def test_momentum_makes_up_for_small_batches():
    def residual(net):
        return poisson(net, uniform(2000, 999)).square().mean().sqrt()

    with_momentum, _ = small_batches(150)
    with mock.patch.object(progress, "_SMALL_BATCH", 0):
        without, _ = small_batches(150)
    assert residual(with_momentum) < residual(without) / 2
    assert greatest_error(with_momentum) < greatest_error(without)


def test_the_damping_pulls_toward_the_last_step_and_that_resumes():
    net = network(24)
    optimizer = psqp.SQPGaussNewton(net.parameters(), None)
    terms = lambda net, seed: psqp.Residuals(net, error, uniform(12, seed))
    for seed in range(20):
        optimizer.step(terms(net, seed))
    twin, copied = pickle.loads(pickle.dumps((net, optimizer)))

    pull = 0.98 * torch.tensor(momentum_of(optimizer), dtype=torch.float64)
    damping = record(optimizer).scalars["damping"]
    r, a = (part / 12**0.5 for part in linearize(terms(net, 20), list(net.parameters())))
    expected = pull - a.T @ torch.linalg.solve(a @ a.T + damping * torch.eye(12), r + a @ pull)
    *_, d = first_move(optimizer, terms(net, 20))
    torch.testing.assert_close(d / d.norm(), expected / expected.norm(), rtol=0, atol=1e-6)
    copied.step(terms(twin, 20))
    assert_same_weights(twin, net, 1e-8)


@pytest.mark.parametrize(("count", "seeds"), [(12, [0] * 20), (400, range(20))])
def test_fixed_and_large_batches_get_no_momentum(count, seeds):
    net = network(24)
    optimizer = psqp.SQPGaussNewton(net.parameters(), None)
    for seed in seeds:
        optimizer.step(psqp.Residuals(net, error, uniform(count, seed)))
        assert momentum_of(optimizer) is None


@pytest.mark.parametrize("causal", [0.0, 0.05, 0.5])
def test_weights_that_the_residual_detaches_are_named(causal):
    net = mlp(1, 10, 10, 1)

    def equation(net, t):
        r = psqp.derivatives(net, t, [0])[1] - 4 * torch.cos(4 * t)
        squares = r.detach().square()
        return r * torch.exp(-causal * (squares.cumsum(0) - squares))

    start = psqp.PointConstraints(net, lambda net, t: net(t), torch.zeros(1, 1))
    optimizer = psqp.SQPGaussNewton(net.parameters(), start)
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(40):
            optimizer.step(psqp.Residuals(net, equation, line(0, 3, 40)))
    assert ["detach" in str(warning.message) for warning in said] == [True] * (causal > 0)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-20])
def test_a_changed_problem_is_solved_as_quickly_as_by_a_new_optimizer(accuracy):
    def steps(model, optimizer, k, enough):
        t = line(0, 1, 20)[:, 0]
        term = whole(model, lambda x: x[0] * (-x[1] * t).exp() - k * (-k * t).exp())
        return next(step for step in range(200) if optimizer.step(term) < enough)

    model = Vector(1.0, 1.0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), None)
    steps(model, optimizer, 1.5, accuracy)
    twin = copy.deepcopy(model)
    fresh = steps(twin, psqp.SQPGaussNewton(twin.parameters(), None), 2.0, 1e-20)
    assert steps(model, optimizer, 2.0, 1e-20) <= fresh + 2


@pytest.mark.parametrize("constant", [1e5, 1e7])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_constraint_with_a_large_constant_is_reached_and_followed(constant, bounded):
    model, target = Vector(2.0, 1.0), torch.tensor([-3.0, 4.0], dtype=torch.float64)
    circle = lambda: (model.x.square().sum() + constant) - constant - 1.1
    optimizer = psqp.SQPGaussNewton(
        model.parameters(), psqp.Bounded(circle, upper=0) if bounded else circle
    )
    for _ in range(30):
        optimizer.step(whole(model, lambda x: x - target))
    assert abs(circle().item()) < 1e-15 * constant
    assert optimizer.info.exact == 1
    torch.testing.assert_close(flat(model.parameters()), 1.1**0.5 / 5 * target, rtol=0, atol=1e-3)


def test_a_solution_of_the_equation_is_led_to_another_start():
    net = mlp(1, 8, 1)
    decay = psqp.Residuals(net, lambda net, t: sum(psqp.derivatives(net, t, [0])), line(0, 1, 30))
    for value in (1.0, 0.4):
        start = psqp.PointConstraints(net, lambda net, t, u=value: net(t) - u, torch.zeros(1, 1))
        optimizer = psqp.SQPGaussNewton(net.parameters(), start)
        for _ in range(20):
            optimizer.step(decay)
        assert abs(net(line(1, 1, 1)).item() - value / torch.e) < 1e-5
