"""A Gauss–Newton step: its time over its dense linear algebra alone, its memory, and two ranks."""

import functools
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks.processes import ranks
from benchmarks.scaling import megabytes
from benchmarks.timing import ratios, row, spread
from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.optimizers.gauss_newton import systems
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner

_EVEN = {"problem.candidates": 1, "problem.depth": 4}
# The overrides of precise/shock, and the steps before and during the measurement.
CASES = {
    "the recipe": ({}, 12, 8),
    "many rows": (_EVEN | {"problem.width": 21, "problem.fresh_points": 99_700}, 0, 3),
    "many weights": (_EVEN | {"problem.width": 181, "problem.fresh_points": 1700}, 0, 3),
}


def measure(settings, before, count):
    learner, algebra = Learner(load_config("precise/shock", settings), torch.device("cpu")), []

    def timed(function):
        def call(*args, **kwargs):
            start = time.perf_counter()
            result = function(*args, **kwargs)
            algebra[-1] += time.perf_counter() - start
            return result

        return call

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    resident, steps = megabytes("VmRSS"), []
    with (
        mock.patch.object(systems, "add_lower", timed(systems.add_lower)),
        mock.patch.object(Jacobian, "gram", timed(Jacobian.gram)),
        mock.patch("torch.linalg.cholesky_ex", timed(torch.linalg.cholesky_ex)),
    ):
        for _ in range(before + count):
            algebra.append(0.0)
            learner.backward()
            start = time.perf_counter()
            learner.update()
            steps.append(time.perf_counter() - start)
    n, options = sum(p.numel() for p in learner.model.parameters()), learner.config.problem
    rows = options.fresh_points + options.edge_points
    return (
        *(f"{size:,}" for size in (n, rows)),
        spread(steps[before:]),
        spread(ratios(steps[before:], algebra[before:])),
        f"{megabytes('VmHWM') - resident:,.0f}",
        f"{8e-6 * n * rows:,.0f}",
    )


@functools.cache
def _shock():
    return Learner(load_config("precise/shock"), torch.device("cpu"))


def time_shock(count):
    learner, start = _shock(), time.perf_counter()
    for _ in range(count):
        learner.backward()
        learner.update()
    return (time.perf_counter() - start) / count


def main(seconds):
    row("case", "n", "rows", "s", "over Gram and Cholesky", "MB added", "MB of a dense A")
    for name, case in CASES.items():
        with ranks(1) as call:
            row(name, *call(measure, *case)[0])
    print()
    with ranks(1) as one, ranks(2) as two:
        rounds = [[max(call(time_shock, 4)) for call in (one, two)] for _ in range(7)]
    alone, shared = np.transpose(rounds[2:])
    row("precise/shock", "one rank, s", "two ranks, s", "ratio")
    row("a step and its draws", spread(alone), spread(shared), spread(alone / shared))
