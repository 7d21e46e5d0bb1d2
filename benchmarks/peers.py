"""Test error and violation against time, beside other ways to impose the constraints.

Each method first tries its settings on seed 0 for half the time, and keeps the one with the least
validation error. Time is one thread's processor time, which is wall time on an idle machine.
Finished runs are kept in --out and not repeated.
"""

import argparse
import json
import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.peer_methods import METHODS, PUBLISHED
from benchmarks.timing import row
from psqp_dist.plots import new_figure, save_figure
from psqp_dist.training.config import load_config
from psqp_dist.training.session import Session

SEEDS = range(3)
_MARKS = 20
_CURVES = ("validation", "test", "violation")


class Case(NamedTuple):
    problem: str
    dtype: str
    seconds: float
    tuned_in: str  # the dtype of the tuning runs
    rates: tuple[float, ...] = ()  # tried with every setting of a peer, in place of its own rate


CASES = [
    Case("spring", "float64", 24, "float64", (3e-3, 1e-2, 3e-2)),
    Case("burgers", "float32", 60, "float32"),
    Case("burgers", "float64", 60, "float32"),
]


def train(problem, dtype, method, settings, seed, seconds):
    """Yields the errors and the violation at even times. Measuring them is not timed."""
    session = Session(load_config(problem, {"seed": seed, "dtype": dtype}), torch.device("cpu"))
    step, spent = METHODS[method][0](session, **settings), 0.0
    for mark in range(1, _MARKS + 1):
        while spent < seconds * mark / _MARKS:
            start = time.process_time()
            try:
                step(spent / seconds)
            except FloatingPointError:
                spent = seconds
            spent += time.process_time() - start
        values = session.error("validation"), session.error("test"), session.violation()
        yield [value if math.isfinite(value) else math.inf for value in values]


class Runs:
    def __init__(self, file):
        self._file = file
        self._done = json.loads(file.read_text()) if file.exists() else {}

    def get(self, jobs):
        """Each job's curves. The jobs take turns, so a noisy machine slows them all alike."""
        missing = [job for job in jobs if json.dumps(job) not in self._done]
        marks = list(zip(*(train(*job) for job in missing), strict=True))
        for job, curves in zip(
            missing, np.transpose(marks, (1, 2, 0)) if marks else [], strict=True
        ):
            self._done[json.dumps(job)] = dict(zip(_CURVES, curves.tolist(), strict=True))
        self._file.write_text(json.dumps(self._done))
        return [self._done[json.dumps(job)] for job in jobs]


def tune(runs, case, method):
    """The method's best settings, and the least violation that any of them reached."""
    grid = METHODS[method][1]
    if len(grid) == 1:
        return grid[0], ""
    if case.rates and method != PUBLISHED:
        widened = [settings | {"lr": lr} for settings in grid for lr in case.rates]
        grid = [settings for i, settings in enumerate(widened) if settings not in widened[:i]]
    tried = runs.get([(case.problem, case.tuned_in, method, s, 0, case.seconds / 2) for s in grid])
    least = min(run["violation"][-1] for run in tried)
    best = grid[np.argmin([run["validation"][-1] for run in tried])]
    return best, f"{least:.1e}" if case.dtype == case.tuned_in else ""


def measure(runs, case, panels):
    """Print each method's row, and draw its median curves."""
    chosen = {method: tune(runs, case, method) for method in METHODS}
    seeds = [
        runs.get([(*case[:2], method, chosen[method][0], seed, case.seconds) for method in METHODS])
        for seed in SEEDS
    ]
    times = case.seconds * np.arange(1, _MARKS + 1) / _MARKS
    for (method, (best, least)), *found in zip(chosen.items(), *seeds, strict=True):
        curves = [np.median([run[key] for run in found], 0) for key in _CURVES[1:]]
        words = ", ".join(f"{key} {value}" for key, value in sorted(best.items()) if key != "rule")
        row(
            f"{case.problem}, {case.dtype}", method, words, *(f"{c[-1]:.1e}" for c in curves), least
        )
        for axes, curve in zip(panels, curves, strict=True):
            axes.semilogy(times, curve, label=method, linewidth=2.5 if "our" in method else 1)
    panels[0].set(title=f"{case.problem}, {case.dtype}")
    panels[1].set(xlabel="seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/peers"))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every run's time")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    runs, figure = Runs(args.out / "runs.json"), new_figure(10, 4.4)
    grid = figure.subplots(2, len(CASES), sharex="col")
    row("problem", "method", "chosen", "test error", "violation", "least violation in tuning")
    for case, panels in zip(CASES, grid.T, strict=True):
        measure(runs, case._replace(seconds=case.seconds * args.scale), panels)
    for axes, label in zip(grid[:, 0], ("test error", "max |c|"), strict=True):
        axes.set(ylabel=label)
    figure.legend(
        handles=axes.lines, loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    save_figure(figure, args.out / "peers.png")


if __name__ == "__main__":
    main()
