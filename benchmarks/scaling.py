"""Time and memory of `paper/burgers` at larger sizes, each in a fresh process. Needs Linux."""

import re
from pathlib import Path

import torch

from benchmarks.processes import ranks
from benchmarks.timing import row, spread, time_steps
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner

SMALL_BATCH = {"problem.batch": 0.002}
LARGE = {"problem.width": 1024, "problem.depth": 4, "problem.constraints": 256, **SMALL_BATCH}
CASES = {
    "a tenth of the batch": {"problem.batch": 0.02},
    "the paper's": {},
    "10 × the residual batch": {"problem.fresh_points": 204_800},
    "10 × n": {"problem.width": 222},
    "10 × m": {"problem.constraints": 100},
    "100 × m": {"problem.constraints": 1000},
    "400 × m": {"problem.constraints": 4000},
    "large network, small batch": LARGE,
}


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6


def measure(settings, seconds):
    learner = Learner(load_config("paper/burgers", settings), torch.device("cpu"))

    def step():
        learner.backward()
        learner.update()

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    (times,) = time_steps([step], seconds, rounds=3)
    n = sum(param.numel() for param in learner.model.parameters())
    return (
        f"{n:,}",
        learner.config.problem.constraints,
        spread(times),
        round(megabytes("VmHWM") - before),
    )


def main(seconds):
    row("case", "n", "m", "ms", "MB that the steps add at their peak")
    for name, settings in CASES.items():
        with ranks(1) as call:
            row(name, *call(measure, settings, seconds / 5)[0])
