"""Models and residuals that a fast route could get wrong, with the route that each should take."""

from typing import NamedTuple

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from tests.support import (
    assert_follows_reference,
    jet_residual,
    mlp,
    points,
    tutorial_residual,
    value_residual,
)


class Net(nn.Module):
    def __init__(self, middle, **extras):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.inner, self.last = nn.Linear(2, 12), nn.Linear(12, 12), nn.Linear(12, 1)
        self.middle = middle
        for name, make in extras.items():
            setattr(self, name, make())
        self.double()

    def forward(self, x):
        return self.last(self.middle(self, self.first(x).tanh()).tanh())


class NumpySine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.numpy() * ctx.saved_tensors[0].cos().detach().numpy())


def filled_in_place(net, h):
    out = torch.zeros(len(h), 12, dtype=h.dtype)
    out[:, :6] = h[:, :6] * net.scale
    return net.inner(out)


def scale():
    return nn.Parameter(torch.tensor(0.8))


def complex_weights():
    return nn.Parameter(torch.randn(12, dtype=torch.complex128))


def tied():
    model = mlp(2, 12, 12, 12, 1)
    model[4].weight = model[2].weight
    return model


def frozen():
    model = mlp()
    model[0].weight.requires_grad_(False)
    model[2].bias.requires_grad_(False)
    return model


def hooked():
    model = mlp()
    model[2].register_forward_hook(lambda module, args, output: output * module.weight.sum())
    return model


def normed():
    model = mlp()
    nn.utils.parametrizations.weight_norm(model[2])
    return model


def two_values(net, x):
    u, u_x = psqp.derivatives(net, x, [0])
    return torch.cat([u - 0.3, u_x * u], 1)


def elementwise(net, x):
    u, u_x, u_xx = psqp.derivatives(net, x, [0, (0, 0)])
    return u * u_x - u_xx * x.sin() + u


class Case(NamedTuple):
    model: object
    residual: object = value_residual
    fast: bool = True
    count: int = 5


CASES = {
    "values": Case(mlp),
    "tutorial": Case(mlp, tutorial_residual),
    "jets": Case(mlp, jet_residual),
    "elementwise jets": Case(mlp, elementwise),
    "jets and values": Case(mlp, lambda net, x: elementwise(net, x) * net(x)),
    "one point": Case(mlp, jet_residual, count=1),
    "two values a point": Case(mlp, two_values),
    "two outputs": Case(lambda: mlp(2, 12, 12, 2)),
    "two calls": Case(mlp, lambda net, x: net(x) - net(x + 1) + jet_residual(net, 2 * x)[:, None]),
    "nested calls": Case(mlp, lambda net, x: jet_residual(net, x * net(x))),
    "autograd on jets": Case(
        mlp, lambda net, x: tutorial_residual(lambda y: psqp.derivatives(net, y, [0])[1], x)
    ),
    "points with a time axis": Case(mlp, lambda net, x: net(torch.stack([x, 2 * x], 1)).sum(1)),
    "weight in the residual": Case(mlp, lambda net, x: net(x) + net[2].weight.square().mean()),
    "weight beside jets": Case(mlp, lambda net, x: jet_residual(net, x) * net[4].bias),
    "tied weights": Case(tied, tutorial_residual),
    "tied weights in jets": Case(tied, jet_residual),
    "frozen": Case(frozen, jet_residual),
    "hook": Case(hooked),
    "weight norm": Case(normed, jet_residual),
    "in place": Case(lambda: mlp(activation=lambda: nn.SiLU(inplace=True))),
    "layer norm": Case(
        lambda: Net(lambda net, h: net.norm(h), norm=lambda: nn.LayerNorm(12)), tutorial_residual
    ),
    "coefficient": Case(
        lambda: Net(lambda net, h: net.inner(h) * net.scale, scale=scale), jet_residual
    ),
    "filled in place": Case(lambda: Net(filled_in_place, scale=scale)),
    "complex": Case(
        lambda: Net(lambda net, h: torch.addcmul(h + 0j, h * net.z, net.z).imag, z=complex_weights)
    ),
    "recurrent": Case(
        lambda: Net(
            lambda net, h: net.rnn(h.view(-1, 3, 4))[0][:, -1],
            rnn=lambda: nn.LSTM(4, 12, batch_first=True),
        )
    ),
    "custom function": Case(
        lambda: Net(lambda net, h: NumpySine.apply(h * net.scale), scale=scale)
    ),
    "checkpointed": Case(lambda: Net(lambda net, h: checkpoint(net.inner, h, use_reentrant=False))),
    "no linear layer": Case(
        lambda: nn.Sequential(
            nn.Unflatten(1, (2, 1)), nn.Conv1d(2, 9, 1), nn.Tanh(), nn.Conv1d(9, 1, 1), nn.Flatten()
        ).double(),
        tutorial_residual,
    ),
    "joined jets": Case(
        mlp, lambda net, x: jet_residual(net, x.repeat(3, 1).sin()).view(3, -1).sum(0)
    ),
    "vjp": Case(mlp, lambda net, x: torch.func.vjp(net, x)[1](torch.ones_like(x[:, :1]))[0][:, 0]),
    "mean over the points": Case(mlp, lambda net, x: net(x) - 0.5 * net(x).mean(), False),
    "mean inside the model": Case(
        mlp, lambda net, x: net[2:](net[:2](x) + net[:2](x).mean(0)), False
    ),
    "jets of neighbours": Case(mlp, lambda net, x: elementwise(net, x).cumsum(0), False),
    "neighbours": Case(mlp, lambda net, x: (u := net(x)) - 0.5 * u.roll(1, 0), False),
    "fewer rows than points": Case(mlp, lambda net, x: net(x).diff(dim=0) - 0.1, False),
    "one row for all points": Case(mlp, lambda net, x: net(x).mean() - 1, False),
    "stacked calls": Case(mlp, lambda net, x: torch.sub(*net(torch.cat([x, x + 1])).chunk(2))),
    # No gradient passes between these points, but it matters how they are divided.
    "mean of the inputs": Case(mlp, lambda net, x: net(x - x.detach().mean(0)) - 1, None),
    "neighbours by another call": Case(mlp, lambda net, x: net(x) - 0.5 * net(x).roll(1, 0), None),
    "reversed": Case(mlp, lambda net, x: jet_residual(net, x.flip(0)), None),
    "targets held outside": Case(mlp, lambda net, x: net(x) - points(5, 1, seed=7), None),
}


def check(case):
    """Assert that the step is the reference's. Returns whether it took a fast route."""
    x = points(case.count)
    optimizer = assert_follows_reference(
        case.model(),
        lambda model: psqp.PointConstraints(model, case.residual, x),
        plain=lambda model: lambda: case.residual(model, x.clone().requires_grad_()),
    )
    return not optimizer.info.route.startswith("a backward pass for each row, because")
