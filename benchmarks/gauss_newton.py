"""A Gauss–Newton step: its time over a bare dsyrk and dpotrf, and its memory."""

import time
from pathlib import Path

import numpy as np
import torch
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf

from benchmarks.processes import ranks
from benchmarks.scaling import megabytes
from benchmarks.timing import ratios, row, spread
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner

_BLOCK = 6000  # columns of a dense A that are in memory at once
_EVEN = {"problem.candidates": 1, "problem.depth": 4}
# The overrides of precise/shock, and the steps before and during the measurement.
CASES = {
    "the recipe": ({}, 12, 24),
    "many rows": (_EVEN | {"problem.width": 21, "problem.fresh_points": 99_700}, 2, 3),
    "many weights": (_EVEN | {"problem.width": 181, "problem.fresh_points": 1700}, 2, 3),
}


def measure(settings, before, count):
    learner = Learner(load_config("precise/shock", settings), torch.device("cpu"))
    n, options = sum(p.numel() for p in learner.model.parameters()), learner.config.problem
    rows = options.fresh_points + options.edge_points

    def step():
        learner.backward()
        start = time.perf_counter()
        learner.update()
        return time.perf_counter() - start

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    resident = megabytes("VmRSS")
    for _ in range(before):
        step()
    added = megabytes("VmHWM") - resident
    bare = bare_algebra(min(n, rows), max(n, rows))
    steps, algebra = np.transpose([(step(), bare()) for _ in range(count)])
    return (
        *(f"{size:,}" for size in (n, rows)),
        spread(steps),
        spread(ratios(steps, algebra)),
        f"{added:,.0f}",
        f"{8e-6 * n * rows:,.0f}",
    )


def bare_algebra(side, depth):
    """A function that times the Gram matrix of a dense A and its factorization, by SciPy's BLAS."""
    blocks = -(-depth // _BLOCK)
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((side, depth // blocks)))
    gram = np.zeros((side, side), order="F")

    def seconds():
        start = time.perf_counter()
        for number in range(blocks):
            dsyrk(1.0, block, min(number, 1), gram, overwrite_c=True)
        _, failed = dpotrf(gram, overwrite_a=True, clean=False)
        assert not failed
        return time.perf_counter() - start

    return seconds


def main(seconds):
    row("case", "n", "rows", "s", "over dsyrk and dpotrf", "MB added", "MB of a dense A")
    for name, case in CASES.items():
        with ranks(1) as call:
            row(name, *call(measure, *case)[0])
