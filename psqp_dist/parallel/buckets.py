"""FSDP2's sharded weights, their stand-ins, and the messages that fill those and empty them.

A stand-in is a plain parameter of the full shape, which mostly has no memory.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from psqp_dist.parallel.channel import Message, Purpose
from psqp_dist.parallel.frames import Kind
from psqp_dist.parallel.layout import as_real, real_size
from psqp_dist.parallel.mesh import Mesh
from psqp_dist.runtime.internals import FsdpRecord

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor

# The weights of one `fully_shard` are gathered together, unless they are more than the first share
# of the model. Then about the second share is.
_LARGEST_UNIT = 1 / 4
_PART_OF_UNIT = 1 / 16


def local_part(tensor: Tensor) -> Tensor:
    """This rank's shard of a DTensor, in real numbers."""
    return as_real(cast("DTensor", tensor).to_local())


class ShardedWeight:
    """A DTensor parameter that is cut along its first axis, and its stand-in.

    All but those two are real, with two entries for a complex number.

    Attributes:
        edges: Where each shard begins and ends among its entries.
        padded: The stand-in's memory, with a row for each shard.
        local: This rank's shard as a vector, while it may be gathered.
    """

    local: Tensor

    def __init__(self, record: FsdpRecord, mesh: Mesh) -> None:
        param = self.param = record.param
        self.record = record
        self._mesh = mesh
        shards = mesh.shard.size
        size = real_size(param)
        length = -(-len(param) // shards) * (size // max(len(param), 1))
        self.edges = [min(shard * length, size) for shard in range(shards + 1)]
        with torch.inference_mode(False):
            dtype = param.dtype.to_real() if param.is_complex() else param.dtype
            self.padded = torch.empty(shards, length, dtype=dtype, device=param.device)
            entries = self.padded.data.view(-1)[:size]  # with its own version
            if param.is_complex():
                entries = torch.view_as_complex(entries.view(-1, 2))
            self.stand_in = nn.Parameter(entries.view(param.shape))
        self.storage = self.padded.untyped_storage()
        self.storage.resize_(0)

    def keep_writes(self) -> None:
        """Copy this rank's part of the stand-in to its shard."""
        self.local.copy_(self.padded[self._mesh.shard.rank, : len(self.local)])

    def reduce(self, gradient: Tensor | None, request: int) -> None:
        """Collective. Add the ranks' whole gradients to the shards', as FSDP would. None is 0."""
        mesh = self._mesh
        own = self.local.new_zeros(0) if gradient is None else gradient.reshape(-1)
        own = functional.pad(own, (0, self.padded.numel() - len(own))).view_as(self.padded)
        purpose = Purpose("a weight's gradient", request)
        for ranks, kind in [(mesh.shard, Kind.SCATTER_SUM), (mesh.replicate, Kind.SUM)]:
            if ranks.size > 1:
                own = ranks.send(Message(purpose, kind, own.dtype, [own], request))
        own = own.view(-1).to(self.local.dtype)
        divisor, hook = self.record.reduction()
        if hook:
            hook(own)
        if self.param.grad is None:
            self.param.grad = torch.zeros_like(self.param)
        alpha = 1 / (divisor or mesh.ranks.size)
        local_part(self.param.grad).view(-1).add_(own[: len(self.local)], alpha=alpha)


class Bucket:
    """Weights that are gathered in one message."""

    def __init__(self, weights: Sequence[ShardedWeight], mesh: Mesh) -> None:
        self.weights = weights
        self.nbytes = _nbytes(weights)
        self._shard = mesh.shard

    def gathered(self, request: int) -> Tensor:
        """Collective. A row of bytes for each shard."""
        parts = []
        for weight in self.weights:
            parts.append(weight.local.view(torch.uint8))
            missing = weight.padded.nbytes // self._shard.size - len(parts[-1])
            if missing:
                parts.append(parts[-1].new_zeros(missing))
        if self._shard.size == 1:
            return torch.cat(parts)[None]
        purpose = Purpose("some weights", request)
        return self._shard.send(Message(purpose, Kind.GATHER, torch.uint8, parts, request))

    def fill(self, rows: Tensor) -> None:
        """Give the stand-ins their memory, and what `gathered` returned."""
        widths = [weight.padded.nbytes // self._shard.size for weight in self.weights]
        for weight, part in zip(self.weights, rows.split_with_sizes(widths, 1), strict=True):
            weight.storage.resize_(weight.padded.nbytes)
            weight.padded.view(torch.uint8).copy_(part)

    def free(self) -> None:
        """Take the stand-ins' memory."""
        for weight in self.weights:
            weight.storage.resize_(0)


def buckets_of(units: Sequence[Sequence[ShardedWeight]], mesh: Mesh) -> list[Bucket]:
    """From the weights of each `fully_shard`."""
    total = sum(map(_nbytes, units))
    groups: list[Sequence[ShardedWeight]] = []
    for unit in filter(None, units):
        is_small = _nbytes(unit) <= _LARGEST_UNIT * total
        groups += [unit] if is_small else _divided(unit, _PART_OF_UNIT * total)
    return [Bucket(group, mesh) for group in groups]


def _divided(unit: Sequence[ShardedWeight], size: float) -> Iterator[list[ShardedWeight]]:
    """Groups of at least that many bytes. A bias stays with its weight."""
    group: list[ShardedWeight] = []
    for weight in unit:
        if weight.param.ndim > 1 and _nbytes(group) >= size:
            yield group
            group = []
        group.append(weight)
    yield group


def _nbytes(weights: Sequence[ShardedWeight]) -> int:
    return sum(weight.padded.nbytes for weight in weights)
