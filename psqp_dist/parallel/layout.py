"""The parameters as one real vector, cut into a shard for each rank."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.parallel.channel import Message, Purpose
from psqp_dist.parallel.frames import Kind
from psqp_dist.parallel.mesh import Cargo, Mesh, joined
from psqp_dist.parallel.ranks import Alone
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


def even_span(total: int, shard: int, shards: int) -> slice:
    """The coordinates of one of several shards of one length. The last ones take what is left."""
    length = -(-total // shards)
    return slice(min(shard * length, total), min((shard + 1) * length, total))


def even_partition(sizes: Sequence[int], ranks: int) -> list[list[Piece]]:
    """Shards of one length, wherever the cuts fall."""
    *offsets, total = accumulate(sizes, initial=0)
    return [pieces_within(even_span(total, rank, ranks), offsets, sizes) for rank in range(ranks)]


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
        shards: The pieces of each shard.
        pieces: Those of this rank's shard, `spans` where they lie in it, and `size` its length.
        is_replicated: Whether the shard is all the weights, in their order, on every rank.
        has_whole_params: Whether the partition is one that never cuts a parameter.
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
        self.is_replicated = mesh.is_replicated
        self.has_whole_params = partition is whole_partition
        self.pieces = self.shards[mesh.shard.rank]
        self.size = sum(piece.size for piece in self.pieces)
        ends = accumulate(piece.size for piece in self.pieces)
        self.spans = [slice(end - p.size, end) for p, end in zip(self.pieces, ends, strict=True)]
        dtypes = {param.dtype.to_real() for param in params}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes or [self.dtype])
        self.device = params[0].device if params else torch.device("cpu")
        self._complex = any(param.is_complex() for param in params)

    @cached_property
    def alone(self) -> "Layout":
        """The same parameters, for work that this process does with no other."""
        return Layout(self.params, Mesh.replicated(Alone(self.device)))

    @cached_property
    def numbers(self) -> dict[int, int]:
        """From the id of each parameter to its position in `params`."""
        return {id(param): number for number, param in enumerate(self.params)}

    @cached_property
    def is_even(self) -> bool:
        """Whether the shards are one rank's each, and lie end to end with one length but the last.

        Only then can a collective deal them out or collect them with next to no padding.
        """
        if self.is_replicated or self.mesh.replicate.size > 1 or self.has_whole_params:
            return False
        *offsets, _ = accumulate(self.param_sizes, initial=0)
        spans = [slice(r * self._longest, (r + 1) * self._longest) for r in range(self.ranks.size)]
        return self.shards == [pieces_within(span, offsets, self.param_sizes) for span in spans]

    @cached_property
    def _longest(self) -> int:
        return max(sum(piece.size for piece in shard) for shard in self.shards)

    @cached_property
    def columns(self) -> list[slice]:
        """Where each of this rank's pieces lies among all the parameters' coordinates."""
        offsets = list(accumulate(self.param_sizes, initial=0))
        return [slice(offsets[p] + start, offsets[p] + stop) for p, start, stop in self.pieces]

    def own_columns(self, whole: Tensor) -> Tensor:
        """A copy of this rank's shard of a vector with all the coordinates, or of each row."""
        if self.is_replicated:
            return whole.to(self.dtype, copy=True)
        parts = [whole[..., span] for span in (slice(0), *self.columns)]
        return torch.cat(parts, -1).to(self.dtype)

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

    def gradient(self, factor: Tensor | None, cargo: Cargo) -> Callable[[], Tensor]:
        """This rank's shard of the ranks' mean gradient, each times its `factor`. None is zero.

        Returns:
            A function for it, once `cargo` is sent.
        """
        size = self.ranks.size
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.params]
        parts = [as_real(part) for part in parts]
        if self.is_even:
            parts.append(self.zeros(size * self._longest - sum(self.param_sizes)))
        own = joined(parts, self.dtype)
        if factor is not None:
            own *= factor
        if size == 1:
            return lambda: own
        if self.is_even:
            incoming = cargo.exchange(own.view(size, -1))
            return lambda: incoming()[:, : self.size].mean(0)
        total = cargo.sums.over_ranks(own)
        return lambda: self.own_columns(total.on_device).div_(size)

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
        targets = self._targets()
        internals.copy_each(targets, internals.parted(self._whole(shard.to(self.dtype)), targets))

    def _whole(self, shard: Tensor) -> Tensor:
        """Collective. All the coordinates, from each rank's shard."""
        total = sum(self.param_sizes)
        if self.is_even:
            parts = [shard, self.zeros(self._longest - self.size)]
            rows = self.ranks.send(Message(Purpose("weights"), Kind.GATHER, self.dtype, parts))
            return rows.reshape(-1)[:total].to(self.device)
        if self.is_replicated:
            return self.mesh.over_shards(shard)
        placed = self.zeros(total)
        for columns, span in zip(self.columns, self.spans, strict=True):
            placed[columns] = shard[span]
        return self.mesh.over_shards(placed)

    def move(self, change: Tensor) -> None:
        """Add the owners' shards of `change` to the weights."""
        if self.ranks.size == 1:
            targets = self._targets()
            internals.add_each(targets, internals.parted(change, targets))
        else:  # sending the weights, and not the change, keeps the ranks from ever drifting apart
            self.write(self.read().add_(change))

    def move_last(self, change: Tensor) -> None:
        """The same, if nothing reads the weights before `Ranks.together` ends.

        A replicated model's weights then travel in the closing message.
        """
        if self.ranks.size > 1 and self.is_replicated:
            self.ranks.deliver(self._targets(), self.read().add_(change))
        else:
            self.move(change)

    def _targets(self) -> list[Tensor]:
        """The parameters as real tensors."""
        return [as_real(param) for param in self.params] if self._complex else self.params
