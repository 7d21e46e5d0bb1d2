"""Other networks, orders and conditions: the Burgers residual at 4,096 points, in float32."""

import statistics

import torch

import psqp_dist as psqp
from benchmarks.architectures import COMMON, OTHERS, columns, mlp
from benchmarks.baselines import nested_autograd
from benchmarks.timing import ratios, row, spread, time_steps

POINTS = 4096


def burgers(derivatives):
    def residual(net, x):
        u, u_x, u_t, u_xx = derivatives(net, x, [0, 1, (0, 0)])
        return u_t + u * u_x - 0.01 * u_xx

    return residual


def training(build, residual, inputs=2, optimizer=None):
    """The objective and its gradient, and then the step of `optimizer(net)` if there is one."""
    torch.manual_seed(0)
    net, x = build(), torch.rand(POINTS, inputs)
    params, optimizer = list(net.parameters()), optimizer and optimizer(net)

    def step():
        net.zero_grad()
        residual(net, x).square().mean().backward(inputs=params)
        if optimizer:
            optimizer.step()

    return step


def constrained(kind, m, inputs=2, parts=1):
    def optimizer(net):
        points = torch.rand(m, inputs).chunk(parts)
        conditions = [psqp.PointConstraints(net, burgers(psqp.derivatives), x) for x in points]
        return kind(net.parameters(), conditions, 1e-4)

    return optimizer


def adam(net):
    return torch.optim.Adam(net.parameters(), 1e-4)


def architectures(networks, seconds):
    medians = []
    for name, build in networks.items():
        inputs, plain, ours = columns(name), burgers(nested_autograd), burgers(psqp.derivatives)
        steps = [
            training(build, plain, inputs),
            training(build, ours, inputs),
            training(build, plain, inputs, adam),
            training(build, ours, inputs, constrained(psqp.SQPAdam, 50, inputs)),
        ]
        times = time_steps(steps, seconds)
        found = [ratios(times[1], times[0]), ratios(times[3], times[2])]
        medians.append(list(map(statistics.median, found)))
        row(name, f"{statistics.median(times[2]):.0f}", *map(spread, found))
    for word, summary in [("median", statistics.median), ("worst", max)]:
        row(f"**{word}**", "", *(f"{summary(column):.2f}" for column in zip(*medians, strict=True)))


def higher_orders(seconds):
    row("derivative", "nested autograd, ms", "ratio")
    for name, order in [("u_xxx", (0,) * 3), ("u_xxxx", (0,) * 4), ("u_xxtt", (0, 0, 1, 1))]:
        steps = [
            training(mlp, lambda net, x, find=find, order=order: find(net, x, [order])[1])
            for find in (nested_autograd, psqp.derivatives)
        ]
        theirs, ours = time_steps(steps, seconds)
        row(name, f"{statistics.median(theirs):.0f}", spread(ratios(ours, theirs)))


def many_constraints(seconds):
    row("m = 500", "ms", "over SQPAdam with one condition")
    cases = {
        "SQPAdam": constrained(psqp.SQPAdam, 500),
        "SQPAdam, a list of four conditions": constrained(psqp.SQPAdam, 500, parts=4),
        "SQPSoap": constrained(psqp.SQPSoap, 500),
    }
    steps = [training(mlp, burgers(psqp.derivatives), 2, case) for case in cases.values()]
    times = time_steps(steps, 2 * seconds)
    for name, own in zip(cases, times, strict=True):
        row(name, f"{statistics.median(own):.0f}", spread(ratios(own, times[0])))


def main(seconds):
    for networks in (COMMON, OTHERS):
        row("network", "plain step, ms", "objective and gradient", "SQPAdam step, m = 50")
        architectures(networks, seconds / 2)
        print()
    higher_orders(seconds / 2)
    print()
    many_constraints(seconds / 2)
