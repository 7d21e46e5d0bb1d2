"""Sends messages that carry the ranks' status, so that an error on one is raised on all.

Each collective has the frame that was forecast. If a rank's message has that frame, it travels
there and then. If not, only its status does, which announces the right frame for a second
collective. A rank that has failed says so in the status, whichever message the others have come to.
The group stays usable afterwards.
"""

import pickle
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from psqp_dist.parallel.frames import STATUS_BITS, Forecast, Frame, Kind, ProcessGroup, signature_of
from psqp_dist.runtime.memory import is_out_of_memory

Answer = Callable[[int], None]  # joins the message that another rank has requested

CHECK = 0  # the request for a status alone, which any rank answers

# The places of the status's bits. The first is always 1, and counts the ranks.
_FAILED = 1
_REQUESTS = 2
_NOTICES = range(3, 35)
_SIGNATURE = range(35, STATUS_BITS)

_SHARED = "raised_on_all_ranks"  # an attribute of such errors: the number of their collective
_collectives = 0
_answers: list[Answer] = []


class Purpose(NamedTuple):
    """What a message is for. The ranks must agree on the name, and on the details' `repr`."""

    name: str
    details: object = None


class Message(NamedTuple):
    """What one rank wants to send.

    Attributes:
        parts: End to end. If its kind sends rows, each part has one for each rank.
        request: If the other ranks need not have come to it, its number for their `Answer`.
    """

    purpose: Purpose
    kind: Kind = Kind.SUM
    dtype: torch.dtype = torch.float64
    parts: Sequence[Tensor] = ()
    request: int | None = None

    @property
    def length(self) -> int:
        """The numbers in a row."""
        return sum(part.shape[1 if self.kind.sends_rows else 0 :].numel() for part in self.parts)


class OutOfStep(RuntimeError):
    """The ranks have come to different messages. `purposes` has that of each."""

    purposes: Sequence[Purpose] = ()


@dataclass
class GroupState:
    """What this process knows of a group, whichever object sends to it.

    Attributes:
        notice: A number below 32 that this rank tells in every status, or 0.
        heard: The greatest one in the last status.
        delivery: Tensors, and the vector from rank 0 that they get when the step closes.
    """

    forecast: Forecast = field(default_factory=Forecast)
    notice: int = 0
    heard: int = 0
    delivery: tuple[list[Tensor], Tensor] | None = None


_states: WeakKeyDictionary[object, GroupState] = WeakKeyDictionary()


@contextmanager
def answering(answer: Answer) -> Iterator[None]:
    """In the block, `answer` gets other ranks' requests. All ranks must meet at both its ends."""
    _answers.append(answer)
    try:
        yield
    finally:
        _answers.pop()


def is_answering() -> bool:
    """Whether this is within `answering`."""
    return bool(_answers)


def collectives_so_far() -> int:
    """In this process."""
    return _collectives


def is_shared(error: BaseException | None, earlier: BaseException | None) -> bool:
    """Whether all ranks are raising `error`, or one since `earlier` that it takes the place of."""
    if error is None or error is earlier:
        return False
    return vars(error).get(_SHARED) == _collectives or is_shared(error.__context__, earlier)


class Channel(NamedTuple):
    """To the `size` ranks of a group, from a device."""

    group: ProcessGroup
    size: int
    device: torch.device

    @property
    def state(self) -> GroupState:
        """That of the group."""
        key = self.group or dist.group.WORLD
        if key not in _states:
            _states[key] = GroupState()
        return _states[key]

    def send(self, message: Message) -> Tensor:
        """Collective. What arrives, which has a row from each rank unless it is a sum."""
        length = message.length
        frame = Frame.suiting(message.kind, message.dtype, length)
        signature = signature_of(message.purpose, message.kind, message.dtype, length)
        status = signature % 2 ** len(_SIGNATURE) << _SIGNATURE.start
        status |= (message.request is not None) << _REQUESTS
        forecast = self.state.forecast
        while True:
            is_expected = forecast.frame == frame
            inbox, counts = self._collective(status, message.parts if is_expected else ())
            agree = all(counts[place] in (0, counts[0]) for place in _SIGNATURE)
            if counts[_FAILED] or not agree:
                del inbox
                if not self._served(counts, message.request):
                    self._raise_everywhere(message.purpose, None)
            elif is_expected:
                forecast.note(message.purpose.name, signature, frame, self.size)
                return inbox[..., STATUS_BITS : STATUS_BITS + length]
            else:
                del inbox
                forecast.announce(frame)

    def fail(self, error: Exception) -> NoReturn:
        """Tell the others of an error, and raise it."""
        if is_out_of_memory(error):  # the frame needs room
            traceback.clear_frames(error.__traceback__)
        while self._served(self._collective(1 << _FAILED, ())[1], None):
            pass
        self._raise_everywhere(Purpose("an error"), error)

    def _collective(self, status: int, parts: Sequence[Tensor]) -> tuple[Tensor, list[float]]:
        """One in the forecast frame. Returns what arrives, and the ranks that set each bit."""
        global _collectives
        state = self.state
        frame = state.forecast.frame
        status |= 1 | 1 << _NOTICES[state.notice]
        message = frame.filled(status, parts, self.size, self.device)
        inbox = frame.run(frame.inbox(message, self.size), message, self.group)
        _collectives += 1
        state.forecast.announce(None)
        bits = inbox[..., :STATUS_BITS]
        counts = (bits if bits.ndim == 1 else bits.sum(0)).tolist()
        state.heard = max((n for n, place in enumerate(_NOTICES) if counts[place]), default=0)
        return inbox, counts

    def _served(self, counts: list[float], own: int | None) -> bool:
        """Join the least of the ranks' requests, unless it is this rank's own. False if none is.

        An error waits for the requests, which come from within code that might catch it.
        """
        if not counts[_REQUESTS]:
            return False
        least = torch.full((1,), 2**62 if own is None else own, device=self.device)
        dist.all_reduce(least, dist.ReduceOp.MIN, self.group)
        request = int(least)
        if request == CHECK and counts[_FAILED]:
            return False
        if request != own and request == CHECK:
            self.send(Message(Purpose("check"), request=CHECK))
        elif request != own:
            _answers[-1](request)
        return True

    def _raise_everywhere(self, purpose: Purpose, error: Exception | None) -> NoReturn:
        """Raise this rank's error, or else that of the first rank that has one."""
        reports: list[tuple[Purpose, Exception | None]] = [(purpose, None)] * self.size
        dist.all_gather_object(reports, (purpose, _portable(error)), group=self.group)
        for rank, (_, other) in enumerate(reports):
            if error is None and other is not None:
                error = other
                error.add_note(f"(raised on rank {rank})")
        if error is None:
            purposes = [purpose for purpose, _ in reports]
            names = [purpose.name for purpose in purposes]
            error = OutOfStep(f"the ranks are out of step: they have come to {names}")
            error.purposes = purposes
        vars(error)[_SHARED] = _collectives
        raise error


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in with its text if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
