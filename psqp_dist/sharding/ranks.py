"""The collectives. With one process each of them is the identity."""

import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from psqp_dist.sharding import gloo

T = TypeVar("T")

# Up to this many numbers for all ranks together, gloo's time goes to its rounds of messages. An
# all-to-all has one round, and takes half as long as an all-reduce.
_ONE_ROUND = 2**15


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def share(count: int, rank: int, size: int) -> slice:
    """The consecutive items, out of `count`, that fall to one of `size` ranks."""
    return slice(-(-count * rank // size), -(-count * (rank + 1) // size))


class Ranks:
    """The processes of a group: the default one, or this process alone if there is none."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self.group = group
        self.rank = dist.get_rank(group) if is_distributed() else 0
        self.size = dist.get_world_size(group) if is_distributed() else 1
        if self.rank < 0:
            raise ValueError("this process is not a member of process_group")
        if is_distributed():
            gloo.pause_at_exit()
        # Where ranks share a core, a polling one would hold up the one that it waits for.
        self._polls = hasattr(os, "sched_yield") and self.size <= (os.cpu_count() or 1)
        if self._polls and self.size > 1:
            gloo.calm_socket_threads()

    def share(self, count: int) -> slice:
        return share(count, self.rank, self.size)

    def sum(self, tensor: Tensor) -> Tensor:
        """Overwrite `tensor` with its sum over the ranks."""
        if self.size == 1:
            return tensor
        if tensor.is_cpu and tensor.numel() * self.size <= _ONE_ROUND:
            terms = self.exchange([tensor] * self.size, [tensor.numel()] * self.size)
            first, *others = terms.view(self.size, *tensor.shape)
            return tensor.copy_(sum(others, first))  # in one order, so all ranks round alike
        dist.all_reduce(tensor, group=self.group)
        return tensor

    def exchange(self, outgoing: Sequence[Tensor], incoming: Sequence[int]) -> Tensor:
        """Send `outgoing[r]` to rank r; return the `incoming[r]` numbers from each, end to end."""
        if self.size == 1:
            return outgoing[0].reshape(-1)
        sent = torch.cat([part.reshape(-1) for part in outgoing])
        received = sent.new_empty(sum(incoming))
        sizes = [part.numel() for part in outgoing]
        work = dist.all_to_all_single(
            received, sent, list(incoming), sizes, group=self.group, async_op=True
        )
        if self._polls and sent.is_cpu and len(sent) <= _ONE_ROUND:
            gloo.poll(work)
        work.wait()
        return received

    def scatter_mean(self, outgoing: Sequence[Tensor]) -> Tensor:
        """The mean over the ranks of what each holds for this one: an uneven reduce-scatter."""
        own = outgoing[self.rank]
        if self.size == 1:
            return own
        received = self.exchange(outgoing, [own.numel()] * self.size)
        return received.view(self.size, *own.shape).mean(0)

    def gather(self, shard: Tensor, sizes: Sequence[int]) -> Tensor:
        """Every rank's vector, end to end, given their lengths."""
        if self.size == 1:
            return shard
        if shard.is_cpu and sum(sizes) <= _ONE_ROUND:
            return self.exchange([shard] * self.size, sizes)
        padded = torch.nn.functional.pad(shard, (0, max(sizes) - len(shard)))
        received = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(received, padded, group=self.group)
        return torch.cat([part[:size] for part, size in zip(received, sizes, strict=True)])

    def copy_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite `tensors` with rank 0's."""
        if self.size == 1:
            return
        for tensor in tensors:
            # A framework may move the model to its GPU only after the optimizer is made.
            needs_gpu = not tensor.is_cuda and dist.get_backend(self.group) == "nccl"
            message = (tensor.detach().cuda() if needs_gpu else tensor.detach()).contiguous()
            real = torch.view_as_real(message) if message.is_complex() else message
            dist.broadcast(real, group=self.group, group_src=0)
            tensor.detach().copy_(message)

    def gather_objects(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values

    def broadcast_object(self, value: T, source: int = 0) -> T:
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, group=self.group, group_src=source)
        return box[0]

    def raise_any(self, error: Exception | None) -> None:
        """If any rank passes an error, raise it on all of them."""
        errors = self.gather_objects(_portable(error) if self.size > 1 else error)
        if error is not None:
            raise error
        for rank, other in enumerate(errors):
            if other is not None:
                other.add_note(f"(raised on rank {rank})")
                raise other

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that holds no collective; if it fails on one rank, it fails on all."""
        try:
            yield
        except Exception as error:
            self.raise_any(error)
        else:
            self.raise_any(None)


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in with its text if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
