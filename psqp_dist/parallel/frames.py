"""The shapes of messages, and the forecast of the next one.

A rank that has failed must still join the collective that the others have come to, and cannot know
which that is. So every rank uses the frame that the past messages forecast, whatever it has to say.
"""

import zlib
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from psqp_dist.runtime import sizes

# None is the default group, or this process alone if there is none.
ProcessGroup: TypeAlias = "dist.ProcessGroup | None"

STATUS_BITS = 64  # at the start of each message. Each is a number, so that a sum counts the ranks
# The purposes of the message that ends a step, and of one that only a new optimizer sends.
MEETING = "meet"
NEW_WEIGHTS = "new weights"
_FEW_RANKS = 4  # sum a short message by an all-gather, which takes half an all-reduce's rounds
_MOST_CONTEXTS = 4096  # after which a forecast starts anew


class Kind(Enum):
    """A collective. In the last two a rank sends a row to each rank."""

    SUM = auto()  # all-reduce
    GATHER = auto()  # all-gather
    SCATTER_SUM = auto()  # reduce-scatter
    EXCHANGE = auto()  # all-to-all

    @property
    def sends_rows(self) -> bool:
        """Whether a rank has another message for each rank."""
        return self in (Kind.SCATTER_SUM, Kind.EXCHANGE)


class Frame(NamedTuple):
    """All that the ranks must have alike for a collective to work.

    Attributes:
        length: The numbers in a row, after the status.
    """

    kind: Kind
    dtype: torch.dtype
    length: int

    @staticmethod
    def usual() -> "Frame":
        """That of every small sum, and of a status alone."""
        return Frame(Kind.SUM, torch.float64, sizes.SMALL_MESSAGE)

    @staticmethod
    def suiting(kind: Kind, dtype: torch.dtype, length: int) -> "Frame":
        """The one in which such a message travels."""
        is_small = kind is Kind.SUM and length <= sizes.SMALL_MESSAGE
        return Frame.usual() if is_small else Frame(kind, dtype, length)

    def filled(
        self, status: int, parts: Sequence[Tensor], size: int, device: torch.device
    ) -> Tensor:
        """A message for `size` ranks: the bits of the status, the parts, and then zeros."""
        rows = (size,) if self.kind.sends_rows else ()
        message = torch.empty(*rows, STATUS_BITS + self.length, dtype=self.dtype, device=device)
        message[..., :STATUS_BITS] = _bits(status, self.dtype, device)
        start = STATUS_BITS
        for part in parts:
            stop = start + part.shape[len(rows) :].numel()
            message[..., start:stop].view(part.shape).copy_(part, non_blocking=part.is_cpu)
            start = stop
        message[..., start:].zero_()
        return message

    def inbox(self, message: Tensor, size: int) -> Tensor:
        """Room for what `size` ranks make of such a message."""
        is_quick = size <= _FEW_RANKS and size * message.nbytes <= sizes.GATHERED_SUM_BYTES
        if self.kind is Kind.SUM and not is_quick:
            return message
        rows = () if self.kind is Kind.SCATTER_SUM else (size,)
        return message.new_empty(*rows, message.shape[-1])

    def run(self, inbox: Tensor, message: Tensor, group: ProcessGroup) -> Tensor:
        """The collective itself. It returns what arrives."""
        if inbox is message:
            dist.all_reduce(message, group=group)
        elif self.kind is Kind.EXCHANGE:
            dist.all_to_all_single(inbox, message, group=group)
        elif self.kind is Kind.SCATTER_SUM:  # torch 2.13 has renamed these two
            scatter = getattr(dist, "reduce_scatter_single", dist.reduce_scatter_tensor)
            scatter(inbox, message.view(-1), group=group)
        else:
            gather = getattr(dist, "all_gather_single", dist.all_gather_into_tensor)
            gather(inbox.view(-1), message, group=group)
        if self.kind is not Kind.SUM or inbox is message:
            return inbox
        total, *others = inbox
        for other in others:  # in one order, so that all ranks round alike
            total += other
        return total


@lru_cache(maxsize=1024)
def _bits(status: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    bits = [status >> place & 1 for place in range(STATUS_BITS)]
    with torch.inference_mode(False):
        return torch.tensor(bits, dtype=dtype, device="cpu").to(device, non_blocking=True)


def signature_of(*description: object) -> int:
    """A checksum that is the same in every process."""
    return zlib.crc32(repr(description).encode())


class Forecast:
    """Expects what last followed the same messages, counted from a meeting. All ranks' are alike.

    Where those are new, it expects what last followed a message with the same purpose.
    """

    def __init__(self) -> None:
        self._successors: dict[object, Frame] = {}
        self._contexts: list[object] = []  # of the last message, the most telling first
        self._path = 0  # a checksum of the messages since the last meeting
        self._announced: Frame | None = None

    @property
    def frame(self) -> Frame:
        """That of the next collective."""
        known = filter(None, map(self._successors.get, self._contexts))
        return self._announced or next(known, Frame.usual())

    def announce(self, frame: Frame | None) -> None:
        """All ranks have asked for another frame, which is therefore the next."""
        self._announced = frame

    def note(self, purpose: str, signature: int, frame: Frame, size: int) -> None:
        """All `size` ranks have sent that message."""
        if purpose == NEW_WEIGHTS or len(self._successors) > _MOST_CONTEXTS:
            self._successors.clear()
        rows = 1 if frame.kind is Kind.SUM else size
        is_huge = rows * frame.length * frame.dtype.itemsize > sizes.FORECAST_BYTES
        for context in self._contexts:
            self._successors[context] = Frame.usual() if is_huge else frame
        path = hash((self._path, signature))
        self._contexts = [path, purpose]
        self._path = 0 if purpose == MEETING else path
        self._announced = None
