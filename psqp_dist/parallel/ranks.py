"""The collectives. With one process each of them is the identity.

Within `together`, an error on one rank is raised on all, in whichever of these they have come to.
"""

import atexit
import functools
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from psqp_dist.parallel.channel import (
    CHECK,
    Channel,
    Message,
    Purpose,
    collectives_so_far,
    is_shared,
)
from psqp_dist.parallel.frames import MEETING, NEW_WEIGHTS, STATUS_BITS, Frame, Kind
from psqp_dist.parallel.frames import ProcessGroup as ProcessGroup
from psqp_dist.runtime import internals

T = TypeVar("T")


def is_distributed() -> bool:
    """Whether there is a default process group."""
    return dist.is_available() and dist.is_initialized()


def share(count: int, rank: int, size: int) -> slice:
    """The consecutive items, out of `count`, that fall to one of `size` ranks."""
    return slice(-(-count * rank // size), -(-count * (rank + 1) // size))


class Ranks:
    """The processes of a group: the default one, or this process alone if there is none.

    Args:
        device: Where the work is. Messages go from there, as NCCL takes no others.
    """

    def __init__(self, device: torch.device, group: ProcessGroup = None) -> None:
        self.device = device
        self.group = group
        self.rank = dist.get_rank(group) if is_distributed() else 0
        self.size = dist.get_world_size(group) if is_distributed() else 1
        if self.rank < 0:
            raise ValueError("this process is not a member of process_group")
        if is_distributed():
            _pause_at_exit()
            # A framework may move the model to its GPU only after the optimizer is made.
            if device.type == "cpu" and "cpu:" not in dist.get_backend_config(group):
                kind = dist.get_backend_config(group).partition(":")[0]
                self.device = torch.device(kind, torch.get_device_module(kind).current_device())

    @property
    def _channel(self) -> Channel:
        return Channel(self.group, self.size, self.device)

    def share(self, count: int) -> slice:
        """The consecutive items, out of `count`, that fall to this rank."""
        return share(count, self.rank, self.size)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on one rank, it fails on all. Its collectives must be this class's."""
        if self.size == 1:
            yield
            return
        channel = self._channel
        earlier = sys.exception()
        collectives = collectives_so_far()
        try:
            yield
            self._close()
        except Exception as error:
            if collectives == collectives_so_far() or not is_shared(error, earlier):
                channel.fail(error)
            raise
        finally:
            channel.state.delivery = None

    def deliver(self, targets: list[Tensor], values: Tensor) -> None:
        """Give `targets` rank 0's vector of `values` as `together` ends, if no rank has failed."""
        self._channel.state.delivery = targets, values

    def _close(self) -> None:
        delivery = self._channel.state.delivery
        if delivery is None:
            self.meet()
            return
        targets, values = delivery
        own = torch.zeros_like(values) if self.rank else values
        first = self.send(Message(Purpose(MEETING), Kind.SUM, own.dtype, [own]))
        with torch.no_grad():
            internals.copy_each(targets, internals.parted(first.to(own), targets))

    def meet(self, purpose: str = MEETING) -> None:
        """A status alone. It goes before collectives that are not this class's."""
        if self.size > 1:
            self.send(Message(Purpose(purpose)))

    def check(self) -> None:
        """The same, but the other ranks need not call it: they join from wherever they are."""
        if self.size > 1:
            self.send(Message(Purpose("check"), request=CHECK))

    @contextmanager
    def telling(self, notice: int) -> Iterator[None]:
        """In the block this rank's messages tell the others a number below 32. See `heard`."""
        if self.size == 1:
            yield
            return
        state = self._channel.state
        state.notice = notice
        try:
            yield
        finally:
            state.notice = 0

    @property
    def heard(self) -> int:
        """The greatest number that one of several ranks told in the last message."""
        return self._channel.state.heard

    def send(self, message: Message) -> Tensor:
        """Any collective among several ranks. What arrives has a row from each, or is a sum."""
        return self._channel.send(message)

    def sum(self, tensor: Tensor, purpose: str = "sum") -> Tensor:
        """The sum over the ranks."""
        if self.size == 1:
            return tensor
        total = self.send(Message(Purpose(purpose), Kind.SUM, tensor.dtype, [tensor]))
        return total.view(tensor.shape).to(tensor)

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's `tensor`, which has one shape on all, for whatever they must decide alike."""
        return self.sum(torch.zeros_like(tensor) if self.rank else tensor)

    def gather(self, shard: Tensor, lengths: Sequence[int], purpose: str = "sum") -> Tensor:
        """Every rank's vector, end to end, given their lengths."""
        if self.size == 1:
            return shard
        start = sum(lengths[: self.rank])
        placed = shard.new_zeros(sum(lengths))
        placed[start : start + len(shard)] = shard
        return self.sum(placed, purpose)

    def compare(self, numbers: Tensor, purpose: str = "sum") -> Tensor:
        """A row on the host with each rank's few `numbers`."""
        return self.gather(numbers, [len(numbers)] * self.size, purpose).view(self.size, -1).cpu()

    def broadcast(self, tensor: Tensor, source: int, purpose: str = "broadcast") -> None:
        """Overwrite `tensor` with that of the rank `source`."""
        if self.size == 1:
            return
        message = tensor.detach().to(self.device).contiguous()
        real = torch.view_as_real(message) if message.is_complex() else message
        self.meet(purpose)
        dist.broadcast(real, group=self.group, group_src=source)
        tensor.detach().copy_(message)

    def copy_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite a new optimizer's weights with rank 0's."""
        for tensor in tensors:
            self.broadcast(tensor, 0, NEW_WEIGHTS)

    def gather_objects(self, value: T) -> list[T]:
        """Every rank's `value`."""
        if self.size == 1:
            return [value]
        pickles = [b""] * self.size
        own = pickle.dumps(value)  # before the status, since it may fail
        self.meet("gather objects")
        dist.all_gather_object(pickles, own, group=self.group)
        return list(map(pickle.loads, pickles))

    def broadcast_object(self, value: T, source: int = 0) -> T:
        """The `value` of the rank `source`."""
        if self.size == 1:
            return value
        box = [pickle.dumps(value) if self.rank == source else b""]
        self.meet("broadcast an object")
        dist.broadcast_object_list(box, group=self.group, group_src=source)
        return value if self.rank == source else pickle.loads(box[0])


class Alone(Ranks):
    """This process alone, whatever groups there are."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.group = None
        self.rank = 0
        self.size = 1


class Subgroup(Ranks):
    """One of the groups that divide `everyone`, all of which `send` at the same time.

    The status must reach everyone, so it goes first and alone.
    """

    def __init__(self, everyone: Ranks, group: ProcessGroup) -> None:
        super().__init__(everyone.device, group)
        self._everyone = everyone

    def send(self, message: Message) -> Tensor:
        """A collective within each of the groups."""
        frame = Frame(message.kind, message.dtype, message.length)
        sent = frame.filled(0, message.parts, self.size, self.device)
        inbox = frame.inbox(sent, self.size)
        self._everyone.send(Message(message.purpose, request=message.request))
        return frame.run(inbox, sent, self.group)[..., STATUS_BITS:]


def release_gloo() -> None:
    """Give up the GIL for a moment, before the process group or the interpreter ends.

    A gloo thread frees a collective's tensors after the caller has moved on, and needs the GIL for
    that. If it is still waiting, the process aborts at shutdown, and torch 2.7 hangs in
    `destroy_process_group`. That call does not end those threads while anything, such as DDP or a
    module of torch itself, refers to the group.
    """
    time.sleep(0.1)


@functools.cache
def _pause_at_exit() -> None:
    atexit.register(release_gloo)
