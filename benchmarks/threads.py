"""Steps with one thread and with all, while NumPy's thread pools are as a user has them."""

import os
import statistics
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch

import psqp_dist as psqp
from benchmarks import baselines, models, peer_bounds
from benchmarks.architectures import mlp
from benchmarks.baselines import nested_autograd
from benchmarks.processes import ranks
from benchmarks.timing import ratios, row, spread, time_steps
from psqp_dist.training.config.loading import load_config


def _burgers(derivatives, optimizer):
    return models.training(mlp, models.burgers(derivatives), 2, optimizer)


def _ours(kind, m):
    return _burgers(psqp.derivatives, models.constrained(kind, m))


CASES = {
    "plain Adam": lambda: _burgers(nested_autograd, models.adam),
    "SQPAdam, m = 50": lambda: _ours(psqp.SQPAdam, 50),
    "SQPSoap, m = 500": lambda: _ours(psqp.SQPSoap, 500),
    "the obstacle": lambda: partial(peer_bounds.bounded(peer_bounds.Obstacle(), 0.02, "soap"), 0.5),
    "precise/shock": lambda: baselines.ours(load_config("precise/shock", {})),
}


@contextmanager
def _using(threads):
    torch.set_num_threads(threads)
    yield


def measure(name, threads, seconds):
    step = CASES[name]()
    steps = [partial(step), partial(step)]
    steps[0].context, steps[1].context = partial(_using, 1), partial(_using, threads)
    one, every = time_steps(steps, seconds, rounds=5)
    return f"{statistics.median(one):,.0f}", spread(ratios(every, one))


def main(seconds):
    threads = len(os.sched_getaffinity(0))
    row("step", "one thread, ms", f"{threads} threads over one")
    with mock.patch.dict(os.environ):
        os.environ.pop("OMP_NUM_THREADS", None)
        with ranks(1) as call:
            for name in CASES:
                row(name, *call(measure, name, threads, seconds / 2)[0])
