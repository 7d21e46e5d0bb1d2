"""Test error and violation against time, beside other ways to impose the constraints.

Each method first tries its settings for half the time, and keeps the one with the least median
validation error. Time is one thread's processor time, which is wall time with a core to itself.
Finished runs are kept in --out and not repeated.
"""

import argparse
import json
import math
import multiprocessing
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import psqp_dist as psqp
from benchmarks import peer_bounds, peer_methods, peer_second_order
from benchmarks.peer_methods import PUBLISHED
from benchmarks.timing import row
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.measures import Measures
from psqp_dist.training.records.plots import new_figure, save_figure

_MARKS = 20
_CURVES = ("validation", "test", "violation", "between")
_FRESH_POINTS = 4000


class Case(NamedTuple):
    problem: str
    dtype: str
    seconds: float
    tuned_in: str  # the dtype of the tuning runs
    rates: tuple[float, ...] = ()  # tried with every setting of a peer, in place of its own rate
    tuning_seeds: range = range(1)
    seeds: range = range(3)


class Job(NamedTuple):
    problem: str
    dtype: str
    method: str
    settings: dict
    seed: int
    seconds: float
    tuning: bool = False  # only its end is measured


CASES = [
    Case("spring", "float64", 24, "float64", (3e-3, 1e-2, 3e-2)),
    Case("burgers", "float32", 60, "float32"),
    Case("burgers", "float64", 60, "float32"),
]
SECOND_ORDER = [
    Case("benchmarks/poisson.yaml", "float64", 16, "float64"),
    Case("benchmarks/shock.yaml", "float64", 40, "float64"),
]
SUITES = {
    "first-order": (CASES, peer_methods.METHODS),
    "second-order": (SECOND_ORDER, peer_second_order.METHODS),
    "bounds": (
        [
            Case(name, "float64", 16, "float64", (), range(3), range(3, 8))
            for name in ("obstacle", "monotone")
        ],
        peer_bounds.AT_POINTS,
    ),
    "fairness": ([Case("fairness", "float32", 16, "float32")], peer_bounds.FAIRNESS),
}
METHODS = {name: method for _, methods in SUITES.values() for name, method in methods.items()}


def task(problem, dtype, seed):
    if problem not in peer_bounds.TASKS:
        return Learner(load_config(problem, {"seed": seed, "dtype": dtype}), torch.device("cpu"))
    torch.manual_seed(seed)
    torch.set_default_dtype(getattr(torch, dtype))  # the same for a whole suite
    return peer_bounds.TASKS[problem]()


def between(learner):
    """A function for the greatest violation of the constraints' condition at fresh points."""
    if not isinstance(learner, Learner):
        return learner.between
    residual = learner.constraints.residual
    (source,) = (own for own in learner.objective.sources if own.term.loss.residual is residual)
    points = source.term.points(learner.problem.rng("fresh points"), _FRESH_POINTS)
    fresh = psqp.PointConstraints(learner.model, residual, points)
    return lambda: fresh().abs().max().item()


def train(problem, dtype, method, settings, seed, seconds, tuning):
    """Yields the errors and the violation at even times. Measuring them is not timed."""
    learner = task(problem, dtype, seed)
    measures = Measures(learner) if isinstance(learner, Learner) else learner
    fresh = between(learner)
    step, spent = METHODS[method][0](learner, **settings), 0.0
    for mark in range(1, _MARKS + 1):
        while spent < seconds * mark / _MARKS:
            start = time.process_time()
            try:
                step(spent / seconds)
            except (FloatingPointError, torch.linalg.LinAlgError):
                spent = seconds
            spent += time.process_time() - start
        values = [math.inf] * len(_CURVES)
        if mark == _MARKS or not tuning:
            values = [measures.error("validation"), measures.error("test"), measures.violation()]
            values.append(fresh())
        yield [value if math.isfinite(value) else math.inf for value in values]


def race(jobs):
    """Each job's curves. The jobs take turns, so a noisy machine slows them all alike."""
    marks = list(zip(*(train(*job) for job in jobs), strict=True))
    return {
        json.dumps(job): dict(zip(_CURVES, curves.tolist(), strict=True))
        for job, curves in zip(jobs, np.transpose(marks, (1, 2, 0)), strict=True)
    }


