"""From each rank's own whole rows of J, to all the rows in each rank's own columns.

A row travels packed: the entries of its blocks' tensors, end to end. The operations that a rank
launches for that do not grow with the number of ranks.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.blocks import Block, Dense, Embedded
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.jacobian.regrouping import columns_of
from psqp_dist.parallel.layout import Piece
from psqp_dist.parallel.mesh import Cargo, Mesh
from psqp_dist.runtime.memory import require_memory

# The class of a block, and the shape of one row of each of its tensors.
BlockForm = tuple[type[Block], tuple[torch.Size, ...]]
Form = tuple[BlockForm, ...]

_KEPT_PLANS = 8  # one for each form, of which a step has about one for each condition
_COPIES = 3  # of all the rows in float64, on their way through a sum


def form_of(blocks: Sequence[Block]) -> Form:
    """What another rank must know to take rows of these blocks apart."""
    return tuple((type(block), tuple(tensor.shape[1:] for tensor in block)) for block in blocks)


def widths_of(form: Form) -> tuple[int, list[int]]:
    """The entries of a packed row, and the columns of each block."""
    columns = []
    for kind, shapes in form:
        named = dict(zip(kind._fields, shapes, strict=True))
        if kind is Dense:
            columns.append(named["matrix"].numel())
        else:
            columns.append(named["left"][1] * named["right"][1:].numel())
    return sum(map(_width, form)), columns


def packed(blocks: Sequence[Block]) -> Tensor:
    """A matrix with their rows."""
    return torch.cat([tensor.flatten(1) for block in blocks for tensor in block], 1)


class _Cut(NamedTuple):
    """What a shard gets of one block: the whole rows of the weight that its piece touches.

    Attributes:
        top: The first of those.
        columns: The piece, among the columns of what it gets.
    """

    form: BlockForm
    top: int
    columns: slice


class _Plan(NamedTuple):
    """For rows of one form.

    Attributes:
        places: For each shard, its entries of a packed row. Short lists are filled up with 0.
        cuts: This rank's.
    """

    places: Tensor
    cuts: list[_Cut]


class Dealer:
    """Deals columns to the shards of a mesh.

    Args:
        shards: The pieces of each, whose `param` is the number of a block.
    """

    def __init__(self, shards: Sequence[Sequence[Piece]], mesh: Mesh) -> None:
        self._shards = shards
        self._mesh = mesh
        self._holders = Counter(piece.param for shard in shards for piece in shard)
        self._plans: dict[Form, _Plan] = {}

    def lightened(self, blocks: Sequence[Block]) -> list[Block]:
        """Dense where that is less to send, as every shard of a weight needs all its inputs."""
        found = []
        for number, block in enumerate(blocks):
            if not isinstance(block, Dense) and self._holders[number] > 1:
                inputs = self._holders[number] * block.right.shape[1:].numel()
                if block.left.shape[1:].numel() + inputs >= block.columns:
                    block = Dense(block.dense())
            found.append(block)
        return found

    def by_exchange(
        self, rows: Tensor, form: Form, heights: Sequence[int], cargo: Cargo
    ) -> Callable[[], BlockOperator]:
        """Send each rank only its own columns of this rank's packed rows.

        Args:
            heights: The number of rows on each rank.

        Returns:
            A function for this rank's columns of all the ranks' rows, once `cargo` is sent.
        """
        plan = self._plan(form, rows.device)
        tallest = max(heights)
        padded = functional.pad(rows, (0, 0, 0, tallest - len(rows)))
        places = plan.places.repeat(self._mesh.replicate.size, 1)
        outgoing = padded.index_select(1, places.view(-1)).view(tallest, *places.shape)
        incoming = cargo.exchange(outgoing.transpose(0, 1))
        real = np.stack(np.nonzero(np.arange(tallest) < np.array(heights)[:, None]))
        sources, numbers = torch.from_numpy(real).to(rows.device, non_blocking=True)
        dtype = rows.dtype
        return lambda: _unpacked(incoming()[sources, numbers], plan.cuts, dtype)

    def by_sum(
        self, rows: Tensor, form: Form, heights: Sequence[int], cargo: Cargo
    ) -> Callable[[], BlockOperator]:
        """The same, but every rank gets the whole rows before it keeps its own columns."""
        mesh = self._mesh
        shape = sum(heights), rows.shape[1]
        advice = "Use fewer constraints."
        require_memory("all the ranks' rows of J", shape, rows[:0].double(), advice, _COPIES)
        top = sum(heights[: mesh.ranks.rank])
        whole = cargo.sums.over_ranks(functional.pad(rows, (0, 0, top, shape[0] - top - len(rows))))
        dtype = rows.dtype
        if mesh.is_replicated:
            return lambda: BlockOperator(_blocks(whole.on_device, form, dtype))
        places, cuts = self._plan(form, rows.device)
        own = places[mesh.shard.rank]
        return lambda: _unpacked(whole.on_device.index_select(1, own), cuts, dtype)

    def _plan(self, form: Form, device: torch.device) -> _Plan:
        if form not in self._plans:
            if len(self._plans) == _KEPT_PLANS:
                self._plans.clear()
            self._plans[form] = self._new_plan(form, device)
        return self._plans[form]

    def _new_plan(self, form: Form, device: torch.device) -> _Plan:
        starts = np.cumsum([0, *(_width(own) for own in form)])
        lists = []
        cuts = []
        for number, shard in enumerate(self._shards):
            found = [_cut(form[piece.param], piece) for piece in shard]
            own = [starts[p.param] + entries for p, (_, entries) in zip(shard, found, strict=True)]
            lists.append(np.concatenate([starts[:0], *own]))
            if number == self._mesh.shard.rank:
                cuts = [cut for cut, _ in found]
        dtype = np.int32 if starts[-1] < 2**31 else np.int64
        places = np.zeros((len(lists), max(map(len, lists))), dtype)
        for row, own_places in zip(places, lists, strict=True):
            row[: len(own_places)] = own_places
        return _Plan(torch.from_numpy(places).to(device, non_blocking=True), cuts)


def _width(form: BlockForm) -> int:
    return sum(shape.numel() for shape in form[1])


def _cut(form: BlockForm, piece: Piece) -> tuple[_Cut, NDArray[np.int_]]:
    """What a piece needs of a block, and where that lies in one of its packed rows."""
    kind, shapes = form
    if kind is Dense:
        own = kind, (torch.Size([piece.size]),)
        return _Cut(own, 0, slice(0, piece.size)), np.arange(piece.start, piece.stop)

    ends = np.cumsum([shape.numel() for shape in shapes])
    tensors = {
        name: np.arange(end - shape.numel(), end).reshape(shape)
        for name, shape, end in zip(kind._fields, shapes, ends, strict=True)
    }
    inputs = math.prod(tensors["right"].shape[1:])
    top = piece.start // inputs
    tensors["left"] = tensors["left"][:, top : -(-piece.stop // inputs)]
    own_form = kind, tuple(torch.Size(entries.shape) for entries in tensors.values())
    columns = slice(piece.start - top * inputs, piece.stop - top * inputs)
    return _Cut(own_form, top, columns), np.concatenate([t.ravel() for t in tensors.values()])


def _blocks(rows: Tensor, form: Form, dtype: torch.dtype) -> list[Block]:
    """Copies of those at the start of some packed rows."""
    widths = [shape.numel() for _, shapes in form for shape in shapes]
    parts = iter(rows[:, : sum(widths)].split_with_sizes(widths, 1))

    def tensor(shape: torch.Size) -> Tensor:
        own = next(parts).to(dtype, copy=True, memory_format=torch.contiguous_format)
        return own.view(len(rows), *shape)

    return [kind(*map(tensor, shapes)) for kind, shapes in form]


def _unpacked(rows: Tensor, cuts: Sequence[_Cut], dtype: torch.dtype) -> BlockOperator:
    found = []
    for cut, block in zip(cuts, _blocks(rows, tuple(cut.form for cut in cuts), dtype), strict=True):
        if isinstance(block, Embedded):  # whose indices still count all the weight's rows
            block = block._replace(indices=block.indices - cut.top)
            block = block.within(slice(0, None), slice(None))
        found += columns_of(block, cut.columns.start, cut.columns.stop)
    return BlockOperator(found or [Dense(rows.new_zeros(len(rows), 0, dtype=dtype))])
