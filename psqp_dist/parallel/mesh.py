"""The ranks as a grid, and fused reductions over it."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.parallel.ranks import Alone, Ranks
from psqp_dist.runtime import internals


class Mesh(NamedTuple):
    """A grid of ranks, numbered along `shard` first. All of them divide the points.

    Attributes:
        ranks: All of them.
        replicate: Those that own the same coordinates of the weights as this rank.
        shard: Those that own all the coordinates between them, this rank among them.
    """

    ranks: Ranks
    replicate: Ranks
    shard: Ranks

    @staticmethod
    def sharded(ranks: Ranks) -> "Mesh":
        """Each rank owns other coordinates."""
        return Mesh(ranks, Alone(ranks.device), ranks)

    @staticmethod
    def replicated(ranks: Ranks) -> "Mesh":
        """Each rank owns all the coordinates."""
        return Mesh(ranks, ranks, Alone(ranks.device))

    def shard_of(self, rank: int) -> int:
        """The number of the shard that one of `ranks` owns."""
        return rank % self.shard.size


class FusedSums:
    """Sums in float64 that share one collective, and one wait for the device.

    Add all the terms first: the collective runs when a result is first read. The results are the
    same on every rank, to the last bit.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._terms: list[Tensor] = []
        self._shapes: list[torch.Size] = []

    def over_ranks(self, term: Tensor) -> "Sum":
        """The sum of a term that each rank has from its own points."""
        self._terms.append(term)
        self._shapes.append(term.shape)
        return Sum(self, len(self._shapes) - 1)

    def over_shards(self, term: Tensor) -> "Sum":
        """The sum of a term that each rank has from its own coordinates."""
        return self.over_ranks(torch.zeros_like(term) if self._mesh.replicate.rank else term)

    def download(self, tensor: Tensor) -> Tensor:
        """Bring a tensor to the host in the same wait as the sums, which must not be there yet."""
        host = torch.empty_like(tensor, device="cpu", pin_memory=tensor.is_cuda)
        host.copy_(tensor, non_blocking=True)
        _ = self.on_host  # whose wait is also for the copy before it
        return host

    @cached_property
    def _flat(self) -> Tensor:
        message = joined(self._terms, torch.float64)
        del self._terms  # which frees them, and makes a later term an error
        return self._mesh.ranks.sum(message)

    @cached_property
    def on_device(self) -> list[Tensor]:
        """All the sums."""
        return _parted(self._flat, self._shapes)

    @cached_property
    def on_host(self) -> list[Tensor]:
        """All the sums, on the CPU."""
        return self.on_device if self._flat.is_cpu else _parted(self._flat.cpu(), self._shapes)


class Sum(NamedTuple):
    """One result of `FusedSums`."""

    sums: FusedSums
    position: int

    @property
    def on_device(self) -> Tensor:
        """Its value, with no wait."""
        return self.sums.on_device[self.position]

    @property
    def on_host(self) -> Tensor:
        """Its value on the CPU."""
        return self.sums.on_host[self.position]


def _parted(flat: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    parts = flat.split_with_sizes([shape.numel() for shape in shapes])
    pairs = zip(parts, shapes, strict=True)
    return [part if len(shape) == 1 else part.view(shape) for part, shape in pairs]


def joined(tensors: list[Tensor], dtype: torch.dtype) -> Tensor:
    """A new vector with all their entries."""
    flat: Tensor = internals.joined(tensors)  # of one tensor, it is a view
    return flat if flat.dtype is dtype and len(tensors) > 1 else flat.to(dtype, copy=True)
