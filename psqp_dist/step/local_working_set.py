"""The working set of a `Bounded` whose ranks each have their own points, and their own bounds.

The ranks gather the values and the bounds, and choose the rows as one process would. Each then
takes those among them that are its own.
"""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from psqp_dist.constraints.bounds import Floats, Shape, limits_of
from psqp_dist.constraints.points import shaped_values
from psqp_dist.constraints.samples import Sample
from psqp_dist.jacobian.chunks import in_chunks
from psqp_dist.jacobian.pointwise import Subsets
from psqp_dist.runtime import internals
from psqp_dist.step import working_set
from psqp_dist.step.selection import Index, Locator
from psqp_dist.step.working_set import ALL_UP_TO, WorkingSet

_BOUND = "the rows of a bound with local=True"


class LocalWorkingSet(WorkingSet):
    """Its `rows` and bounds are those of all the ranks, and its `function` this rank's."""

    _heights: list[int]  # the rows of c that each rank has

    def _require_same_points(self, sample: Sample) -> None:
        """They may differ."""

    def _choose_points(self, subsets: Subsets) -> bool:
        source, sample, _ = subsets
        shape, is_divisible = working_set.shape_of(subsets)
        limits = self._gathered_limits(shape)
        if sum(self._heights) <= ALL_UP_TO:
            self.function = source
            self._take(np.arange(sum(self._heights)), limits)
            return True

        width = torch.Size(shape[1:]).numel()
        chunks = in_chunks(subsets, slice(0, sample.count), width) if is_divisible else None
        reports = self._told(width if sample.count else 0, chunks is None)
        if chunks is None or any(has_failed for _, has_failed in reports):
            return False
        own = [chunk.values.reshape(-1) for chunk in chunks]
        values = torch.cat([self._layout.empty(torch.float64), *own])
        widths = {theirs for theirs, _ in reports if theirs}

        if len(widths) == 1 and max(widths) <= working_set.WIDEST_POINT:
            locate = partial(working_set.locate_points, sample)
            points = self._choose_own(values, limits, max(widths), working_set.FRESH_ROWS, locate)
            self._keep_points(subsets, points, width, values)
        else:
            locate = partial(working_set.locate_rows, sample, width)
            rows = self._choose_own(values, limits, 1, working_set.FRESH_WIDE_ROWS, locate)
            self._keep_rows(subsets, rows, width, values)
        return True

    def _indexed(self) -> Tensor:
        shaped = shaped_values(self.bounded.constraints)
        values = shaped.reshape(-1)
        if not self._is_chosen:
            with internals.unwatched():
                self._choose_rows(values.detach(), shaped.shape)
        span = self._span(1)
        if len(values) != len(span):
            raise working_set.length_error(len(span), len(values))
        return values[working_set.on_device(_within(self.rows, span), values.device)]

    def _choose_rows(self, values: Tensor, shape: Shape) -> None:
        limits = self._gathered_limits(shape)
        if sum(self._heights) <= ALL_UP_TO:
            self._take(np.arange(sum(self._heights)), limits)
        else:
            every = self._layout.ranks.gather(values.double(), self._heights)
            self._choose(every, limits, 1, working_set.FRESH_ROWS, lambda rows: rows[:, None])

    def _told(self, *numbers: int) -> list[list[int]]:
        """Collective. Those of each rank."""
        own = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        return self._layout.ranks.compare(own, _BOUND).long().tolist()

    def _gathered_limits(self, shape: Shape) -> tuple[Floats, Floats]:
        """Collective. The bounds of all the ranks' rows, given the shape of this rank's."""
        own = torch.from_numpy(np.column_stack(limits_of(self.bounded, shape)))
        self._heights = [height for (height,) in self._told(len(own))]
        every = self._layout.ranks.gather(own.view(-1), [2 * height for height in self._heights])
        lower, upper = every.view(-1, 2).numpy().T
        return lower, upper

    def _span(self, width: int) -> range:
        """This rank's among the candidates of `width` rows each."""
        rank = self._layout.ranks.rank
        return range(sum(self._heights[:rank]) // width, sum(self._heights[: rank + 1]) // width)

    def _choose_own(
        self, values: Tensor, limits: tuple[Floats, Floats], width: int, fresh: int, locate: Locator
    ) -> Index:
        """Collective. As `_choose`, but the values, the locator and the result are this rank's."""
        every = self._layout.ranks.gather(values, self._heights)
        span = self._span(width)
        chosen = self._choose(every, limits, width, fresh, partial(self._located, locate, span))
        return _within(chosen, span)

    def _located(self, locate: Locator, span: range, candidates: Index) -> NDArray[np.floating]:
        """Collective. The few coordinates of each candidate, from the rank that has it."""
        found = np.zeros((len(candidates), working_set.COORDINATES + 1), np.float32)
        is_own = (span.start <= candidates) & (candidates < span.stop)
        if is_own.any():
            own = locate(candidates[is_own] - span.start)
            found[is_own, : own.shape[1]] = own
        return self._layout.ranks.sum(torch.from_numpy(found)).numpy()


def _within(numbers: Index, span: range) -> Index:
    """Those that lie in the span, counted from its start."""
    return numbers[(span.start <= numbers) & (numbers < span.stop)] - span.start
