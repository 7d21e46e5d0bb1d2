"""The parameters as one real vector, cut into a shard for each rank."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.parallel.mesh import Mesh, joined
from psqp_dist.parallel.ranks import Alone, share
from psqp_dist.runtime import internals


class Piece(NamedTuple):
    """The real coordinates `start:stop` of parameter number `param`."""

    param: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        """How many there are."""
        return self.stop - self.start


# From the parameters' sizes and the number of shards to each shard's pieces.
Partition = Callable[[Sequence[int], int], list[list[Piece]]]


def as_real(tensor: Tensor) -> Tensor:
    """A dense real tensor, in which a complex number is two real ones."""
    if tensor.layout is not torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    """The real numbers in a tensor."""
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def pieces_within(span: slice, offsets: Sequence[int], sizes: Sequence[int]) -> list[Piece]:
    """The pieces that `span` cuts from a vector in which the parameters start at `offsets`."""
    pieces = (
        Piece(param, max(span.start - offset, 0), min(span.stop - offset, size))
        for param, (offset, size) in enumerate(zip(offsets, sizes, strict=True))
    )
    return [piece for piece in pieces if piece.size > 0]


def even_partition(sizes: Sequence[int], ranks: int) -> list[list[Piece]]:
    """Shards of equal length, wherever the cuts fall."""
    *offsets, total = accumulate(sizes, initial=0)
    return [pieces_within(share(total, rank, ranks), offsets, sizes) for rank in range(ranks)]


def whole_partition(sizes: Sequence[int], ranks: int) -> list[list[Piece]]:
    """Shards of whole parameters, the largest first to the least loaded rank."""
    shards: list[list[Piece]] = [[] for _ in range(ranks)]
    loads = [0] * ranks
    for param in sorted(range(len(sizes)), key=lambda param: -sizes[param]):
        rank = loads.index(min(loads))
        shards[rank].append(Piece(param, 0, sizes[param]))
        loads[rank] += sizes[param]
    return [sorted(shard) for shard in shards]


class Layout:
    """Moves numbers between the parameters, which every rank holds, and this rank's shard.

    Attributes:
        shards: The pieces of each shard, and `shard_sizes` their lengths.
        pieces: Those of this rank's shard, `spans` where they lie in it, and `size` its length.
        dtype: That of the shard, which is the finest of the parameters'.
        eps: The rounding unit of the coarsest.
    """

    def __init__(
        self, params: Sequence[Tensor], mesh: Mesh, partition: Partition = even_partition
    ) -> None:
        self.params = list(params)
        self.mesh = mesh
        self.ranks = mesh.ranks
        self.param_sizes = [real_size(param) for param in params]
        self.shards = partition(self.param_sizes, mesh.shard.size)
        self.shard_sizes = [sum(piece.size for piece in shard) for shard in self.shards]
        self.pieces = self.shards[mesh.shard.rank]
        self.size = self.shard_sizes[mesh.shard.rank]
        ends = accumulate(piece.size for piece in self.pieces)
        self.spans = [slice(end - p.size, end) for p, end in zip(self.pieces, ends, strict=True)]
        dtypes = {param.dtype.to_real() for param in params}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes or [self.dtype])
        self.device = params[0].device if params else torch.device("cpu")
        self._complex = any(param.is_complex() for param in params)
        # The shards' pieces, end to end, and their order in the parameters if that is another.
        pieces = [piece for shard in self.shards for piece in shard]
        order = sorted(range(len(pieces)), key=pieces.__getitem__)
        self._piece_sizes = [piece.size for piece in pieces]
        self._order = None if order == sorted(order) else order

    @cached_property
    def alone(self) -> "Layout":
        """The same parameters, for work that this process does with no other."""
        return Layout(self.params, Mesh.replicated(Alone(self.device)))

    @cached_property
    def numbers(self) -> dict[int, int]:
        """From the id of each parameter to its position in `params`."""
        return {id(param): number for number, param in enumerate(self.params)}

    @cached_property
    def columns(self) -> list[list[slice]]:
        """For each rank of the mesh, where its shard lies among all the parameters' coordinates."""
        offsets = list(accumulate(self.param_sizes, initial=0))
        by_shard = []
        for shard in self.shards:
            spans: list[slice] = []
            for param, start, stop in shard:
                first = offsets[param] + start
                if spans and spans[-1].stop == first:
                    first = spans.pop().start
                spans.append(slice(first, offsets[param] + stop))
            by_shard.append(spans)
        return [by_shard[self.mesh.shard_of(rank)] for rank in range(self.ranks.size)]

    def zeros(self, *shape: int) -> Tensor:
        """Zeros with the shard's dtype and device."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def empty(self, dtype: torch.dtype | None = None) -> Tensor:
        """A vector with no entries, on the shard's device."""
        return torch.empty(0, dtype=dtype or self.dtype, device=self.device)

    def cut(self, tensors: Sequence[Tensor], shard: int) -> Tensor:
        """A copy of one shard's coordinates of `tensors`, which are shaped like the parameters."""
        parts = []
        for param, start, stop in self.shards[shard]:
            real = as_real(tensors[param])
            is_whole = stop - start == self.param_sizes[param]
            parts.append(real if is_whole else real.reshape(-1)[start:stop])
        return joined(parts, self.dtype) if parts else self.zeros(0)

    def gradient(self, factor: Tensor | None = None) -> Tensor:
        """This rank's shard of the ranks' mean gradient, each times its `factor`. None is zero."""
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.params]
        parts = [self.cut(grads, self.mesh.shard_of(rank)) for rank in range(self.ranks.size)]
        return self.ranks.scatter_mean(parts if factor is None else [factor * p for p in parts])

    def read(self) -> Tensor:
        """A copy of this rank's shard of the weights."""
        return self.cut(self.params, self.mesh.shard.rank)

    def snapshot(self) -> list[Tensor]:
        """A copy of the weights, which `recall` puts back without the help of any other rank."""
        return [tensor.detach().clone() for tensor in self._held()]

    def recall(self, snapshot: list[Tensor]) -> None:
        """Put back the weights of a snapshot."""
        internals.copy_each(self._held(), snapshot)

    def _held(self) -> list[Tensor]:
        return self.params

    def strangers(self) -> set[int]:
        """The ids of other tensors that hold these weights, which no constraint may use."""
        return set()

    def write(self, shard: Tensor) -> None:
        """Set the weights on every rank from the first replica's shards, so none ever differ."""
        shard = self.mesh.replicate.first(shard.to(self.dtype))
        internals.copy_each(*self._paired(self.mesh.shard.gather(shard, self.shard_sizes)))

    def move(self, change: Tensor) -> None:
        """Add the owners' shards of `change` to the weights."""
        if self.ranks.size == 1:
            internals.add_each(*self._paired(change))
        else:  # sending the weights, and not the change, keeps the ranks from ever drifting apart
            self.write(self.read().add_(change))

    def _paired(self, flat: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The parameters as real tensors, and their parts of all the shards, end to end."""
        if self._order:
            parts = flat.split_with_sizes(self._piece_sizes)
            flat = torch.cat([parts[index] for index in self._order])
        targets = [as_real(param) for param in self.params] if self._complex else self.params
        return targets, internals.parted(flat, targets)
