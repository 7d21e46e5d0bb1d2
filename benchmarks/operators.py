"""A whole `SQPAdam` step on neuraloperator's FNO, over plain Adam's. It needs the `darcy` extra."""

import torch
from neuralop.models import FNO

import psqp_dist as psqp
from benchmarks.timing import ratios, row, spread, time_steps

BATCH = 16


def fields(count):
    return torch.rand(count, 1, 32, 32)


def boundary_values(net, x):
    return net(x)[:, 0, 0, ::4]


def mean(net, x):
    return net(x).mean((1, 2, 3))


def whole_step(residual=None, count=0):
    torch.manual_seed(0)
    net = FNO((12, 12), 1, 1, hidden_channels=24)
    x, y = fields(BATCH), fields(BATCH)
    if residual:
        constraints = psqp.PointConstraints(net, residual, fields(count))
        optimizer = psqp.SQPAdam(net.parameters(), constraints)
    else:
        optimizer = torch.optim.Adam(net.parameters())

    def step():
        optimizer.zero_grad()
        (net(x) - y).square().mean().backward()
        optimizer.step()

    return step


def main(seconds):
    cases = {
        "none, by plain Adam": whole_step(),
        "8 boundary values on each of 8 fields": whole_step(boundary_values, 8),
        "the means of 32 fields": whole_step(mean, 32),
    }
    times = time_steps(list(cases.values()), 3 * seconds)
    row("constraints", "ms", "over plain Adam")
    for name, own in zip(cases, times, strict=True):
        row(name, spread(own), spread(ratios(own, times[0])))
