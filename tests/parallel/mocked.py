"""Rank 0 of any number of ranks, whose peers are not there. Only its work and traffic are real."""

from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode

from psqp_dist.parallel.frames import Frame, Kind


class _Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts["operations"] += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def mocked_ranks(size):
    """Yields `count(work)`, which gives its operations, its collectives by kind, and bytes.

    The bytes are the larger of what a collective sends and receives, doubled for an all-reduce.
    """
    counts = Counter()

    def run(frame, inbox, message, group):
        counts[frame.kind] += 1
        counts["bytes"] += (
            2 * message.nbytes if inbox is message else max(inbox.nbytes, message.nbytes)
        )
        if frame.kind is Kind.SUM:
            return message
        return inbox.copy_(message[0] if frame.kind is Kind.SCATTER_SUM else message)

    def gather_objects(found, own, group):
        found[:] = [own] * size

    def count(work):
        counts.clear()
        with _Operations(counts):
            work()
        return counts.copy()

    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=size)
    with ExitStack() as stack:
        stack.callback(dist.destroy_process_group)
        stack.enter_context(mock.patch.object(Frame, "run", run))
        stack.enter_context(mock.patch.object(dist, "all_gather_object", gather_objects))
        stack.enter_context(mock.patch.object(dist, "broadcast"))
        yield count
