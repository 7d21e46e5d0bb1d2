"""A step whose cost is the host's: 4 × 12, 16 points, the Burgers residual and m = 6."""

import time

import torch

import psqp_dist as psqp
from benchmarks.baselines import nested_autograd
from benchmarks.ceiling import network
from benchmarks.models import burgers
from benchmarks.timing import ratios, row, spread, time_steps


def whole_step(derivatives, make, compiles=False):
    """The step, and the seconds that it took to make the optimizer and take the first."""
    net, x, residual = network(12, 4, torch.float32), torch.rand(16, 2), burgers(derivatives)
    began = time.perf_counter()
    optimizer = make(net)

    def loss():
        return residual(net, x).square().mean()

    update = optimizer.step
    if compiles:
        loss, update = (torch.compile(own, fullgraph=True) for own in (loss, update))

    def step():
        optimizer.zero_grad()
        loss().backward()
        update()

    step()
    return step, time.perf_counter() - began


def ours(**options):
    def make(net):
        constraints = psqp.PointConstraints(net, burgers(psqp.derivatives), torch.rand(6, 2))
        return psqp.SQPAdam(net.parameters(), constraints, **options)

    return make


def main(seconds):
    cases = {
        "plain Adam": whole_step(nested_autograd, lambda net: torch.optim.Adam(net.parameters())),
        "by default": whole_step(psqp.derivatives, ours()),
        "capturable": whole_step(psqp.derivatives, ours(capturable=True)),
        "the same, full step": whole_step(
            psqp.derivatives, ours(capturable=True, normal_step="full")
        ),
        "capturable, all compiled": whole_step(psqp.derivatives, ours(capturable=True), True),
    }
    times = time_steps([step for step, _ in cases.values()], seconds)
    row("step", "ms", "over plain Adam", "s to the end of the first")
    for (name, (_, start)), own in zip(cases.items(), times, strict=True):
        row(name, spread(own), spread(ratios(own, times[0])), f"{start:.2g}")
