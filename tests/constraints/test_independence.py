import pytest
import torch
from torch.nn import functional

import psqp_dist as psqp
from psqp_dist.constraints.independence import is_proved
from tests.support import mlp, points


def computed_weights(net, x, u, u_x):
    weight = u * x  # row j of it belongs to point j, and reaches every point
    return psqp.derivatives(lambda y: functional.linear(y, weight), x, [])[0]


PROVED = {
    "a value": lambda net, x, u, u_x: u,
    "arithmetic": lambda net, x, u, u_x: torch.addcmul(1 - u, u, u_x) / 3 + (-u_x).exp() ** 2,
    "the points": lambda net, x, u, u_x: u * x.sin(),
    "a coefficient": lambda net, x, u, u_x: u * net[4].bias,
    "nested": lambda net, x, u, u_x: psqp.derivatives(net, x * u, [0])[1],
}
UNPROVED = {
    "a mean": lambda net, x, u, u_x: u - u_x.mean(),
    "a transpose": lambda net, x, u, u_x: u * u_x.T,
    "a column against a vector": lambda net, x, u, u_x: u * u_x[:, 0],
    "one row": lambda net, x, u, u_x: u * u_x[:1],
    "nested and rolled": lambda net, x, u, u_x: psqp.derivatives(net, x * u.roll(1), [0])[1],
    "written in place": lambda net, x, u, u_x: (u[1:].add_(u_x[:-1]), u)[1],
    "computed weights": computed_weights,
}


@pytest.mark.parametrize("name", PROVED | UNPROVED)
def test_only_elementwise_graphs_are_proved(name):
    net, x = mlp(), points(4).requires_grad_()
    values = (PROVED | UNPROVED)[name](net, x, *psqp.derivatives(net, x, [0]))
    assert is_proved(values) == (name in PROVED)
    (slopes,) = torch.autograd.grad(values[2].sum(), x)
    assert bool(slopes[[0, 1, 3]].any()) == (name in UNPROVED)
