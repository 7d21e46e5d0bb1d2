"""What one rank has of a function's values and Jacobian, before the ranks put them together."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from psqp_dist.constraints.samples import Sample
from psqp_dist.jacobian.blocks import Block, Dense, zero
from psqp_dist.jacobian.exchange import Dealer, Form, form_of, packed
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.jacobian.regrouping import pruned
from psqp_dist.parallel.channel import Message
from psqp_dist.parallel.frames import Kind
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import Cargo
from psqp_dist.parallel.ranks import Ranks, share
from psqp_dist.runtime import sizes


@dataclass
class LocalRows(ABC):
    """The values, and the means to this rank's columns of J.

    Attributes:
        route: In words, how J is found, and why not faster.
        sample: The points, if the function has any.
        doubts: One is true if the rows failed a test for being pointwise. They are on the device.
    """

    values: Tensor
    route: str
    sample: Sample | None = field(default=None, kw_only=True)
    doubts: list[Tensor] = field(default_factory=list, kw_only=True)

    @property
    @abstractmethod
    def m(self) -> int:
        """The rows of all the ranks together."""

    @abstractmethod
    def form(self) -> Form | None:
        """What the ranks must agree on, beside m, before they can exchange their rows."""

    @abstractmethod
    def term(self, values: Tensor, ranks: Ranks) -> Tensor:
        """This rank's term of the sum over the ranks that is c, given its float64 `values`."""

    @abstractmethod
    def whole(self, layout: Layout) -> BlockOperator:
        """J, for a layout of this process alone. These rows then hold no more memory."""

    @abstractmethod
    def dealt(self, layout: Layout, dealer: Dealer, cargo: Cargo) -> Callable[[], BlockOperator]:
        """Among several ranks, a function for this rank's columns of J, once `cargo` is sent.

        It may send messages of its own. These rows then hold no more memory.
        """


@dataclass
class AveragedRows(LocalRows):
    """All m rows as this rank sees them. c and J are their means over the ranks.

    Attributes:
        fill: Writes some whole rows of J into a matrix of zeros.
    """

    fill: Callable[[range, Tensor], None]

    @property
    def m(self) -> int:
        """The number of values."""
        return self.values.numel()

    def form(self) -> None:
        """Nothing: the rows are dense."""

    def term(self, values: Tensor, ranks: Ranks) -> Tensor:
        """This rank's share of the mean."""
        return values / ranks.size

    def whole(self, layout: Layout) -> BlockOperator:
        """All m rows."""
        matrix = self._rows(range(self.m), layout)
        del self.fill  # which holds the graph
        return _in_order(BlockOperator([Dense(matrix)]), layout)

    def dealt(self, layout: Layout, dealer: Dealer, cargo: Cargo) -> Callable[[], BlockOperator]:
        """This rank's columns of the mean. Of a large J, a few rows exist whole at a time."""
        ranks = layout.ranks
        n = sum(layout.param_sizes)
        numbers = sizes.EXCHANGED_BYTES // layout.dtype.itemsize
        if self.m * n <= numbers:
            total = cargo.sums.over_ranks(self._rows(range(self.m), layout))
            del self.fill
            return lambda: _mean(layout.own_columns(total.on_device), ranks)

        own = layout.zeros(self.m, layout.size)
        height = max(numbers // n, 1)
        for top in range(0, self.m, height):
            rows = self._rows(range(top, min(top + height, self.m)), layout)
            for part in rows.view(-1).split(numbers):
                part.copy_(ranks.send(Message(cargo.purpose, Kind.SUM, part.dtype, [part])))
            own[top : top + height] = layout.own_columns(rows)
            del rows, part
        del self.fill
        return lambda: _mean(own, ranks)

    def _rows(self, rows: range, layout: Layout) -> Tensor:
        matrix = layout.zeros(len(rows), sum(layout.param_sizes))
        self.fill(rows, matrix)
        return matrix


def _mean(total: Tensor, ranks: Ranks) -> BlockOperator:
    return BlockOperator([Dense(total.div_(ranks.size))])


@dataclass
class DividedRows(LocalRows):
    """The whole rows of this rank's share of the points, whose values are (points, k).

    Attributes:
        blocks: By parameter number. A missing one is zero.
        points: On all the ranks.
    """

    blocks: dict[int, Block]
    points: int

    @property
    def m(self) -> int:
        """The values at all the ranks' points."""
        return self.points * self.values.shape[1]

    def form(self) -> Form:
        """That of the blocks. A missing one has no tensors."""
        count = max(self.blocks, default=-1) + 1
        return tuple(
            form_of([self.blocks[number]])[0] if number in self.blocks else (Dense, ())
            for number in range(count)
        )

    def term(self, values: Tensor, ranks: Ranks) -> Tensor:
        """This rank's values in their places, among zeros."""
        own = ranks.share(self.points)
        k = self.values.shape[1]
        term = values.new_zeros(self.m)
        term[own.start * k : own.stop * k] = values[: (own.stop - own.start) * k]
        return term

    def whole(self, layout: Layout) -> BlockOperator:
        """Those of all the points."""
        return _pruned(_in_order(self._taken(layout), layout))

    def dealt(self, layout: Layout, dealer: Dealer, cargo: Cargo) -> Callable[[], BlockOperator]:
        """This rank's columns of all the ranks' rows."""
        ranks = layout.ranks
        shares = [share(self.points, rank, ranks.size) for rank in range(ranks.size)]
        heights = [(own.stop - own.start) * self.values.shape[1] for own in shares]
        blocks = self._taken(layout).blocks
        numbers = self.m * sum(tensor.shape[1:].numel() for block in blocks for tensor in block)
        # Shards of whole parameters differ so much that an all-to-all would be mostly padding.
        is_small = numbers * layout.dtype.itemsize <= sizes.EXCHANGED_BYTES
        is_summed = layout.is_replicated or (layout.has_whole_params and is_small)
        if not is_summed:
            blocks = dealer.lightened(blocks)
        rows = packed(blocks)[: heights[ranks.rank]]  # it may have a point only to learn the form
        deal = dealer.by_sum if is_summed else dealer.by_exchange
        arrived = deal(rows, form_of(blocks), heights, cargo)
        return lambda: _pruned(arrived())

    def _taken(self, layout: Layout) -> BlockOperator:
        like = layout.empty()
        return BlockOperator(
            [
                self.blocks.pop(number)
                if number in self.blocks
                else zero(like, self.values.numel(), size)
                for number, size in enumerate(layout.param_sizes)
            ]
        )


def _in_order(rows: BlockOperator, layout: Layout) -> BlockOperator:
    """With the columns as they lie in the shard of a process that has them all."""
    if layout.is_replicated:
        return rows
    return BlockOperator([block for span in layout.columns for block in rows.within(span)])


def _pruned(rows: BlockOperator) -> BlockOperator:
    return BlockOperator([pruned(block) for block in rows.blocks])
