"""The collectives. With one process each of them is the identity.

Every collective begins with a roll call: a short message, always of one size, that says whether the
rank is well. A rank that fails inside `together` answers the next roll call with its error,
whichever collective the others have reached. So all raise it, and the group stays usable.
"""

import atexit
import functools
import pickle
import sys
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_ROOM = 255  # numbers that can ride in a roll call
_SHARED = "raised_on_all_ranks"  # an attribute of such errors


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def share(count: int, rank: int, size: int) -> slice:
    """The consecutive items, out of `count`, that fall to one of `size` ranks."""
    return slice(-(-count * rank // size), -(-count * (rank + 1) // size))


class Ranks:
    """The processes of a group: the default one, or this process alone if there is none.

    Args:
        device: Where the work is. Messages go from there, as NCCL takes no others.
    """

    def __init__(self, device: torch.device, group: "dist.ProcessGroup | None" = None) -> None:
        self.device, self.group = device, group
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

    def share(self, count: int) -> slice:
        return share(count, self.rank, self.size)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on one rank, it fails on all. Its collectives must be this class's."""
        earlier = sys.exception()
        try:
            yield
        except Exception as error:
            if self.size > 1 and not _is_shared(error, earlier):
                self._roll_call("an error", error=error)
            raise
        self.meet()

    def meet(self) -> None:
        """A roll call alone. It goes before collectives that are not this class's."""
        if self.size > 1:
            self._roll_call("meet")

    def _roll_call(
        self, purpose: str, numbers: Tensor | None = None, error: Exception | None = None
    ) -> Tensor:
        """Every rank's `numbers`, as float64 rows on the host."""
        size = 0 if numbers is None else numbers.numel()
        sent = torch.zeros(self.size, _ROOM + 1, dtype=torch.float64, device=self.device)
        if numbers is not None:
            sent[:, :size] = numbers.reshape(-1).to(self.device, non_blocking=True)
        sent[:, -1].fill_(code := zlib.crc32(f"{purpose} {size}".encode()))
        received = torch.empty_like(sent)
        dist.all_to_all_single(received, sent, group=self.group)  # one round, where others take two
        received = received.cpu()
        if error is None and set(received[:, -1].tolist()) == {code}:
            return received[:, :size]
        reports: list[Any] = [None] * self.size
        dist.all_gather_object(reports, (purpose, _portable(error)), group=self.group)
        if error is None:
            purposes = [purpose for purpose, _ in reports]
            error = RuntimeError(f"the ranks are out of step: they have come to {purposes}")
            for rank, (_, other) in reversed(list(enumerate(reports))):
                if other is not None:
                    other.add_note(f"(raised on rank {rank})")
                    error = other
        vars(error)[_SHARED] = True
        raise error

    def compare(self, numbers: Tensor) -> Tensor:
        """A row on the host with each rank's few `numbers`."""
        return self._roll_call("compare", numbers) if self.size > 1 else numbers.cpu()[None]

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks. It may overwrite `tensor`."""
        if self.size == 1:
            return tensor
        if tensor.numel() <= _ROOM:
            return (
                self._roll_call("sum", tensor)
                .sum(0)
                .view(tensor.shape)
                .to(tensor, non_blocking=True)
            )
        message = tensor.to(self.device).contiguous()
        self._roll_call(f"sum of {message.numel()}")
        dist.all_reduce(message, group=self.group)
        return message.to(tensor.device)

    def exchange(self, outgoing: Sequence[Tensor], incoming: Sequence[int]) -> Tensor:
        """Send `outgoing[r]` to rank r; return the `incoming[r]` numbers from each, end to end."""
        if self.size == 1:
            return outgoing[0].reshape(-1)
        sent = torch.cat([part.reshape(-1) for part in outgoing])
        received, sizes = sent.new_empty(sum(incoming)), [part.numel() for part in outgoing]
        self._roll_call("exchange")
        dist.all_to_all_single(received, sent, list(incoming), sizes, group=self.group)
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
        return self.exchange([shard] * self.size, sizes)

    def copy_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite `tensors` with rank 0's."""
        for tensor in tensors if self.size > 1 else ():
            message = tensor.detach().to(self.device).contiguous()
            real = torch.view_as_real(message) if message.is_complex() else message
            self._roll_call("broadcast")
            dist.broadcast(real, group=self.group, group_src=0)
            tensor.detach().copy_(message)

    def gather_objects(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        pickled = pickle.dumps(value)  # before the roll call, since it may fail
        self._roll_call("gather objects")
        dist.all_gather_object(values, pickled, group=self.group)
        return list(map(pickle.loads, values))

    def broadcast_object(self, value: T, source: int = 0) -> T:
        if self.size == 1:
            return value
        box = [pickle.dumps(value) if self.rank == source else b""]
        self._roll_call("broadcast an object")
        dist.broadcast_object_list(box, group=self.group, group_src=source)
        return value if self.rank == source else pickle.loads(box[0])


def _is_shared(error: BaseException | None, earlier: BaseException | None) -> bool:
    """Whether all ranks are raising `error`, or one since `earlier` that it takes the place of."""
    if error is None or error is earlier:
        return False
    return _SHARED in vars(error) or _is_shared(error.__context__, earlier)


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in with its text if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


@functools.cache
def _pause_at_exit() -> None:
    """Give up the GIL for a moment before the interpreter shuts down.

    A gloo thread frees a collective's tensors after the caller has moved on, and needs the GIL for
    that. If it is still waiting at shutdown, the process aborts. `destroy_process_group` does not
    end those threads while anything, such as DDP or a module of torch itself, refers to the group.
    """
    atexit.register(time.sleep, 0.1)
