"""What more ranks gain: time, memory, and the traffic that it costs."""

import functools
import math
import time
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

from benchmarks.processes import ranks
from benchmarks.scaling import LARGE
from benchmarks.timing import ratios, row, spread
from psqp_dist.jacobian import blocks
from psqp_dist.parallel.layout import even_partition
from psqp_dist.step import constraints
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner

# The model's assumptions.
_BYTES_PER_SECOND = 25e9
_SECONDS_PER_HOP = 10e-6


@functools.cache
def _burgers():
    return Learner(load_config("paper/burgers"), torch.device("cpu"))


def time_burgers(count):
    """Median milliseconds of the whole step, and of this rank's gradient, which sends nothing."""
    learner, times = _burgers(), []
    for _ in range(count):
        start = time.perf_counter()
        learner.backward()
        middle = time.perf_counter()
        learner.update()
        times.append((time.perf_counter() - start, middle - start))
    return 1e3 * np.median(times, 0)


def _size(tensors):
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors)


def count_step():
    """This rank's bytes of state, of J and received, its collectives, and the shapes of J."""
    learner = Learner(load_config("paper/burgers", LARGE), torch.device("cpu"))
    learner.backward()
    learner.update()
    learner.backward()
    with (
        mock.patch.object(constraints, "stacked", wraps=constraints.stacked) as stacked,
        mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as exchanges,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as sums,
    ):
        learner.update()
    received = [call.args[0] for call in exchanges.call_args_list + 2 * sums.call_args_list]
    states = learner.optimizer.state.values()
    (jacobian,) = stacked.call_args.args[0]
    held = jacobian.blocks
    return (
        _size(value for state in states for value in state.values() if torch.is_tensor(value)),
        _size(tensor for block in held for tensor in block),
        _size(received) * (1 - 1 / learner.ranks.size),
        exchanges.call_count + sums.call_count,
        [type(block)(*(tensor.to("meta") for tensor in block)) for block in held],
    )


def modelled(whole, size):
    """The same bytes for the fullest of `size` ranks, from the one-process blocks of J."""
    m, sizes = len(whole[0][0]), [block.columns for block in whole]
    jacobian = max(
        _size(
            t
            for p, start, stop in shard
            for b in blocks.columns_of(whole[p], start, stop)
            for t in b
        )
        for shard in even_partition(sizes, size)
    )
    vector, sums = 4 * sum(sizes), 8 * (m * m + 3 * m + 4)
    return 2 * vector / size, jacobian, (2 * vector + jacobian + 2 * sums) * (1 - 1 / size)


def main(seconds):
    with ranks(1) as one, ranks(2) as two:
        count = math.ceil(seconds)
        rounds = [[np.max(c(time_burgers, count), 0) for c in (one, two)] for _ in range(46)][1:]
    row("paper/burgers", "one rank, ms", "two ranks, ms", "ratio")
    parts = ("the whole step", "its gradient alone, with no messages")
    for part, (alone, shared) in zip(parts, np.transpose(rounds), strict=True):
        row(part, spread(alone), spread(shared), f"{spread(ratios(alone, shared))} × faster")

    print()
    row("ranks", "source", "state, MB", "J, MB", "received, MB", "collectives", "their ms")
    most = 0
    for size in (4, 2, 1):
        with ranks(size) as call:
            *columns, collectives, held = zip(*call(count_step), strict=True)
        most = max(most, *collectives)
        row(
            size, "counted", *(f"{max(column) / 1e6:.3g}" for column in columns), collectives[0], ""
        )
    for size in (4, 8, 64, 1024):
        counts = modelled(held[0], size)
        delay = counts[2] / _BYTES_PER_SECOND + most * math.log2(size) * _SECONDS_PER_HOP
        row(size, "model", *(f"{c / 1e6:.3g}" for c in counts), most, f"{1e3 * delay:.2g}")
