"""Small problems with whole boundaries, for the tests of Gauss–Newton's conditions and units."""

import math

import torch

import psqp_dist as psqp
from tests.support import mlp


def line(start, stop, count):
    return torch.linspace(start, stop, count, dtype=torch.float64)[:, None]


def uniform(count, seed, columns=2):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(count, columns, dtype=torch.float64, generator=generator)


def square_edge(count, shift=0.0):
    s = 4 * (torch.arange(count, dtype=torch.float64) + shift) / count
    return torch.stack(
        [s.clamp(0, 1) - (s - 2).clamp(0, 1), (s - 1).clamp(0, 1) - (s - 3).relu()], 1
    )


def solution(x):
    return (math.pi * x[:, :1]).sin() * (2 * x[:, 1:]).cos() + x[:, :1] * x[:, 1:]


def error(net, x):
    return net(x) - solution(x)


def poisson(net, x):
    _, u_xx, u_yy = psqp.derivatives(net, x, [(0, 0), (1, 1)])
    return u_xx + u_yy + (math.pi**2 + 4) * (solution(x) - x[:, :1] * x[:, 1:])


def network(width=10, seed=0, outputs=1, **options):
    return mlp(2, width, width, outputs, seed=seed, **options)


@torch.no_grad()
def greatest_error(net, x=None):
    x = uniform(1000, 999) if x is None else x
    return float(error(net, x.to(next(net.parameters()))).abs().max())


def advance(net, optimizer, steps, count=200, first=0):
    for step in range(first, first + steps):
        optimizer.step(psqp.Residuals(net, poisson, uniform(count, step)))
