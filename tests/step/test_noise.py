"""Terms with `noise`, under Gauss–Newton steps."""

import math

import pytest
import torch
from scipy import optimize
from torch import nn

import psqp_dist as psqp
from tests.step.squares import line, network, uniform
from tests.support import assert_same_weights, mlp


def misfit(net, pair):
    return net(pair[0]) - pair[1]


def noisy(values, sigma, seed):
    generator = torch.Generator().manual_seed(seed)
    errors = torch.randn(values.shape, generator=generator, dtype=torch.float64)
    return values + sigma * errors / errors.square().mean().sqrt()


def regression(noise, unit=1.0, steps=range(60), run=None):
    x = line(-1, 1, 60)
    data = x, noisy((3 * x).sin(), 0.1, 0)
    net = mlp(1, 16, 16, 1)
    net, optimizer = run or (net, psqp.SQPGaussNewton(net.parameters(), None))
    term = psqp.Residuals(net, lambda n, p: unit * misfit(n, p), data, noise=noise and unit * noise)
    for _ in steps:
        f = optimizer.step(term)
    return net, optimizer, f.sqrt().item() / unit, (net(x) - (3 * x).sin()).std().item()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_data_is_not_fitted_below_its_noise(unit):
    *_, plain_misfit, plain_error = regression(None)
    *_, found_misfit, found_error = regression(0.1, unit, range(150))
    assert plain_misfit < 0.07
    assert 0.09 < found_misfit < 0.11
    assert found_error < 0.6 * plain_error


def test_its_gain_resumes():
    straight, *_ = regression(0.1, steps=range(30))
    net, optimizer, *_ = regression(0.1, steps=range(20))
    resumed = psqp.SQPGaussNewton(net.parameters(), None)
    resumed.load_state_dict(optimizer.state_dict())
    regression(0.1, steps=range(10), run=(net, resumed))
    assert_same_weights(net, straight, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_coefficient_is_near_that_of_the_true_models_own_fit(seed):
    def solution(x, kappa):
        return (math.pi * x[:, :1]).sin() * (-kappa * math.pi**2 * x[:, 1:]).exp()

    x = uniform(100, 100 + seed)
    y = noisy(solution(x, 0.1), 0.05, seed)
    (best,), ((variance,),) = optimize.curve_fit(
        lambda _, kappa: solution(x, kappa)[:, 0].numpy(), None, y[:, 0].numpy(), [0.2]
    )
    net, kappa = network(10, seed), nn.Parameter(torch.tensor(0.0).double())

    def heat(net, x):
        _, u_t, u_xx = psqp.derivatives(net, x, [1, (0, 0)])
        return u_t - kappa * u_xx

    s = line(0, 1, 8)
    edge = torch.cat([torch.cat(pair, 1) for pair in [(s, 0 * s), (0 * s, s), (1 + 0 * s, s)]])
    known = psqp.PointConstraints(net, lambda net, x: net(x) - solution(x, 0.0), edge)
    optimizer = psqp.SQPGaussNewton([*net.parameters(), kappa], known)
    data = psqp.Residuals(net, misfit, (x, y), 100, noise=0.05)
    for step in range(70):
        optimizer.step([psqp.Residuals(net, heat, uniform(150, step)), data])
    assert kappa.item() == pytest.approx(best, abs=0.5 * variance**0.5)
    assert heat(net, uniform(500, 999)).abs().max() < 1e-2


@pytest.mark.parametrize("noise", [-1, math.nan, math.inf, torch.ones(3), "0.1"])
def test_a_bad_noise_is_refused(noise):
    with pytest.raises((TypeError, ValueError), match="noise must be"):
        psqp.Residuals(mlp(), misfit, uniform(3, 0), noise=noise)
