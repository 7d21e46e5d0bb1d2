"""A step with a bound at many points, and the running mean of a noisy bound. Needs Linux."""

import re
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import torch

import psqp_dist as psqp
from benchmarks.peer_methods import descent
from benchmarks.processes import ranks
from benchmarks.scaling import megabytes
from benchmarks.timing import ratios, row, spread, time_steps
from examples import fairness_bands, obstacle
from psqp_dist.step.constraint_rows import ConstraintRows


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
    working = re.search(r"(\d+) rows of", optimizer.info.route)[1]
    return f"{count:,}", working, spread(steps), spread(ratios(steps, passes)), added


def noisy_bands(seed, averages, steps=3000):
    """The fairness example's error rate, and the slack that its four binding bands leave unused."""
    torch.manual_seed(seed)
    model, data = fairness_bands.network(), fairness_bands.draw(200_000)
    band = fairness_bands.BAND
    fair = psqp.Bounded(lambda: fairness_bands.gaps(model(features), member), -band, band)
    optimizer = psqp.SQPAdam(model.parameters(), fair, lr=1e-2, rho=0.02, normal_step="full")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    exact = mock.patch.object(ConstraintRows, "estimated", return_value=None)
    with nullcontext() if averages else exact:
        for _ in range(steps):
            features, labels, member = fairness_bands.batch_of(data)
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(model(features), labels).backward()
            optimizer.step()
            schedule.step()
    features, labels, member = fairness_bands.draw(400_000)
    gaps = fairness_bands.gaps(model(features), member).abs().topk(4).values
    errors = 1 - fairness_bands.accuracy(model(features), labels)
    return 100 * errors.item(), (band - gaps).abs().mean().item()


def main(seconds):
    row("points", "working set", "ms", "over a forward pass", "MB that the steps add")
    for count in (10**4, 10**5, 10**6):
        with ranks(1) as call:
            row(*call(measure, count, seconds)[0])
    print()
    row("bands from mini-batches", "errors, %", "distance from the bands")
    for name, averages in [("with the running mean", True), ("without", False)]:
        errors, distances = zip(*(noisy_bands(seed, averages) for seed in range(3)), strict=True)
        row(name, spread(errors), spread(distances))