class Runs:
    def __init__(self, file, processes):
        self._file, self._processes = file, processes
        self._done = json.loads(file.read_text()) if file.exists() else {}

    def complete(self, races):
        """Run the jobs that are not done yet, one race to a process, the longest first."""
        keys = {
            tuple(key for job in jobs if (key := json.dumps(job)) not in self._done)
            for jobs in races
        }
        missing = [list(map(json.loads, jobs)) for jobs in keys if jobs]
        missing.sort(key=lambda jobs: -sum(Job(*job).seconds for job in jobs))
        context = multiprocessing.get_context("spawn")
        with context.Pool(self._processes, torch.set_num_threads, (1,)) as pool:
            for found in pool.imap_unordered(race, missing):
                self._done |= found
                self._file.write_text(json.dumps(self._done))

    def __getitem__(self, job):
        return self._done[json.dumps(job)]


def trials(case, method):
    """For each of the method's settings, its tuning jobs: none if it has only one setting."""
    grid = peer_bounds.acting(case.problem, METHODS[method][1])
    if len(grid) == 1:
        return []
    if case.rates and method != PUBLISHED:
        widened = [settings | {"lr": lr} for settings in grid for lr in case.rates]
        grid = [settings for i, settings in enumerate(widened) if settings not in widened[:i]]
    job = Job(case.problem, case.tuned_in, method, {}, 0, case.seconds / 2, True)
    return [[job._replace(settings=s, seed=seed) for seed in case.tuning_seeds] for s in grid]


def final(runs, case, method, seed):
    """The job with the method's best settings."""

    def error(jobs):
        return np.median([runs[job]["validation"][-1] for job in jobs])

    tried = sorted(trials(case, method), key=error)
    settings = tried[0][0].settings if tried else {}
    return Job(case.problem, case.dtype, method, settings, seed, case.seconds)


def report(runs, case, methods, panels):
    """Print each method's row, and draw its median curves."""
    title = f"{Path(case.problem).stem}, {case.dtype}"
    times = case.seconds * np.arange(1, _MARKS + 1) / _MARKS
    for method in methods:
        jobs = [final(runs, case, method, seed) for seed in case.seeds]
        curves = [np.median([runs[job][key] for job in jobs], 0) for key in _CURVES[1:]]
        tuned = [job for own in trials(case, method) for job in own if job.dtype == case.dtype]
        tried = [runs[job]["violation"][-1] for job in tuned]
        row(
            title,
            method,
            ", ".join(f"{k} {v}" for k, v in sorted(jobs[0].settings.items())),
            f"{curves[0][-1]:.4f}" if case.problem == "fairness" else f"{curves[0][-1]:.1e}",
            *(f"{curve[-1]:.1e}" for curve in curves[1:]),
            f"{min(tried):.1e}" if tried else "",
        )
        for axes, curve in zip(panels, curves, strict=True):
            axes.semilogy(
                times, curve.clip(1e-17), label=method, linewidth=2.5 if "our" in method else 1
            )
    panels[0].set(title=title)
    panels[-1].set(xlabel="seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=SUITES, default="first-order")
    parser.add_argument("--out", type=Path, default=Path("runs/peers"))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every run's time")
    parser.add_argument("--processes", type=int, default=2, help="no more than there are cores")
    parser.add_argument("--methods", default="", help="only those with this in their name")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    runs = Runs(args.out / f"{args.suite}.json", args.processes)
    cases, methods = SUITES[args.suite]
    cases = [case._replace(seconds=case.seconds * args.scale) for case in cases]
    methods = [name for name in methods if args.methods in name]
    by_seed = (zip(*trials(case, method), strict=True) for case in cases for method in methods)
    runs.complete(jobs for own in by_seed for jobs in own)
    runs.complete([final(runs, c, m, seed) for m in methods] for c in cases for seed in c.seeds)

    figure = new_figure(10, 6)
    grid = figure.subplots(3, len(cases), sharex="col", squeeze=False)
    row(
        "problem",
        "method",
        "chosen",
        "test error",
        "violation",
        "on fresh points",
        "least in tuning",
    )
    for case, panels in zip(cases, grid.T, strict=True):
        report(runs, case, methods, panels)
    for axes, label in zip(grid[:, 0], ("test error", "max |c|", "on fresh points"), strict=True):
        axes.set(ylabel=label)
    figure.legend(
        handles=axes.lines, loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    save_figure(figure, args.out / f"{args.suite}.png")


if __name__ == "__main__":
    main()
