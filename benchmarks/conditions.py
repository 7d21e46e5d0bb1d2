"""Whole boundaries as constraints, against the same Gauss–Newton steps with a tuned penalty.

Time is one thread's processor time. The runs of one seed take turns, so a noisy machine slows them
all alike. Figures are medians over the seeds, at the weights that a run ends with.
"""

import argparse
import multiprocessing
import time
from functools import partial
from statistics import median
from unittest import mock

import torch

import psqp_dist as psqp
from benchmarks.boundary_problems import PROBLEMS, Helmholtz, misfit
from benchmarks.peer_methods import lower_rate
from benchmarks.timing import row
from psqp_dist.step.gauss_newton import progress
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.measures import Measures

_TURNS = 15
# The least of the five weights that the penalty tries, a power of ten apart.
_LIGHTEST = {"Poisson": 1e1, "Kovasznay": 1e0, "Helmholtz": 1e1, "holes": 1e4}
_WIDE_SHOCK = {"width": 128, "depth": 4, "fresh_points": 800, "edge_points": 150}


class Run:
    """With the boundary as constraints, or as a penalty with that weight."""

    def __init__(self, problem, seed, weight=None):
        torch.manual_seed(seed)
        self.problem, self.weight, self.net = problem, weight, problem.network()
        self.points = torch.Generator().manual_seed(seed)
        self.edge = problem.boundary()
        constraints = None if weight else psqp.PointConstraints(self.net, misfit, self.edge)
        self.optimizer = psqp.SQPGaussNewton(self.net.parameters(), constraints)
        self.steps = 0
        self.spent = 0.0

    def until(self, seconds):
        problem = self.problem
        while self.spent < seconds:
            start = time.process_time()
            inside = problem.inside(problem.interior_points, self.points)
            terms = [psqp.Residuals(self.net, problem.equation, inside)]
            if self.weight:
                terms.append(psqp.Residuals(self.net, misfit, self.edge, self.weight))
            self.optimizer.step(terms)
            self.spent += time.process_time() - start
            self.steps += 1

    def figures(self):
        """The error, the greatest error on fresh points, max |c|, a step's time, and exact rows."""
        violation = misfit(self.net, self.edge).abs().max().item()
        errors = self.problem.errors(self.net)
        return *errors, violation, self.spent / self.steps, self.optimizer.info.exact


def race(name, seed, seconds):
    problem = PROBLEMS[name]()
    weights = [None, *(_LIGHTEST[name] * 10**power for power in range(5))]
    runs = {weight: Run(problem, seed, weight) for weight in weights}
    for turn in range(1, _TURNS + 1):
        for run in runs.values():
            run.until(seconds * turn / _TURNS)
    return {weight: run.figures() for weight, run in runs.items()}


def medians(seeds):
    """By method, the median of each figure."""
    return {
        method: [median(column) for column in zip(*(own[method] for own in seeds), strict=True)]
        for method in seeds[0]
    }


def boundaries(pool, seeds, seconds, names=PROBLEMS):
    row("problem", "method", "error", "fresh points", "max |c|", "ms a step", "exact rows")
    jobs = {
        name: [pool.apply_async(race, (name, seed, seconds or 15)) for seed in seeds]
        for name in names
    }
    for name, own in jobs.items():
        found = medians([job.get() for job in own])
        for weight, (*errors, step, exact) in found.items():
            method = f"penalty {weight:g}" if weight else "constraints"
            row(name, method, *(f"{error:.1e}" for error in errors), f"{1e3 * step:.0f}", exact)
        ours = found.pop(None)
        best = min(found.values())
        row(name, "over the best", *(f"{a / b:.2f}" for a, b in zip(ours[:4], best, strict=False)))


class WideHelmholtz(Helmholtz):
    sizes = (2, 64, 64, 64, 1)
    interior_points = 300
    boundary_points = 100


def wide_race(seed, seconds):
    runs = {
        (weight, momentum): Run(WideHelmholtz(), seed, weight)
        for weight in (None, 1e3)
        for momentum in (True, False)
    }
    for turn in range(1, _TURNS + 1):
        for (_, momentum), run in runs.items():
            with mock.patch.object(progress, "_SMALL_BATCH", momentum * progress._SMALL_BATCH):
                run.until(seconds * turn / _TURNS)
    return {method: run.figures() for method, run in runs.items()}


def wide(pool, seeds, seconds):
    row("boundary", "momentum", "error", "fresh points")
    found = medians(pool.starmap(wide_race, [(seed, seconds or 15) for seed in seeds]))
    for (weight, momentum), (error, fresh, *_) in found.items():
        row("penalty" if weight else "constraints", momentum, f"{error:.1e}", f"{fresh:.1e}")


def wide_shock(seed, seconds):
    settings = {f"problem.{key}": value for key, value in _WIDE_SHOCK.items()} | {"seed": seed}
    learner = Learner(load_config("precise/shock", settings), torch.device("cpu"))
    start = time.process_time()
    while (spent := time.process_time() - start) < seconds:
        lower_rate(learner.optimizer, spent / seconds)
        learner.engine.backward(learner.objective.draw(learner.model))
        learner.engine.step()
    return Measures(learner).error("test")


def shock(pool, seeds, seconds):
    errors = pool.starmap(wide_shock, [(seed, seconds or 300) for seed in seeds], 1)
    row("the shock on 4 × 128", f"{median(errors):.1e}", *(f"{error:.1e}" for error in errors))


PARTS = {"boundaries": boundaries, "wide": wide, "shock": shock}
PARTS |= {name: partial(boundaries, names=[name]) for name in PROBLEMS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.conditions", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seconds", type=float, help="of a run: 15, and 300 for the shock")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=2, help="no more than there are cores")
    args = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with context.Pool(args.processes, torch.set_num_threads, (1,)) as pool:
        PARTS[args.part](pool, range(args.seeds), args.seconds)
