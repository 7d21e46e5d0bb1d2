"""Rows that couple their points are taken whole, and pointwise ones keep the fast route."""

import copy
import logging
from contextlib import nullcontext

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import psqp_dist as psqp
from tests.jacobian import test_layers
from tests.reference import flat, gradient, linearize
from tests.support import jet_residual, mlp, points, value_residual, with_sizes

UNITS = [1e-12, 1.0, 1e12]
COUPLED = {
    "mean": lambda u, x: u - u.mean(),
    "running sum": lambda u, x: u + u.cumsum(0) / len(u),
    "sum from the end, detached": lambda u, x: u + u.detach().flip(0).cumsum(0).flip(0) / 100,
    "weights from the batch": lambda u, x: u * u.detach().softmax(0),
    "largest point": lambda u, x: u * x[:, :1] / x[:, 0].max(),
    "number of points": lambda u, x: u / len(u),
    "first row": lambda u, x: torch.cat([u[:1] - u[-1:], u[1:]]),
    "weak": lambda u, x: u + 1e-9 * u.mean(),
    "in a small column": lambda u, x: torch.cat([u, 1e-20 * (u - u.detach().mean())], 1),
    "differences": lambda u, x: u.diff(dim=0),
    "means of groups": lambda u, x: u.view(-1, 4).mean(1),
    "one mean": lambda u, x: u.mean() - 1,
    "end to end": lambda u, x: torch.cat([u, u.square()]),
}


def coupled(name, unit):
    return lambda net, x: unit * COUPLED[name](net(x), x)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("name", COUPLED)
def test_a_coupled_residual_gives_its_own_loss_and_gradient(name, unit):
    model, x, residual = mlp(2, 4, 1), points(120), coupled(name, unit)
    loss = residual(model, x).square().mean()
    g = gradient(loss, list(model.parameters()))
    optimizer = psqp.SQPGaussNewton(model.parameters(), None)
    with with_sizes(CHUNK_ROWS=32):
        f = optimizer.step(psqp.Residuals(model, residual, x))
    assert f.item() == pytest.approx(loss.item(), rel=1e-12, abs=0)
    assert optimizer.info.stationarity == pytest.approx(g.norm().item(), rel=1e-10, abs=0)


@pytest.mark.parametrize("chunk", [128, 4096])
@pytest.mark.parametrize("unit", UNITS[::2])
@pytest.mark.parametrize("name", COUPLED)
def test_a_coupled_bound_has_its_own_violation_and_rows(name, unit, chunk):
    model, x, residual = mlp(2, 6, 1), points(1200), coupled(name, unit)
    params, values = list(model.parameters()), residual(model, x).reshape(-1)
    worst = len(values) - 1 if name == "in a small column" else int(values.argmax())
    upper = torch.full_like(values, torch.inf).detach()
    upper[worst] = values[worst].item() - 1e-3 * values[worst].abs().item()
    row, before = gradient(values[worst], params), flat(params)
    bounded = psqp.Bounded(psqp.PointConstraints(model, residual, x), upper=upper)
    optimizer = psqp.SQP(params, bounded, lr=1.0)
    with with_sizes(CHUNK_ROWS=chunk):
        optimizer.step()
    excess = (values - upper)[worst].item()
    assert optimizer.info.violation == pytest.approx(excess, rel=1e-9, abs=0)
    expected = -excess * row / row.dot(row)
    assert (flat(params) - before - expected).norm() < 1e-8 * expected.norm()


@pytest.mark.parametrize("unit", [1e-25, 1.0])
def test_a_small_coupled_constraint_in_float32(unit):
    model, x = mlp(dtype=torch.float32), points(5, dtype=torch.float32)
    constraints = psqp.PointConstraints(model, coupled("running sum", unit), x)
    optimizer = psqp.SQP(model.parameters(), constraints)
    optimizer.step()
    assert "not pointwise" in optimizer.info.route


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_values_that_are_all_rounding_are_still_divided(unit, dtype):
    """As near a solution. The products round differently for different numbers of points."""
    model, x, seen = mlp(2, 64, 64, 1, dtype=dtype), points(300, dtype=dtype), []

    def residual(net, p):
        seen.append(len(p["x"]))
        return unit * (jet_residual(net, p["x"]) - p["y"])

    data = {"x": x, "y": jet_residual(model, x).detach()}
    bounded = psqp.Bounded(psqp.PointConstraints(model, residual, data), upper=unit)
    with with_sizes(CHUNK_ROWS=100), pytest.warns() if dtype is torch.float32 else nullcontext():
        optimizer = psqp.SQPGaussNewton(model.parameters(), bounded)
        optimizer.step(psqp.Residuals(model, residual, data))
    assert max(seen) <= 100
    assert optimizer.info.route.count("layer factors") == 2


