"""The collectives. With one process each of them is the identity.

Every collective begins with a status exchange: a short message, always of one size, that says
whether the rank is well. A rank that fails inside `together` sends its error in the next one,
whichever collective the others have reached. So all raise it, and the group stays usable. A small
message travels within the status exchange, and needs no other. A rank may also make a request of
all the others in one, which they serve before they repeat their own.
"""

import atexit
import functools
import pickle
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, NoReturn, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from psqp_dist.runtime import sizes

T = TypeVar("T")

# None is the default group, or this process alone if there is none.
ProcessGroup: TypeAlias = "dist.ProcessGroup | None"
Answer = Callable[[dict[int, int]], None]  # serves the requests, given by the rank that asks

_WORD = 8  # bytes of the status, at the start of each message
_SHARED = "raised_on_all_ranks"  # an attribute of such errors: the number of their status exchange
_status_exchanges = 0
_answers: list[Answer] = []


class Transfer(NamedTuple):
    """One point-to-point message."""

    sends: bool  # else this rank receives it
    tensor: Tensor
    peer: int


@contextmanager
def answering(answer: Answer) -> Iterator[None]:
    """In the block, `answer` gets each rank's request. All ranks must meet at both its ends."""
    _answers.append(answer)
    try:
        yield
    finally:
        _answers.pop()


