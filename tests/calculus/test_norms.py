"""Derivatives through normalizations, against finite differences: torch's own are wrong there."""

import warnings
from functools import partial

import pytest
import torch
from safetensors.torch import load_file
from torch import func, nn
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from psqp_dist.runtime.higher_order import HigherOrderMode
from psqp_dist.training.learning.terms import Source
from tests.reference import assign, flat, gradient
from tests.support import linearized, points, tutorial_residual, value_residual
from tests.training.own import PROBLEM, trained


class Summed(nn.Module):
    """An operation with no rule, which sends `derivatives` to nested autograd."""

    def forward(self, h):
        return h.cumsum(1)


class Recomputed(nn.LayerNorm):
    def forward(self, h):
        return checkpoint(super().forward, h, use_reentrant=False)


def in_channels(norm):
    return nn.Sequential(nn.Unflatten(1, (2, 4)), norm, nn.Flatten())


NORMS = {
    "layer": lambda: nn.LayerNorm(8, eps=0.1),
    "layer, two axes": lambda: in_channels(nn.LayerNorm((2, 4), elementwise_affine=False)),
    "layer, no rule": lambda: nn.Sequential(nn.LayerNorm(8, bias=False), Summed()),
    "instance": lambda: in_channels(nn.InstanceNorm1d(2, affine=True)),
    "group": lambda: nn.GroupNorm(2, 8),
    "rms": lambda: nn.RMSNorm(8),
    "batch, deployed": lambda: nn.BatchNorm1d(8).eval(),
}


def network(norm):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), norm, nn.Tanh(), nn.Linear(8, 1)).double()
    params = list(net.parameters())
    assign(params, flat(params) + 0.1 * torch.randn_like(flat(params)))
    return net, params


def differences(function, params):
    """A random direction of the weights, and the slope of `function` along it."""
    start, ends = flat(params), []
    direction = torch.randn_like(start)
    for length in (1e-6, -1e-6, 0):
        assign(params, start + length * direction)
        ends.append(function().detach())
    return direction, (ends[0] - ends[1]) / 2e-6


def third(net, x):
    return psqp.derivatives(net, x, [(0, 0, 1)])[1]


def forward(net, x):
    return func.jvp(net, (x,), (torch.ones_like(x),))[1]


def each(transform):
    return lambda net, x: func.vmap(transform(lambda p: net(p[None])[0, 0]))(x)[:, 0]


RESIDUALS = {
    "autograd.grad": tutorial_residual,
    "derivatives": third,
    "derivatives under vmap": lambda net, x: func.vmap(lambda p: third(net, p[None])[0])(x),
    "jvp": forward,
    "hessian": each(func.hessian),
    "jacrev twice": each(lambda f: func.jacrev(func.jacrev(f))),
}


def assert_right_jacobian(norm, residual, wrap):
    net, params = network(norm)
    constraints = wrap(net, residual, points(5))
    direction, slope = differences(lambda: linearized(constraints, params).tally.c, params)
    found = linearized(constraints, params)
    assert (found.jacobian.dense() @ direction - slope).norm() < 1e-7 * slope.norm()
    return found


def plain(net, residual, x):
    return lambda: residual(net, x.clone())


@pytest.mark.parametrize("wrap", [psqp.PointConstraints, plain])
@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("name", NORMS)
def test_the_jacobian(name, residual, wrap):
    found = assert_right_jacobian(NORMS[name](), RESIDUALS[residual], wrap)
    if wrap is not plain and residual == "autograd.grad":
        assert (found.route(), found.tally.doubts.any()) == ("layer factors", False)


@pytest.mark.parametrize("residual", [tutorial_residual, third, forward])
def test_with_the_statistics_of_the_points(residual):
    found = assert_right_jacobian(nn.BatchNorm1d(8, track_running_stats=False), residual, plain)
    assert "statistics of the points" in found.route()