def summed(u, x):
    return u.view(-1, len(x)).sum(0)


def shuffled(net, x):
    both = torch.cat([x, x.cos()])
    order = torch.randperm(len(both), generator=torch.Generator().manual_seed(0))
    return summed(net(both[order])[order.argsort()], x)


def by_duals(net, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(net(forward_ad.make_dual(x, torch.ones_like(x)))).tangent


def slope(net, x):
    return func.jvp(net, (x,), (torch.ones_like(x),))[1]


POINTWISE = {
    "cat": lambda net, x: summed(net(torch.cat([x, 2 * x, x.sin()])), x),
    "cat and stack": lambda net, x: (
        summed(net(torch.cat([x, -x])), x) * net(torch.stack([x, 2 * x], 1).view(-1, 2))[::2, 0]
    ),
    "both ways at once": lambda net, x: (
        net(torch.stack([x, -x], 1).repeat(3, 1, 1).view(-1, 2)).view(3, -1, 2).sum((0, 2))
    ),
    "mirrored": lambda net, x: (
        (u := net(torch.cat([x, 2 * x.flip(0)])))[: len(x)] - u.flip(0)[: len(x)]
    ),
    "shuffled": shuffled,
    "two columns": lambda net, x: net(torch.cat([x, 2 * x])).view(2, -1).T,
    "joined derivatives": lambda net, x: summed(jet_residual(net, torch.cat([x, 2 * x])), x),
    "vjp": lambda net, x: func.vjp(net, x)[1](torch.ones_like(x[:, :1]))[0],
    "jvp": slope,
    "jvp of jvp": lambda net, x: slope(lambda y: slope(net, y), x),
    "dual tensors": by_duals,
    "grad": lambda net, x: func.grad(lambda y: net(y).sum())(x),
    "vmap of jacrev": lambda net, x: func.vmap(func.jacrev(net))(x).flatten(1),
    "vmap of jacfwd": lambda net, x: func.vmap(func.jacfwd(net))(x).flatten(1),
    "vmap of hessian": lambda net, x: (
        func.vmap(func.hessian(net))(x)[:, 0].diagonal(0, 1, 2).sum(1)
    ),
}


def assert_has_factors(model, residual, x):
    params = [param for param in model.parameters() if param.requires_grad]
    c, rows = linearize(lambda: residual(model, x.clone().requires_grad_()), params)
    optimizer = psqp.SQPGaussNewton(params, None)
    optimizer.step(psqp.Residuals(model, residual, x))
    assert optimizer.info.route.startswith("residuals: layer factors\n")
    assert optimizer.info.stationarity == pytest.approx(
        (2 * c @ rows / len(c)).norm().item(), 1e-10
    )


@pytest.mark.parametrize("count", [1, 2, 6, 100])
@pytest.mark.parametrize("name", POINTWISE)
def test_pointwise_rows_keep_their_factors(name, count, caplog):
    with caplog.at_level(logging.WARNING), with_sizes(DENSE_JACOBIAN=0):
        assert_has_factors(mlp(), POINTWISE[name], points(count))
    assert not caplog.text


@pytest.mark.parametrize(
    "layer", ["conv2d", "conv2d, few places", "layer norm", "tied embedding", "cross-attention"]
)
def test_every_kind_of_layer_takes_points_that_are_joined(layer):
    with test_layers.as_if_large():
        assert_has_factors(test_layers.built(layer).eval(), POINTWISE["cat"], points(6))


@pytest.mark.parametrize(
    "residual",
    [
        lambda net, x: func.vmap(lambda p: jet_residual(net, p[None]))(x),
        lambda net, x: slope(lambda y: net[1:](y @ net[0].weight.T + net[0].bias), x),
    ],
)
def test_weights_that_torch_func_hides_take_vmap(residual):
    model, x = mlp(), points(20)
    g = gradient(residual(model, x).square().mean(), list(model.parameters()))
    optimizer = psqp.SQPGaussNewton(model.parameters(), None)
    optimizer.step(psqp.Residuals(model, residual, x))
    assert optimizer.info.route.startswith("residuals: layer factors; vmap for 0.weight")
    assert optimizer.info.stationarity == pytest.approx(g.norm().item(), 1e-10)


def test_owners_are_traced_among_more_points_than_two_digits_spell():
    model, x = mlp(2, 3, 1), points(48 * 48 + 5)
    g = gradient(shuffled(model, x).square().mean(), list(model.parameters()))
    optimizer = psqp.SQPGaussNewton(model.parameters(), None)
    optimizer.step(psqp.Residuals(model, shuffled, x))
    assert optimizer.info.route.startswith("residuals: layer factors\n")
    assert optimizer.info.stationarity == pytest.approx(g.norm().item(), 1e-10)


def test_joined_points_that_also_couple_are_caught():
    model, x = mlp(), points(6)
    residual = lambda net, x: (u := POINTWISE["cat"](net, x)) + 1e-6 * u.mean()
    constraints = psqp.PointConstraints(model, residual, x)
    (c, rows), before = linearize(constraints, list(model.parameters())), flat(model.parameters())
    optimizer = psqp.SQP(model.parameters(), constraints, 0.1)
    optimizer.step()
    assert "not pointwise" in optimizer.info.route
    torch.testing.assert_close(
        rows @ (flat(model.parameters()) - before), -0.1 * c, rtol=0, atol=1e-12
    )


FROZEN = {
    "values": lambda net: psqp.PointConstraints(net, value_residual, points(3)),
    "derivatives": lambda net: psqp.PointConstraints(net, jet_residual, points(3)),
    "a callable": lambda net: lambda: net(points(3)).mean(),
    "a bound": lambda net: psqp.Bounded(
        psqp.PointConstraints(net, value_residual, points(300)), -99
    ),
}


@pytest.mark.filterwarnings("ignore:.*zero gradient")
@pytest.mark.parametrize("name", FROZEN)
def test_a_constraint_on_frozen_weights_leaves_the_others_to_hold(name):
    trained, frozen = mlp(), mlp(seed=1).requires_grad_(False)
    own = psqp.PointConstraints(trained, value_residual, points(3))
    optimizer = psqp.SQP(
        [*trained.parameters(), *frozen.parameters()], [own, FROZEN[name](frozen)], 1.0
    )
    for _ in range(12):
        optimizer.step()
    assert own().abs().max() < 1e-12
    assert "frozen" in optimizer.info.route


@pytest.mark.parametrize("count", [5, 300])
@pytest.mark.parametrize("how", ["frozen", "left out", "indices"])
def test_a_term_on_weights_that_are_not_trained_is_a_constant(how, count):
    both = nn.ModuleList([mlp(2, 5, 1), nn.Embedding(count, 1) if how == "indices" else mlp()])
    both[1].requires_grad_(how == "left out")
    twin, x = copy.deepcopy(both), points(count)
    own = lambda net: psqp.Residuals(net, lambda net, x: jet_residual(net[0], x), x)
    other = psqp.Residuals(
        both, lambda net, x: net[1](x), torch.arange(count) if how == "indices" else x
    )
    expected = own(both)().square().mean() + other().square().mean()
    g = gradient(own(twin)().square().mean(), list(twin[0].parameters()))
    optimizer = psqp.SQPGaussNewton(both[0].parameters(), None)
    with with_sizes(KEPT_FACTOR_BYTES=-(10**9)):
        assert optimizer.step([own(both), other]).item() == pytest.approx(expected.item())
    assert optimizer.info.stationarity == pytest.approx(g.norm().item())
    assert own(both)().norm() < own(twin)().norm()
