"""The ranks as a grid, and fused collectives over it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.parallel.channel import Message, Purpose
from psqp_dist.parallel.frames import Kind
from psqp_dist.parallel.ranks import Alone, Ranks
from psqp_dist.runtime import internals

_SUMS = Purpose("sums")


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

    @property
    def is_replicated(self) -> bool:
        """Whether each rank owns all the coordinates."""
        return self.shard.size == 1

    def over_shards(self, term: Tensor) -> Tensor:
        """Collective. The sum of a term that each rank has from its own coordinates.

        It is that of the first replica, as devices need not round alike.
        """
        return self.ranks.sum(torch.zeros_like(term) if self.replicate.rank else term)


class FusedSums:
    """Sums that share one collective, and one wait for the device.

    Add all the terms first: the collective runs when a result is first read. The results are the
    same on every rank, to the last bit.
    """

    def __init__(
        self, mesh: Mesh, purpose: Purpose = _SUMS, dtype: torch.dtype = torch.float64
    ) -> None:
        self._mesh = mesh
        self._purpose = purpose
        self._dtype = dtype
        self._terms: list[Tensor] = []
        self._shapes: list[torch.Size] = []

    def __len__(self) -> int:
        return len(self._shapes)

    def over_ranks(self, term: Tensor) -> "Sum":
        """The sum of a term that each rank has from its own points."""
        self._terms.append(term)
        self._shapes.append(term.shape)
        return Sum(self, len(self._shapes) - 1)

    def over_shards(self, term: Tensor) -> "Sum":
        """As `Mesh.over_shards`."""
        return self.over_ranks(torch.zeros_like(term) if self._mesh.replicate.rank else term)

    def download(self, tensor: Tensor) -> Tensor:
        """Bring a tensor to the host in the same wait as the sums, which must not be there yet."""
        host = torch.empty_like(tensor, device="cpu", pin_memory=tensor.is_cuda)
        host.copy_(tensor, non_blocking=True)
        _ = self.on_host  # whose wait is also for the copy before it
        return host

    @cached_property
    def _flat(self) -> Tensor:
        terms = self._terms
        del self._terms  # which frees them, and makes a later term an error
        ranks = self._mesh.ranks
        if ranks.size == 1:
            return joined(terms, self._dtype)
        total = ranks.send(Message(self._purpose, Kind.SUM, self._dtype, terms))
        return total.to(terms[0].device, self._dtype)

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


class Cargo:
    """What the ranks trade of their own points: in one all-to-all, and in one sum.

    Add all of it, `send` it, and then read the results.

    Args:
        dtype: That of the all-to-all, and of a sharded model's sums.
    """

    def __init__(self, mesh: Mesh, purpose: Purpose, dtype: torch.dtype) -> None:
        self.mesh = mesh
        self.purpose = purpose
        self.sums = FusedSums(mesh, purpose, torch.float64 if mesh.is_replicated else dtype)
        self._dtype = dtype
        self._outgoing: list[Tensor] = []
        self._incoming: list[Tensor] = []

    def exchange(self, outgoing: Tensor) -> Callable[[], Tensor]:
        """Send `outgoing[r]` to rank r. The result has that shape, with a row from each rank."""
        position = len(self._outgoing)
        self._outgoing.append(outgoing)
        return lambda: self._incoming[position]

    def send(self) -> None:
        """Collective, among several ranks.

        Raises:
            OutOfStep: If the ranks' purposes differ.
        """
        ranks = self.mesh.ranks
        shapes = [part.shape for part in self._outgoing]
        if shapes:
            device = self._outgoing[0].device
            rows = ranks.send(Message(self.purpose, Kind.EXCHANGE, self._dtype, self._outgoing))
            self._outgoing.clear()
            parts = rows.to(device).split_with_sizes([shape[1:].numel() for shape in shapes], 1)
            self._incoming = [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
        if self.sums:
            _ = self.sums.on_device
        elif not shapes:
            ranks.send(Message(self.purpose))


def _parted(flat: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    parts = flat.split_with_sizes([shape.numel() for shape in shapes])
    pairs = zip(parts, shapes, strict=True)
    return [part if len(shape) == 1 else part.view(shape) for part, shape in pairs]


def joined(tensors: list[Tensor], dtype: torch.dtype) -> Tensor:
    """A new vector with all their entries."""
    flat: Tensor = internals.joined(tensors)  # of one tensor, it is a view
    return flat if flat.dtype is dtype and len(tensors) > 1 else flat.to(dtype, copy=True)
