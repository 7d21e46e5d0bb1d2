"""What more ranks cost: messages, operations, bytes and memory, and a model of their time."""

import math
import os
import statistics
from pathlib import Path
from unittest import mock

import torch
from torch import nn

import psqp_dist as psqp
from benchmarks import ceiling
from benchmarks.processes import ranks
from benchmarks.scaling import LARGE, megabytes
from benchmarks.timing import row, spread
from psqp_dist.parallel.frames import Kind
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner
from tests.parallel.mocked import mocked_ranks
from tests.parallel.on_ranks import collectives_in

# The model's assumptions.
_BYTES_PER_SECOND = 25e9
_SECONDS_PER_HOP = 10e-6
_SECONDS_PER_PEER = 2e-6  # of an all-to-all, which is a send and a receive for each


def recipe(name, settings, steps):
    """The collectives of each of the trainer's steps, from the third on."""
    learner = Learner(load_config(name, settings), torch.device("cpu"))
    counts = []
    for _ in range(steps):
        learner.backward()
        counts.append(len(collectives_in(learner.update)))
    return counts[2:]


def blocks():
    from torch.distributed.fsdp import fully_shard

    torch.manual_seed(0)
    layers = [nn.TransformerEncoderLayer(32, 4, 64, 0.0, batch_first=True) for _ in range(12)]
    model = nn.Sequential(nn.Linear(2, 32), *layers, nn.Linear(32, 1))
    for module in (*layers, model):
        fully_shard(module)
    held = psqp.PointConstraints(model, lambda net, x: net(x)[:, -1], torch.rand(8, 5, 2))
    optimizer = psqp.SQPAdam(model.parameters(), held)
    counts = []
    for _ in range(5):
        model(torch.rand(4, 5, 2)).square().mean().backward()
        counts.append(len(collectives_in(optimizer.step)))
    return counts[2:]


COUNTED = {
    "SQPAdam, paper/burgers": (recipe, "paper/burgers", {}, 5),
    "SQPAdam, the large network": (recipe, "paper/burgers", LARGE, 4),
    "Gauss–Newton, precise/shock": (recipe, "precise/shock", {}, 42),
    "SQPAdam's step on 12 FSDP2 blocks": (blocks,),
}


def collectives():
    row("step", "collectives")
    with ranks(2) as call:
        for name, request in COUNTED.items():
            counts = call(*request)[0]
            row(name, spread(counts), f"mean {statistics.mean(counts):.1f}")


def mocked_step(size, kind, width, depth, m):
    """The counts of rank 0, and its bytes of state."""
    with mocked_ranks(size) as count:
        net = ceiling.network(width, depth, torch.float32)
        x = ceiling.drawn(m, torch.float32)
        optimizer = kind(net.parameters(), psqp.PointConstraints(net, ceiling.edge_error, x))
        for _ in range(3):
            net(x).square().mean().backward()
            counts = count(optimizer.step)
        held = [v for state in optimizer.state.values() for v in state.values()]
        return counts, sum(value.nbytes for value in held if torch.is_tensor(value))


def work_of_a_rank(call):
    sizes = (2, 8, 64, 256)
    row("on rank 0 of", *sizes)
    for name, key, *case in [
        ("operations, SQPAdam on 3 × 64", "operations", psqp.SQPAdam, 64, 3, 10),
        ("operations, SQPAdam on 4 × 1,024", "operations", psqp.SQPAdam, 1024, 4, 10),
        ("MB, SQPSoap on 5 × 512", "bytes", psqp.SQPSoap, 512, 5, 10),
    ]:
        found = [call(mocked_step, size, *case)[0][0][key] for size in sizes]
        row(name, *(f"{own / 1e6:.1f}" if key == "bytes" else own for own in found))


def model(call):
    row("network", "ranks", "state, MB", "sent, MB", "collectives", "their ms")
    for name, width, depth in [("3 × 64", 64, 3), ("4 × 1,024", 1024, 4)]:
        for size in (8, 64, 1024):
            counts, state = call(mocked_step, size, psqp.SQPAdam, width, depth, 256)[0]
            hops = 2 * counts[Kind.SUM] + counts[Kind.GATHER]
            latency = hops * math.log2(size) * _SECONDS_PER_HOP
            latency += counts[Kind.EXCHANGE] * size * _SECONDS_PER_PEER
            delay = latency + counts["bytes"] / _BYTES_PER_SECOND
            collectives = sum(counts[kind] for kind in Kind)
            megabytes = (f"{own / 1e6:.3g}" for own in (state, counts["bytes"]))
            row(name, size, *megabytes, collectives, f"{1e3 * delay:.2g}")


def gauss_newton_memory(width, depth, rows):
    """The megabytes that two steps add."""
    size = torch.distributed.get_world_size() if torch.distributed.is_initialized() else 1
    ceiling.gauss_newton(200, None, 4, 2)[1]()  # which loads all the code
    _, step = ceiling.gauss_newton(rows // size, None, width, depth)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    step()
    step()
    return megabytes("VmHWM") - before


def memory():
    row("Gauss–Newton", "one process, MB", "the fullest of four ranks, MB", "ratio")
    for name, case in [
        ("5,081 weights, 8,000 rows", (40, 4, 8000)),
        ("12,737 weights, 5,000 rows", (64, 4, 5000)),
    ]:
        found = []
        for size in (1, 4):
            with ranks(size) as call:
                found.append(max(call(gauss_newton_memory, *case)))
        row(name, *(f"{own:.0f}" for own in found), f"{found[1] / found[0]:.2f}")


@mock.patch.dict(os.environ, KINETO_LOG_LEVEL="6", PYTHONWARNINGS="ignore")  # of the ranks
def main(seconds):
    collectives()
    print()
    with ranks(1) as call:
        work_of_a_rank(call)
        print()
        model(call)
    print()
    memory()
