"""Test error and violation against time, beside other ways to impose the constraints.

Each method first tries its settings on seed 0 for half the time, and keeps the one with the least
validation error. Time is one thread's processor time, which is wall time on an idle machine.
Finished runs are kept in --out and not repeated.
"""

import argparse
import json
import math
import statistics
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.peer_methods import METHODS
from psqp_dist.plots import new_figure, save_figure
from psqp_dist.training.config import load_config
from psqp_dist.training.session import Session

SECONDS = {"spring": 24, "burgers": 60}
SEEDS = range(3)
_MARKS = 20


def train(problem, method, settings, seed, seconds):
    """The errors and the violation at even times. Measuring them is not timed."""
    session = Session(load_config(problem, {"seed": seed}), torch.device("cpu"))
    step, spent = METHODS[method][0](session, **settings), 0.0
    curves = {"validation": [], "test": [], "violation": []}
    for mark in range(1, _MARKS + 1):
        while spent < seconds * mark / _MARKS:
            start = time.process_time()
            try:
                step(spent / seconds)
            except FloatingPointError:
                spent = seconds
            spent += time.process_time() - start
        values = session.error("validation"), session.error("test"), session.violation()
        for curve, value in zip(curves.values(), values, strict=True):
            curve.append(value if math.isfinite(value) else math.inf)
    return curves


class Runs:
    def __init__(self, file):
        self._file = file
        self._done = json.loads(file.read_text()) if file.exists() else {}

    def get(self, *job):
        if (key := json.dumps(job)) not in self._done:
            self._done[key] = train(*job)
            self._file.write_text(json.dumps(self._done))
        return self._done[key]


def measure(runs, problem, method, seconds):
    """Print the method's row, and return its median curves."""
    grid = METHODS[method][1]
    tried = [runs.get(problem, method, s, 0, seconds / 2) for s in grid] if len(grid) > 1 else []
    best = grid[np.argmin([run["validation"][-1] for run in tried])] if tried else grid[0]
    seeds = [runs.get(problem, method, best, seed, seconds) for seed in SEEDS]
    error, violation = (
        statistics.median(run[k][-1] for run in seeds) for k in ("test", "violation")
    )
    least = f"{min(run['violation'][-1] for run in tried):.1e}" if tried else ""
    chosen = ", ".join(f"{key} {value}" for key, value in best.items() if key != "rule")
    print(
        f"| {problem} | {method} | {chosen} | {error:.1e} | {violation:.1e} | {least} |", flush=True
    )
    return {key: np.median([run[key] for run in seeds], 0) for key in ("test", "violation")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/peers"))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every run's time")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    runs, figure = Runs(args.out / "runs.json"), new_figure(11, 3.3)
    print("| problem | method | chosen | test error | violation | least violation in tuning |")
    for panels, (problem, seconds) in zip(
        figure.subplots(1, 4).reshape(2, 2), SECONDS.items(), strict=True
    ):
        seconds *= args.scale
        times = seconds * np.arange(1, _MARKS + 1) / _MARKS
        for method in METHODS:
            curves = measure(runs, problem, method, seconds)
            for axes, curve in zip(panels, curves.values(), strict=True):
                axes.semilogy(times, curve, label=method, linewidth=2.5 if "our" in method else 1)
        for axes, title in zip(panels, ("test error", "max |c|"), strict=True):
            axes.set(title=f"{problem}: {title}", xlabel="seconds")
    figure.legend(
        handles=axes.lines, loc="outside lower center", ncols=6, frameon=False, fontsize=9
    )
    save_figure(figure, args.out / "peers.png")


if __name__ == "__main__":
    main()
