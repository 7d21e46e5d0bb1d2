"""Scenarios about a GPU's own kernels and threads. Each takes the device."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from psqp_dist.runtime.deployment import deployed
from psqp_dist.training.learning.terms import Source
from tests.reference import flat, gradient, linearize
from tests.support import assert_same_weights, mlp, points


class Adapted(nn.Module):
    """Frozen attention in bfloat16, with a trained low-rank adapter in float32."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.frozen = nn.Linear(8, 24).bfloat16().requires_grad_(False)
        self.down, self.up, self.head = nn.Linear(8, 2), nn.Linear(2, 24), nn.Linear(8, 1)

    def forward(self, x):
        tokens = x.view(len(x), 1, -1, 8)
        mixed = self.frozen(tokens.bfloat16()) + self.up(self.down(tokens)).bfloat16()
        return self.head(F.scaled_dot_product_attention(*mixed.chunk(3, -1)).float()).mean((1, 2))


def unordered_attention(device):
    model, x = Adapted().to(device), points(6, 32).float().to(device)
    params = [param for param in model.parameters() if param.requires_grad]
    constraints = psqp.PointConstraints(model, lambda net, x: net(x) - 1, x)
    optimizer = psqp.SQP(params, constraints, 1e-2)
    with warnings.catch_warnings(action="ignore"):  # of the rounding of c
        for _ in range(3):
            (c, rows), before = linearize(constraints, params), flat(params)
            optimizer.step()
            assert optimizer.info.route.startswith("layer factors")
            change = rows @ (flat(params) - before)
            assert (change + 1e-2 * c).norm() < 0.05 * change.norm()


class LastState(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = nn.GRU(1, 3, batch_first=True).double()

    def forward(self, x):
        return self.rnn(x.unsqueeze(2))[0][:, -1, :1].tanh()


class Recurrent(nn.Module):
    def __init__(self, how):
        super().__init__()
        torch.manual_seed(0)
        self.last = torch.jit.script(LastState()) if how == "scripted" else LastState()
        self.checkpoints = how == "checkpointed"

    def forward(self, x):
        return checkpoint(self.last, x, use_reentrant=False) if self.checkpoints else self.last(x)


def slope_by_autograd(net, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(net(x).sum(), x, create_graph=True)[0][:, :1]


def slope_by_derivatives(net, x):
    return psqp.derivatives(net, x, [0])[1]


def recurrent_derivatives(device, how):
    """In the user's own loop, in a trainer's term, and as that is measured."""
    model, twin, x = Recurrent(how).to(device), Recurrent("plain"), points(4)
    expected = slope_by_autograd(twin, x)
    expected_gradient = gradient(expected.square().sum(), list(twin.parameters()))

    def term():
        source = Source(psqp.Term(slope_by_autograd, x), "slope", model)
        return source.values(model, source.points(None, 0))

    def measured():
        with deployed([model], device):
            return term()

    for run in (lambda: slope_by_derivatives(model, x.to(device)), term, measured):
        if how == "checkpointed" and run is term:
            continue  # whose own backward pass runs the layer again, out of our sight
        found = run()
        assert torch.backends.cudnn.enabled
        torch.testing.assert_close(found.cpu(), expected)
        if how != "checkpointed":
            found_gradient = gradient(found.square().sum(), list(model.parameters()))
            torch.testing.assert_close(found_gradient.cpu(), expected_gradient)


def recurrent_constraints(device, how):
    models = Recurrent(how).to(device), Recurrent("plain")
    for model in models:
        constraints = psqp.PointConstraints(model, slope_by_autograd, points(2))
        psqp.SQP(model.parameters(), constraints, 0.1).step()
    assert torch.backends.cudnn.enabled
    assert_same_weights(*models, 1e-9)


def a_term_without_derivatives_keeps_cudnn(device):
    model = Recurrent("plain").to(device)
    source = Source(psqp.Term(lambda net, x: net(x), points(4)), "values", model)
    values = source.values(model, source.points(None, 0))
    (slope,) = torch.autograd.grad(values.sum(), model.last.rnn.bias_ih_l0, create_graph=True)
    with pytest.raises(NotImplementedError, match="CuDNN"):
        slope.cpu().sum().backward()


def a_callable_with_autograd_grad_reuses_nothing(device):
    def train(model):
        x = points(3).to(next(model.parameters()).device)
        leaf = torch.ones((), requires_grad=True)
        for _ in range(2000):  # this thread's numbers run ahead of those of autograd's
            leaf.neg()
        optimizer = psqp.SQP(model.parameters(), lambda: slope_by_autograd(model, x) - 1, 0.1)
        optimizer.step()
        routes.append(optimizer.info.route)

    models, routes = (mlp().to(device), mlp()), []
    for model in models:
        train(model)
    assert routes[0] == routes[1]
    assert "reuses" not in routes[0]
    assert_same_weights(*models, 1e-9)
    assert torch.autograd.is_multithreading_enabled()
