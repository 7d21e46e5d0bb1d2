"""Gauss–Newton's results do not depend on the units of conditions, equations or unknowns."""

import functools
import math

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.reference import flat, kkt, linearize
from tests.step.squares import line, network, square_edge, uniform
from tests.step.test_gauss_newton import Vector, first_move, whole
from tests.support import mlp, with_sizes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUANTITIES = ("sides", "start", "equation", "flux", "data", "unknown")


def scalar(value, dtype=torch.float64):
    return nn.Parameter(torch.tensor(value, dtype=dtype))


def heat(x):
    """u and its flux −κ·u_x, for κ = 0.1."""
    decay = (-0.1 * math.pi**2 * x[:, 1:]).exp()
    angle = math.pi * x[:, :1]
    return decay * torch.cat([angle.sin(), -0.1 * math.pi * angle.cos()], 1)


@functools.cache
def inverse_heat(seed=0, edge=120, quantity=None, factor=1.0):
    """The errors of κ and of u, from a system in which one quantity has other units."""
    unit = {name: factor if name == quantity else 1.0 for name in QUANTITIES}
    net, kappa = network(8, seed, outputs=2), scalar(0.3 * unit["unknown"])

    def system(net, x):
        w, w_x, w_t = psqp.derivatives(net, x, [0, 1])
        balance = w_t[:, 0] + w_x[:, 1]
        flux = w[:, 1] + kappa / unit["unknown"] * w_x[:, 0]
        return torch.stack([unit["equation"] * balance, unit["flux"] * flux], 1)

    def known(name):
        return lambda net, x: unit[name] * (net(x) - heat(x))[:, 0]

    points = square_edge(edge)
    constraints = [
        psqp.PointConstraints(net, known("start"), points[points[:, 1] == 0]),
        psqp.PointConstraints(net, known("sides"), points[(points[:, 1] > 0) & (points[:, 1] < 1)]),
    ]
    optimizer = psqp.SQPGaussNewton([*net.parameters(), kappa], constraints)
    data = psqp.Residuals(net, known("data"), uniform(10, 500), "auto")
    for step in range(30):
        optimizer.step([psqp.Residuals(net, system, uniform(80, step), "auto"), data])
    x = uniform(500, 999)
    return abs(kappa.item() / unit["unknown"] - 0.1), (net(x) - heat(x))[:, 0].norm().item()


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("edge", [16, 120], ids=["held", "soft"])
def test_other_units_change_less_than_another_seed(edge, quantity, factor):
    seeds = torch.tensor([inverse_heat(seed, edge) for seed in range(3)])
    found = torch.tensor(inverse_heat(0, edge, quantity, factor))
    assert ((found - seeds[0]).abs() < seeds.amax(0) - seeds.amin(0)).all()
    assert found[0] < 1e-4


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_only_equation_needs_no_automatic_weight(factor):
    def trained(factor):
        net = network()
        edge = psqp.PointConstraints(net, lambda net, x: net(x) - x[:, :1], square_edge(100))
        optimizer = psqp.SQPGaussNewton(net.parameters(), edge)
        laplace = lambda net, x: factor * sum(psqp.derivatives(net, x, [(0, 0), (1, 1)])[1:])
        for step in range(10):
            optimizer.step(psqp.Residuals(net, laplace, uniform(200, step)))
        return flat(net.parameters())

    torch.testing.assert_close(trained(factor), trained(1.0), rtol=0, atol=1e-4)


def assert_weights_each_column(count, own=slice(None), device="cpu"):
    net, twin, x = mlp(2, 7, 2).to(device), mlp(2, 7, 2), uniform(count, 0)
    columns = lambda net, x: (net(x) - x.sin()) * x.new_tensor([1e-6, 1e8])
    r, a = linearize(lambda: columns(twin, x), list(twin.parameters()))
    scale = a.square().sum(1).view(count, 2).sum(0).rsqrt().repeat(count)
    r, a = scale * r, scale[:, None] * a
    optimizer = psqp.SQPGaussNewton(net.parameters(), None)
    f, damping, _, d = first_move(optimizer, psqp.Residuals(net, columns, x[own], "auto"))
    hessian = a.T @ a + damping * torch.eye(len(d))
    torch.testing.assert_close(d.cpu(), kkt(hessian, a[:0], a.T @ r, r[:0])[0])
    assert float(f) == pytest.approx(float(r @ r), rel=1e-12)


@pytest.mark.parametrize("count", [10, 100], ids=["wide", "tall"])
@pytest.mark.parametrize("kept", [2**26, -(10**6)])
def test_an_automatic_weight_gives_each_column_a_jacobian_of_norm_one(count, kept):
    with with_sizes(CHUNK_ROWS=64, KEPT_FACTOR_BYTES=kept):
        assert_weights_each_column(count)


def modulus(first, lower=None, upper=None, dtype=torch.float64):
    """E in E·u″ + q = 0, in pascals, from displacements in metres. It is 2e11."""
    net, e = mlp(1, 10, 10, 1, dtype=dtype), scalar(first, dtype)
    misfit = lambda net, x: 1e-4 * (net(x) - (math.pi * x).sin())
    load = lambda x: 2e7 * math.pi**2 * (math.pi * x).sin()
    balance = lambda net, x: e * 1e-4 * psqp.derivatives(net, x, [(0, 0)])[1] + load(x)
    constraints = [psqp.PointConstraints(net, misfit, line(0, 1, 2))]
    if lower or upper:
        constraints.append(psqp.Bounded(lambda: e, lower, upper))
    optimizer = psqp.SQPGaussNewton([*net.parameters(), e], constraints)
    data = psqp.Residuals(net, misfit, line(0.1, 0.9, 9), "auto")
    for step in range(35):
        optimizer.step([psqp.Residuals(net, balance, uniform(80, step, 1), "auto"), data])
    return e.item()


@pytest.mark.parametrize("first", [0.0, 1e9, 1e13])
def test_a_modulus_in_pascals_is_found(first):
    assert modulus(first) == pytest.approx(2e11, rel=1e-5)


def test_bounds_on_a_modulus_hold():
    assert -1e-10 < modulus(1e11, upper=1.5e11) / 1.5e11 - 1 < 1e-14
    assert -1e-14 < modulus(1e9, lower=3e11) / 3e11 - 1 < 1e-10


@pytest.mark.parametrize("true", [(2e11, 3e-9), (1.0, 1e-12)])
@pytest.mark.parametrize("share", [0.0, 0.3])
def test_unknowns_of_one_parameter_with_no_network_each_have_their_size(true, share):
    model, true = (
        Vector(*(share * value for value in true)),
        torch.tensor(true, dtype=torch.float64),
    )
    t = line(0, 2, 20)[:, 0]
    curve = lambda x: x[0] / true[0] + (-x[1] / true[1] * t).exp()
    optimizer = psqp.SQPGaussNewton(model.parameters(), None)
    for _ in range(15):
        optimizer.step(whole(model, lambda x: curve(x) - curve(true)))
    torch.testing.assert_close(model.x.detach(), true, rtol=1e-8, atol=0)


def test_a_diffusivity_below_the_rounding_unit_stays_positive():
    model = Vector(3e-9).float()
    optimizer = psqp.SQPGaussNewton(model.parameters(), psqp.Bounded(lambda: model.x, lower=0.0))
    term = psqp.Residuals(model, lambda m, x: x * (m.x / 1e-9 + 1), line(1, 2, 4))
    with pytest.warns(RuntimeWarning, match="float32"):
        [optimizer.step(term) for _ in range(10)]
    assert model.x.item() == pytest.approx(0.0, abs=1e-14)
