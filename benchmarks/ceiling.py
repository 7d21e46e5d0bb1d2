"""Two ranks against the ceiling: two processes with half the points each, and an all-reduce a step.

That is what DDP would reach on this machine. The three ways take turns in the same two processes.
"""

import time

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp
from benchmarks.models import burgers
from benchmarks.processes import ranks
from benchmarks.timing import row, spread

_residual = burgers(psqp.derivatives)


def network(width, depth, dtype):
    torch.manual_seed(0)
    layers = [nn.Linear(2, width), nn.Tanh()]
    for _ in range(depth - 1):
        layers += [nn.Linear(width, width), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(width, 1)).to(dtype)


def edge_error(net, x):
    """Of the shock: u = −sin πx at t = 0, which is 0 at both walls."""
    return net(x) + (torch.pi * x[:, :1]).sin()


def on_edge(s):
    """From [0, 1]: down one wall, along t = 0, and up the other."""
    x = (4 * s - 2).clamp(-1, 1)
    return torch.stack([x, (4 * s - 2 - x).abs()], 1)


def pinned(net):
    return psqp.PointConstraints(net, edge_error, on_edge(torch.linspace(0.05, 0.95, 10)))


def drawn(count, dtype):
    return torch.rand(count, 2, dtype=dtype) * torch.tensor([2, 1]) - torch.tensor([1, 0])


def adam(points, group):
    net = network(64, 3, torch.float32)
    optimizer = psqp.SQPAdam(net.parameters(), pinned(net), process_group=group)

    def step():
        optimizer.zero_grad()
        _residual(net, drawn(points, torch.float32)).square().mean().backward()
        optimizer.step()

    return net, step


def gauss_newton(points, group, width=18, depth=6):
    net = network(width, depth, torch.float64)
    optimizer = psqp.SQPGaussNewton(net.parameters(), pinned(net), process_group=group)
    edge = points // 20

    def step():
        inside = psqp.Residuals(net, _residual, drawn(points - edge, torch.float64))
        optimizer.step([inside, psqp.Residuals(net, edge_error, on_edge(torch.rand(edge)), 10.0)])

    return net, step


# The points of all the ranks, and the steps in a round.
CASES = {
    "SQPAdam on 3 × 64, 8,192 points": (adam, 8192, 20),
    "Gauss–Newton, 1,783 weights and 5,000 rows": (gauss_newton, 5000, 2),
}


def race(name, rounds):
    """For each round, the seconds of a step: of one process, of the ceiling, and of two ranks."""
    build, points, steps = CASES[name]
    alone, _ = dist.new_subgroups(1)
    _, single = build(points, alone)
    net, half = build(points // 2, alone)
    _, shared = build(points // 2, None)
    torch.manual_seed(dist.get_rank())
    message = nn.utils.parameters_to_vector(net.parameters()).detach().zero_()

    def ceiling():
        half()
        dist.all_reduce(message)

    def timed(step):
        dist.barrier()
        began = time.perf_counter()
        for _ in range(steps):
            step()
        return (time.perf_counter() - began) / steps

    ways = (lambda: dist.get_rank() or single()), ceiling, shared
    return [[timed(way) for way in ways] for _ in range(rounds)][rounds // 4 :]


def main(seconds):
    row("step", "one process, ms", "two ranks, ms", "over one process", "over the ceiling")
    for name in CASES:
        with ranks(2) as call:
            one, ceiling, two = np.transpose(call(race, name, round(6 * seconds))[0])
        row(name, *map(spread, (1e3 * one, 1e3 * two, one / two, ceiling / two)))
