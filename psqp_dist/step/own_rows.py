"""The rows of constraints with `local=True`, of which each rank has its own, and any number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.blocks import Block, Dense
from psqp_dist.jacobian.exchange import Dealer, Form
from psqp_dist.jacobian.local_rows import AveragedRows, DividedRows, LocalRows
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import Cargo
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime.deployment import Deployment
from psqp_dist.runtime.memory import require_memory

_COPIES = 4  # of a rank's dense rows, on their way to the others


@dataclass
class OwnRows(LocalRows):
    """The whole rows of this rank's own points. c has them in the order of the ranks.

    Attributes:
        heights: The rows of each rank.
        padded: With rows of zeros up to the greatest height, so that they travel as an even share.
    """

    heights: Sequence[int]
    padded: DividedRows

    @property
    def m(self) -> int:
        """The sum of the heights."""
        return sum(self.heights)

    def form(self) -> Form:
        """That of the blocks."""
        return self.padded.form()

    def term(self, values: Tensor, ranks: Ranks) -> Tensor:
        """This rank's values in their places, among zeros."""
        above = sum(self.heights[: ranks.rank])
        return functional.pad(values, (above, self.m - above - len(values)))

    def whole(self, layout: Layout) -> BlockOperator:
        """One process has no padding."""
        return self.padded.whole(layout)

    def dealt(self, layout: Layout, dealer: Dealer, cargo: Cargo) -> Callable[[], BlockOperator]:
        """This rank's columns of all the ranks' rows."""
        arrived = self.padded.dealt(layout, dealer, cargo)
        if self.m == self.padded.m:
            return arrived
        is_real = np.arange(max(self.heights)) < np.array(self.heights)[:, None]
        real = torch.from_numpy(np.flatnonzero(is_real)).to(layout.device, non_blocking=True)
        return lambda: arrived().subset(real)


def in_rank_order(rows: LocalRows, name: str, layout: Layout, deployment: Deployment) -> LocalRows:
    """Collective. From what each rank has found alone of a condition, its part of c and J.

    Args:
        deployment: It learns of any half precision that only other ranks have met.
    """
    ranks = layout.ranks
    values = rows.values.reshape(-1)
    own = torch.tensor([len(values), deployment.eps], dtype=torch.float64, device="cpu")
    table = ranks.compare(own, f"the rows of {name or 'constraints'} with local=True")
    deployment.eps = float(table[:, 1].max())
    heights = table[:, 0].long().tolist()
    tallest = max(heights)
    if not tallest:
        return AveragedRows(values, rows.route, lambda rows, out: None)

    blocks = _blocks_of(rows, layout) if len(values) else {}
    padded = DividedRows(values.new_zeros(tallest, 1), rows.route, blocks, tallest * ranks.size)
    if not all(heights):  # a rank with no rows cannot know the form in which the others' will come
        route, form = ranks.broadcast_object((rows.route, padded.form()), heights.index(tallest))
        if not len(values):
            padded.route = route
            blocks.update(_empty_blocks(form, layout))
    if len(values) < tallest:
        for number, block in blocks.items():
            blocks[number] = _padded(block, tallest - len(values))
    return OwnRows(values, padded.route, heights, padded, doubts=rows.doubts)


def _blocks_of(rows: LocalRows, layout: Layout) -> dict[int, Block]:
    if isinstance(rows, DividedRows):
        return rows.blocks
    assert isinstance(rows, AveragedRows)
    shape = rows.m, sum(layout.param_sizes)
    advice = "These rows have no factors. Use fewer points or more ranks."
    require_memory("a constraint Jacobian", shape, layout.empty(), advice, _COPIES)
    matrix = layout.zeros(*shape)
    rows.fill(range(rows.m), matrix)
    return dict(enumerate(map(Dense, matrix.split_with_sizes(layout.param_sizes, 1))))


def _empty_blocks(form: Form, layout: Layout) -> dict[int, Block]:
    return {
        number: kind(*(layout.zeros(0, *shape) for shape in shapes))
        for number, (kind, shapes) in enumerate(form)
        if shapes
    }


def _padded(block: Block, missing: int) -> Block:
    return type(block)(*(torch.cat([t, t.new_zeros(missing, *t.shape[1:])]) for t in block))
