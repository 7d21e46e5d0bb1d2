"""What a capture leaves out: layers inside `derivatives`, and the test of a row-wise graph."""

import copy
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from psqp_dist.jacobian import factors
from psqp_dist.jacobian.capture import handlers
from tests.reference import Reference, linearize
from tests.support import (
    assert_same_weights,
    fit_loss,
    jet_residual,
    mlp,
    points,
    take_steps,
    verified,
)

# As many points as each axis has entries, so that no shape tells an operation along them.
SIDE = 4


def written(index, view=lambda target: target):
    def operation(u):
        target = torch.zeros_like(u)
        view(target)[index] = u
        return target

    return operation


def hooked(u):
    u.register_hook(lambda grad: grad.flip(0))
    return u


ROWWISE = {
    "elementwise": lambda u: u.sin() * u / 2 - (1 - u).square(),
    "columns": lambda u: torch.cat([u[:, 1:], u[:, :1]], 1),
    "a selection": lambda u: torch.stack([u[:, 1, 0], u[:, 0, 2]], 1),
    "means": lambda u: u.mean((1, 2)) + u.sum(2).sum(1),
    "a transposition": lambda u: u.transpose(1, 2) * u.permute(0, 2, 1) * u.mT,
    "a spectrum": lambda u: torch.fft.irfft2(torch.fft.fftshift(torch.fft.rfft2(u), -2)),
    "an assignment": written((slice(None), slice(0, SIDE))),
}
COUPLED = {
    "fewer axes": lambda u: u + u[:, 0],
    "a selection": lambda u: u[1],
    "a selection from the end": lambda u: u.select(-3, 1),
    "a stack": lambda u: torch.stack(u.unbind(1)),
    "a stack from the end": lambda u: torch.stack(u.unbind(1), -3),
    "a mean": lambda u: u.mean(0),
    "a mean from the end": lambda u: u.mean(-3),
    "a sum of all": lambda u: u * u.sum(),
    "a transposition": lambda u: u.transpose(0, 2),
    "a permutation": lambda u: u.permute(1, 0, 2),
    "a permutation from the end": lambda u: u.permute(-1, -2, -3),
    "a roll": lambda u: u.roll(1, 0),
    "a flat roll": lambda u: u.roll(1),
    "a spectrum": lambda u: torch.fft.irfftn(torch.fft.rfftn(u).square()),
    "slices": lambda u: torch.cat([u[1:], u[:1]]),
    "a view": lambda u: u.view(2, -1).roll(1, 1).view_as(u),
    "an assignment to a view": written(slice(None), lambda target: target.transpose(0, 1)),
    "an assignment by numbers": written(torch.tensor([1, 0, 3, 2])),
    "a hook": hooked,
}


def shown(operation):
    """Whether the first graph went untested. J must be the reference's either way."""
    model = mlp(2, 5, SIDE * SIDE)
    constraints = psqp.PointConstraints(
        model, lambda net, x: operation(net(x).view(SIDE, SIDE, SIDE)), points(SIDE)
    )
    verdicts = []

    def noted(*args, keeps_rows_apart=factors.keeps_rows_apart):
        verdicts.append(keeps_rows_apart(*args))
        return verdicts[-1]

    with mock.patch.object(factors, "keeps_rows_apart", noted):
        rows = verified(constraints, list(model.parameters()))
    _, expected = linearize(constraints, list(model.parameters()))
    torch.testing.assert_close(rows.jacobian.dense(), expected, rtol=1e-10, atol=1e-13)
    return verdicts[0]


@pytest.mark.parametrize("name", ROWWISE)
def test_a_rowwise_graph_needs_no_test(name):
    assert shown(ROWWISE[name])


@pytest.mark.parametrize("name", COUPLED)
def test_an_operation_along_the_points_is_tested(name):
    assert not shown(COUPLED[name])


def test_a_weight_that_is_made_from_the_points_is_tested():
    model = mlp(2, SIDE, SIDE)

    def residual(net, x):
        return nn.functional.linear(net(x), net(x), net[0].bias)

    constraints = psqp.PointConstraints(model, residual, points(SIDE))
    rows = verified(constraints, list(model.parameters()))
    assert "not pointwise" in rows.route()


def test_layers_inside_derivatives_are_not_captured():
    model = mlp(2, 5, 1)
    constraints = psqp.PointConstraints(model, jet_residual, points(3))
    with mock.patch.object(handlers, "product", wraps=handlers.product) as product:
        assert verified(constraints, list(model.parameters())).route() == "layer factors"
    assert not product.called


def with_no_rule(net):
    net[1].forward = lambda x: x.logcumsumexp(1)


def with_a_leak(net):
    net[1].register_forward_hook(lambda layer, x, hidden: setattr(net, "extra", hidden[:, :1]))


def with_checkpoints(net):
    forward = net.forward
    net.forward = lambda x: checkpoint(forward, x, use_reentrant=False)
    net.extra = None


def with_extra(net, x):
    u, u_x = psqp.derivatives(net, x, [0])
    extra = getattr(net, "extra", 0.0)
    return u + u_x + (net(x) if extra is None else extra)


@pytest.mark.parametrize("edit", [with_no_rule, with_a_leak, with_checkpoints])
def test_a_model_that_is_edited_between_steps_keeps_its_factors(edit):
    model, x = mlp(2, 5, 1), points(3)
    twin = copy.deepcopy(model)
    optimizer = psqp.SQP(model.parameters(), psqp.PointConstraints(model, with_extra, x), 0.1)
    reference = Reference("sqp", twin.parameters(), lambda: with_extra(twin, x), 0.1)
    for step in range(4):
        if step == 2:
            edit(model)
            edit(twin)
        take_steps(model, optimizer, 1, x)
        reference.step(fit_loss(twin, x))
    assert_same_weights(model, twin, 1e-11)
    assert optimizer.info.route.startswith("layer factors")
    assert "vmap" not in optimizer.info.route