def is_answering() -> bool:
    """Whether this is within `answering`."""
    return bool(_answers)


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

    def share(self, count: int) -> slice:
        """The consecutive items, out of `count`, that fall to this rank."""
        return share(count, self.rank, self.size)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on one rank, it fails on all. Its collectives must be this class's."""
        earlier = sys.exception()
        exchanges = _status_exchanges
        try:
            yield
        except Exception as error:
            is_known = exchanges != _status_exchanges and _is_shared(error, earlier)
            if self.size > 1 and not is_known:
                self._exchange_status("an error", error=error)
            raise
        self.meet()

    def meet(self) -> None:
        """A status exchange alone. It goes before collectives that are not this class's."""
        if self.size > 1:
            self._exchange_status("meet")

    def ask(self, request: int) -> None:
        """Have all ranks answer a request, which is at least 0, wherever they have come to."""
        if self.size == 1:
            _answers[-1]({0: request})
        else:
            self._send_words(self._blank(), -1 - request)

    def send_and_receive(self, transfers: Sequence[Transfer]) -> None:
        """Within an answer: make the transfers, which are in the same order at both ends."""
        ops = [
            dist.P2POp(dist.isend if sends else dist.irecv, part, group=self.group, group_peer=peer)
            for sends, part, peer in transfers
            if len(part)
        ]
        for work in dist.batch_isend_irecv(ops) if ops else ():
            work.wait()

    def _blank(self) -> Tensor:
        room = max(sizes.STATUS_BYTES // self.size // _WORD * _WORD, sizes.STATUS_BYTES_PER_RANK)
        return torch.empty(self.size, _WORD + room, dtype=torch.uint8, device=self.device)

    def _send_words(self, sent: Tensor, word: int) -> tuple[Tensor, list[int]]:
        """All ranks' rows for this one, and their first words, once their requests are served."""
        sent.view(torch.int64)[:, 0].fill_(word)
        received = torch.empty_like(sent)
        while True:
            dist.all_to_all_single(received, sent, group=self.group)  # others take two rounds
            words = received.view(torch.int64)[:, 0].tolist()
            requests = {rank: -1 - other for rank, other in enumerate(words) if other < 0}
            if requests:
                _answers[-1](requests)
            if word < 0 or not requests:
                return received, words

    def _exchange_status(
        self, purpose: str, parts: Sequence[Tensor] = (), error: Exception | None = None
    ) -> Tensor | None:
        """Send the vector `parts[r]` along to rank r. If all had room, a row of bytes from each."""
        global _status_exchanges
        _status_exchanges += 1
        sent = self._blank()
        fits = bool(parts) and all(_WORD + part.nbytes <= sent.shape[1] for part in parts)
        if fits:
            for row, part in zip(sent, parts, strict=True):
                row[_WORD : _WORD + part.nbytes].view(part.dtype).copy_(part, non_blocking=True)
        code = zlib.crc32(purpose.encode())
        received, words = self._send_words(sent, 2 * code + int(fits))
        if error is not None or any(word // 2 != code for word in words):
            self._raise_everywhere(purpose, error)
        return received[:, _WORD:] if all(word % 2 for word in words) else None

    def _raise_everywhere(self, purpose: str, error: Exception | None) -> NoReturn:
        """Raise this rank's error, or else that of the first rank that has one."""
        reports: list[tuple[str, Exception | None]] = [("", None)] * self.size
        dist.all_gather_object(reports, (purpose, _portable(error)), group=self.group)
        for rank, (_, other) in enumerate(reports):
            if error is None and other is not None:
                error = other
                error.add_note(f"(raised on rank {rank})")
        if error is None:
            purposes = [purpose for purpose, _ in reports]
            error = RuntimeError(f"the ranks are out of step: they have come to {purposes}")
        vars(error)[_SHARED] = _status_exchanges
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
        rows = self._exchange_status(f"sum of {len(message)}", [message] * self.size)
        if rows is None:
            dist.all_reduce(message, group=self.group)
        else:
            first, *others = rows[:, : message.nbytes].view(message.dtype)
            message = sum(others, first)  # in one order, so all ranks round alike
        return message.view(tensor.shape).to(tensor.device)

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's `tensor`, which has one shape on all, for whatever they must decide alike."""
        return self.sum(torch.zeros_like(tensor) if self.rank else tensor)

    def exchange(self, outgoing: Sequence[Tensor], incoming: Sequence[int]) -> Tensor:
        """Send `outgoing[r]` to rank r; return the `incoming[r]` numbers from each, end to end."""
        parts = [part.reshape(-1) for part in outgoing]
        if self.size == 1:
            return parts[0]
        # Whatever may fail must do so before the status exchange.
        sent = torch.cat(parts)
        received = sent.new_empty(sum(incoming))
        rows = self._exchange_status("exchange", parts)
        if rows is None:
            lengths = [len(part) for part in parts]
            dist.all_to_all_single(received, sent, list(incoming), lengths, group=self.group)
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

    def gather(self, shard: Tensor, lengths: Sequence[int]) -> Tensor:
        """Every rank's vector, end to end, given their lengths."""
        return self.exchange([shard] * self.size, lengths)

    def copy_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite `tensors` with rank 0's."""
        if self.size == 1:
            return
        for tensor in tensors:
            message = tensor.detach().to(self.device).contiguous()
            real = torch.view_as_real(message) if message.is_complex() else message
            self._exchange_status("broadcast")
            dist.broadcast(real, group=self.group, group_src=0)
            tensor.detach().copy_(message)

    def gather_objects(self, value: T) -> list[T]:
        """Every rank's `value`."""
        if self.size == 1:
            return [value]
        pickles = [b""] * self.size
        own = pickle.dumps(value)  # before the status exchange, since it may fail
        self._exchange_status("gather objects")
        dist.all_gather_object(pickles, own, group=self.group)
        return list(map(pickle.loads, pickles))

    def broadcast_object(self, value: T, source: int = 0) -> T:
        """The `value` of the rank `source`."""
        if self.size == 1:
            return value
        box = [pickle.dumps(value) if self.rank == source else b""]
        self._exchange_status("broadcast an object")
        dist.broadcast_object_list(box, group=self.group, group_src=source)
        return value if self.rank == source else pickle.loads(box[0])


class Alone(Ranks):
    """This process alone, whatever groups there are."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.group = None
        self.rank = 0
        self.size = 1


def _is_shared(error: BaseException | None, earlier: BaseException | None) -> bool:
    """Whether all ranks are raising `error`, or one since `earlier` that it takes the place of."""
    if error is None or error is earlier:
        return False
    return vars(error).get(_SHARED) == _status_exchanges or _is_shared(error.__context__, earlier)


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
