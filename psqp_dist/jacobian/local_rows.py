"""What one rank has of a function's values and Jacobian, before the ranks put them together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from psqp_dist.constraints.samples import Sample
from psqp_dist.jacobian.blocks import Block, Dense, pruned, zero
from psqp_dist.jacobian.exchange import Form, form_of, own_columns
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.ranks import Ranks, share
from psqp_dist.runtime import sizes

_COPIES = 4  # of a message, between its rows and their place at the other end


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
    def distribute(self, layout: Layout) -> BlockOperator:
        """Collective. This rank's columns of J. These rows then hold no more memory."""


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

    def distribute(self, layout: Layout) -> BlockOperator:
        """This rank's columns of the mean. A few rows exist whole at a time."""
        ranks = layout.ranks
        n = sum(layout.param_sizes)
        fill = self.fill
        del self.fill  # which holds the graph

        def whole(rows: range) -> list[BlockOperator]:
            matrix = layout.zeros(len(rows), n)
            fill(rows, matrix)
            return [BlockOperator([Dense(matrix)])]

        if ranks.size == 1:
            return own_columns(whole(range(self.m)), layout.columns, ranks, layout.empty())[0]
        mean = layout.zeros(self.m, layout.size)
        numbers = sizes.EXCHANGED_BYTES // layout.dtype.itemsize
        height = max(numbers // n, 1)
        for top in range(0, self.m, height):
            rows = range(top, min(top + height, self.m))
            parts = whole(rows)
            width = max(numbers // (len(rows) * ranks.size * _COPIES), 1)
            for left in range(0, max(layout.shard_sizes), width):
                columns = [list(_window(spans, left, width)) for spans in layout.columns]
                heights = [len(rows)] * ranks.size
                (terms,) = own_columns(parts, columns, ranks, layout.empty(), heights)
                by_rank = terms.dense().view(ranks.size, len(rows), terms.n)
                mean[top : rows.stop, left : left + width] = by_rank.mean(0)
            del parts
        return BlockOperator([Dense(mean)])


def _window(spans: Sequence[slice], left: int, width: int) -> Iterator[slice]:
    """Of the columns in `spans`, taken end to end, `width` from number `left` on."""
    for span in spans:
        yield slice(span.start + max(left, 0), min(span.start + left + width, span.stop))
        left -= span.stop - span.start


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

    def distribute(self, layout: Layout) -> BlockOperator:
        """This rank's columns of all the ranks' rows."""
        ranks = layout.ranks
        like = layout.empty()
        whole = BlockOperator(
            [
                self.blocks.pop(number)
                if number in self.blocks
                else zero(like, self.values.numel(), size)
                for number, size in enumerate(layout.param_sizes)
            ]
        )
        shares = [share(self.points, rank, ranks.size) for rank in range(ranks.size)]
        heights = [(own.stop - own.start) * self.values.shape[1] for own in shares]
        if not heights[ranks.rank]:  # it took a point only to learn the form
            whole = whole.subset(slice(0))
        (rows,) = own_columns([whole], layout.columns, ranks, like, heights)
        return BlockOperator([pruned(block) for block in rows.blocks])