@pytest.mark.parametrize("wrap", [psqp.PointConstraints, plain])
def test_inside_a_checkpoint(wrap):
    assert_right_jacobian(Recomputed(8), tutorial_residual, wrap)


@pytest.mark.parametrize("norm", [*NORMS.values(), partial(nn.BatchNorm1d, 8)])
def test_the_gradient_of_a_loss_made_with_derivatives(norm):
    (net, params), x = network(norm()), points(5)
    direction, slope = differences(lambda: third(net, x).sum(), params)
    assert gradient(third(net, x).sum(), params) @ direction == pytest.approx(float(slope), 1e-6)


@pytest.mark.parametrize("name", NORMS)
def test_a_third_derivative_is_the_slope_of_the_second(name):
    net, x, step = network(NORMS[name]())[0], points(5), torch.tensor([0, 1e-6]).double()
    above, below = (psqp.derivatives(net, y, [(0, 0)])[1] for y in (x + step, x - step))
    torch.testing.assert_close(third(net, x), (above - below) / (2 * step[1]), rtol=1e-6, atol=1e-8)


def assert_right_gradient(function, params):
    direction, slope = differences(lambda: function().sum(), params)
    assert gradient(function().sum(), params) @ direction == pytest.approx(float(slope), 1e-6)


class Functional(nn.Module):
    """A LayerNorm that no search of the modules would find."""

    def forward(self, h):
        return torch.layer_norm(h, [8])


def scripted():
    with warnings.catch_warnings(action="ignore"):  # of its deprecation
        return torch.jit.trace(nn.LayerNorm(8).double(), points(2, 8))


@pytest.mark.parametrize("norm", [NORMS["layer"], Functional, scripted])
def test_a_term_that_takes_derivatives_only_on_later_calls(norm):
    (net, params), residuals = network(norm()), [value_residual]
    term = psqp.Term(lambda net, x: residuals[-1](net, x.clone()), points(5))
    source = Source(term, "late", net)
    values = lambda: source.values(net, source.points(None, 0))
    assert_right_gradient(values, params)
    residuals.append(tutorial_residual)
    assert_right_gradient(values, params)


def test_the_jvp_of_torchs_own_layer_norm():
    net, params = network(Functional())
    with HigherOrderMode():
        assert_right_gradient(lambda: forward(net, points(5)), params)


def test_a_model_that_takes_derivatives_itself():
    net, params = network(NORMS["layer"]())
    velocity = lambda x: torch.autograd.grad(net(x).sum(), x, create_graph=True)[0]
    assert_right_gradient(lambda: psqp.derivatives(velocity, points(5), [0])[1], params)


@pytest.mark.filterwarnings("ignore:Using backward")
def test_derivatives_that_are_taken_by_backward():
    net, params = network(NORMS["layer"]())

    def curvature():
        x = points(5).requires_grad_()
        with HigherOrderMode():
            net(x).sum().backward(create_graph=True, inputs=[x])
            return torch.autograd.grad(x.grad[:, 0].sum(), x, create_graph=True)[0]

    assert_right_gradient(curvature, params)


NESTED = PROBLEM.partition("class")[0] + (
    """
from tests.support import jet_residual, tutorial_residual


class Normalized(psqp.Problem):
    def model(self):
        return nn.Sequential(nn.Linear(2, 6), nn.LayerNorm(6), nn.Tanh(), nn.Linear(6, 1))

    def constraints(self, model):
        return []

    def terms(self):
        return [psqp.Term.squared(RESIDUAL, lambda rng, n: rng.random((n, 2)), batch=9)]
"""
)


@pytest.mark.parametrize("optimizer", ["sqp", "sqp-gauss-newton"])
def test_a_term_trains_alike_by_autograd_and_by_rules(optimizer, tmp_path):
    runs = [
        trained(tmp_path / name, NESTED.replace("RESIDUAL", name), f"optimizer.name={optimizer}")
        for name in ("tutorial_residual", "jet_residual")
    ]
    torch.testing.assert_close(*(load_file(run / "weights.safetensors") for run in runs))
