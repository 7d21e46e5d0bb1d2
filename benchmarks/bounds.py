"""A step with a bound at many points, beside one forward pass over them. Needs Linux."""

from pathlib import Path

import torch

import psqp_dist as psqp
from benchmarks.peer_methods import descent
from benchmarks.processes import ranks
from benchmarks.scaling import megabytes
from benchmarks.timing import ratios, row, spread, time_steps
from examples import obstacle


def measure(count, seconds):
    torch.manual_seed(0)
    model, points = obstacle.Membrane(), obstacle.disk(count)
    above = psqp.Bounded(psqp.PointConstraints(model, obstacle.clearance, points), lower=0.0)
    optimizer = psqp.SQPAdam(model.parameters(), above, normal_step="full")
    step = descent(optimizer, lambda: obstacle.loss(model))

    @torch.no_grad()
    def forward():
        for some in points.split(4096):
            obstacle.clearance(model, some)

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    for _ in range(20):
        step()
    steps, passes = time_steps([step, forward], seconds, rounds=5)
    added = round(megabytes("VmHWM") - before)
    working = len(optimizer.info._limits.rows)
    return f"{count:,}", working, spread(steps), spread(ratios(steps, passes)), added


def main(seconds):
    row("points", "working rows", "ms", "over a forward pass", "MB that the steps add")
    for count in (10**4, 10**5, 10**6):
        with ranks(1) as call:
            row(*call(measure, count, seconds)[0])
