"""The collectives. With one process each of them is the identity.

Every collective begins with a roll call: a short message, always of one size, that says whether the
rank is well. A rank that fails inside `together` answers the next roll call with its error,
whichever collective the others have reached. So all raise it, and the group stays usable. A small
message rides in the roll call, and needs no other. A rank may also make a request of all the others
in one, which they serve before they repeat their own.
"""

import atexit
import functools
import pickle
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

T = TypeVar("T")

_ROOM, _LEAST_ROOM = 2**16, 2**8  # bytes that can ride in a roll call: in all, and to each rank
_SHARED = "raised_on_all_ranks"  # an attribute of such errors: the number of their roll call
_roll_calls = 0
_answers: list[Callable[[dict[int, int]], None]] = []


@contextmanager
def answering(answer: Callable[[dict[int, int]], None]) -> Iterator[None]:
    """In the block, `answer` gets each rank's request. All ranks must meet at both its ends."""
    _answers.append(answer)
    try:
        yield
    finally:
        _answers.pop()


def is_answering() -> bool:
    return bool(_answers)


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
        earlier, calls = sys.exception(), _roll_calls
        try:
            yield
        except Exception as error:
            if self.size > 1 and (calls == _roll_calls or not _is_shared(error, earlier)):
                self._roll_call("an error", error=error)
            raise
        self.meet()

    def meet(self) -> None:
        """A roll call alone. It goes before collectives that are not this class's."""
        if self.size > 1:
            self._roll_call("meet")

    def ask(self, request: int) -> None:
        """Have all ranks answer a request, which is at least 0, wherever they have come to."""
        if self.size == 1:
            return _answers[-1]({0: request})
        self._call(self._blank(), -1 - request)
        return None

    def send_and_receive(self, moves: Sequence[tuple[int, Tensor, int]]) -> None:
        """Within an answer: for each (sends, tensor, peer), in the same order at both ends."""
        ops = [
            dist.P2POp(dist.isend if sends else dist.irecv, part, group=self.group, group_peer=peer)
            for sends, part, peer in moves
            if len(part)
        ]
        for work in dist.batch_isend_irecv(ops) if ops else ():
            work.wait()

    def _blank(self) -> Tensor:
        room = max(_ROOM // self.size // 8 * 8, _LEAST_ROOM)
        return torch.empty(self.size, 8 + room, dtype=torch.uint8, device=self.device)

    def _call(self, sent: Tensor, word: int) -> tuple[Tensor, list[int]]:
        """All ranks' rows for this one, and their first words, once their requests are served."""
        sent.view(torch.int64)[:, 0].fill_(word)
        received = torch.empty_like(sent)
        while True:
            dist.all_to_all_single(received, sent, group=self.group)  # others take two rounds
            words = received.view(torch.int64)[:, 0].tolist()
            if requests := {rank: -1 - other for rank, other in enumerate(words) if other < 0}:
                _answers[-1](requests)
            if word < 0 or not requests:
                return received, words

    def _roll_call(
        self, purpose: str, parts: Sequence[Tensor] = (), error: Exception | None = None
    ) -> Tensor | None:
        """Send the vector `parts[r]` along to rank r. If all had room, a row of bytes from each."""
        global _roll_calls
        _roll_calls += 1
        sent = self._blank()
        fits = bool(parts) and all(8 + part.nbytes <= sent.shape[1] for part in parts)
        for row, part in zip(sent, parts if fits else (), strict=False):
            row[8 : 8 + part.nbytes].view(part.dtype).copy_(part, non_blocking=True)
        code = zlib.crc32(purpose.encode())
        received, words = self._call(sent, 2 * code + fits)
        if error is None and all(word // 2 == code for word in words):
            return received[:, 8:] if all(word % 2 for word in words) else None
        reports: list[Any] = [None] * self.size
        dist.all_gather_object(reports, (purpose, _portable(error)), group=self.group)
        if error is None:
            purposes = [purpose for purpose, _ in reports]
            error = RuntimeError(f"the ranks are out of step: they have come to {purposes}")
            for rank, (_, other) in reversed(list(enumerate(reports))):
                if other is not None:
                    other.add_note(f"(raised on rank {rank})")
                    error = other
        vars(error)[_SHARED] = _roll_calls
        raise error

    def compare(self, numbers: Tensor) -> Tensor:
        """A row on the host with each rank's few `numbers`."""
        own = numbers.to(self.device, non_blocking=True)
        return self.gather(own, [len(own)] * self.size).view(self.size, -1).cpu()

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks. It may overwrite `tensor`."""
        if self.size == 1:
            return tensor
        message = tensor.to(self.device, non_blocking=tensor.is_cpu).contiguous().view(-1)
        rows = self._roll_call(f"sum of {len(message)}", [message] * self.size)
        if rows is None:
            dist.all_reduce(message, group=self.group)
        else:
            first, *others = rows[:, : message.nbytes].view(message.dtype)
            message = sum(others, first)  # in one order, so all ranks round alike
        return message.view(tensor.shape).to(tensor.device)

    def exchange(self, outgoing: Sequence[Tensor], incoming: Sequence[int]) -> Tensor:
        """Send `outgoing[r]` to rank r; return the `incoming[r]` numbers from each, end to end."""
        parts = [part.reshape(-1) for part in outgoing]
        if self.size == 1:
            return parts[0]
        # Whatever may fail must do so before the roll call.
        sent, sizes = torch.cat(parts), [len(part) for part in parts]
        received = sent.new_empty(sum(incoming))
        rows = self._roll_call("exchange", parts)
        if rows is None:
            dist.all_to_all_single(received, sent, list(incoming), sizes, group=self.group)
            return received
        found = [row.view(sent.dtype)[:size] for row, size in zip(rows, incoming, strict=True)]
        return torch.cat(found, out=received)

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

    def first(self, values: NDArray[Any]) -> NDArray[Any]:
        """Rank 0's `values`, which have one length on all, for whatever ranks must decide alike."""
        if self.size == 1:
            return values
        return self.sum(torch.from_numpy(np.zeros_like(values) if self.rank else values)).numpy()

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


class Alone(Ranks):
    """This process alone, whatever groups there are."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.group, self.rank, self.size = device, None, 0, 1


def _is_shared(error: BaseException | None, earlier: BaseException | None) -> bool:
    """Whether all ranks are raising `error`, or one since `earlier` that it takes the place of."""
    if error is None or error is earlier:
        return False
    return vars(error).get(_SHARED) == _roll_calls or _is_shared(error.__context__, earlier)


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in with its text if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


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
