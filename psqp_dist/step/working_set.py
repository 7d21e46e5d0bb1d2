"""The rows of a `Bounded` that a step linearizes. All ranks choose the same."""

import math
import zlib
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from psqp_dist.constraints.bounds import Bounded, Floats, Shape, limits_of, outside
from psqp_dist.constraints.points import (
    PointFunction,
    Residual,
    restricted,
    sample_of,
    shaped_values,
)
from psqp_dist.constraints.samples import Sample, UserPoints, require_same_points
from psqp_dist.constraints.values import as_values
from psqp_dist.jacobian.chunks import in_chunks, probe_of
from psqp_dist.jacobian.pointwise import PROBED_POINTS, Subsets
from psqp_dist.jacobian.route import Route
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime import internals
from psqp_dist.runtime.deployment import Deployment
from psqp_dist.runtime.randomness import Draws, scrambled
from psqp_dist.step.selection import Index, Locator, select

ALL_UP_TO = 256  # rows, for which choosing would cost more than it saves
# Whole points are taken if each has at most so many values, as each value costs a backward pass.
WIDEST_POINT = 32
FRESH_ROWS = 64
FRESH_WIDE_ROWS = 256  # more, since a wide output has many directions in which to cross
COORDINATES = 8  # in which regions are found
_LOCATED_AT_ONCE = 2**14  # points


class WorkingSet:
    """Some rows of a bound, and a function for them alone.

    Args:
        active: The rows that have had to be acted on.

    Attributes:
        function: For a plain callable, its first call is what chooses the rows.
        rows: Their numbers among the `total` rows of c.
        lower: Their bounds, with `upper`.
        expected: If `function` has only some of the points, their values among all the others.
        excess_elsewhere: Gives the violations that are not 0 among the rows that were left out.
    """

    rows: Index
    total: int

    def __init__(
        self, bounded: Bounded, active: Index, route: Route, layout: Layout, deployment: Deployment
    ) -> None:
        self.bounded = bounded
        self._active = active
        self._layout = layout
        self._is_chosen = False
        self.function: Callable[[], Tensor] = self._indexed
        self.expected: Tensor | None = None
        self.excess_elsewhere: Callable[[], Floats] = partial(np.zeros, 0)
        source = bounded.constraints
        if isinstance(source, PointFunction):
            subsets = Subsets(source, sample_of(source), deployment)
            self._require_same_points(subsets.sample)
            if not route.couples and not self._choose_points(subsets):
                route.couple()

    @property
    def remark(self) -> str:
        """For the words of the route."""
        if len(self.rows) == self.total:
            return ""
        return f"; its working set has {len(self.rows)} rows of {self.total:,}"

    @property
    def may_be_estimated(self) -> bool:
        """Whether these are all the rows of a plain callable, which may use a mini-batch."""
        is_plain = not isinstance(self.bounded.constraints, PointFunction)
        return is_plain and len(self.rows) == self.total

    @property
    def checksum(self) -> int:
        """Of the bounds."""
        return zlib.crc32(self.lower.tobytes() + self.upper.tobytes())

    def _take(self, rows: Index, limits: tuple[Floats, Floats]) -> None:
        self.rows = rows
        self.total = len(limits[0])
        self.lower, self.upper = (bound[rows] for bound in limits)
        self._is_chosen = True

    def _choose(
        self, values: Tensor, limits: tuple[Floats, Floats], width: int, fresh: int, locate: Locator
    ) -> Index:
        """Take candidates of `width` rows each, and return their numbers."""
        lower, upper = limits
        on_host = values.cpu().numpy()
        own = select(on_host, lower, upper, self._active, width, fresh, locate)
        chosen: Index = self._layout.ranks.first(torch.from_numpy(own)).numpy()
        self._take((chosen[:, None] * width + np.arange(width)).ravel(), limits)
        self.excess_elsewhere = partial(_excess_elsewhere, on_host, lower, upper, self.rows)
        return chosen

    def _indexed(self) -> Tensor:
        """Evaluate all of c, and pick the working set from it."""
        shaped = shaped_values(self.bounded.constraints)
        values = shaped.reshape(-1)
        if not self._is_chosen and len(values) <= ALL_UP_TO:
            self._take(np.arange(len(values)), limits_of(self.bounded, shaped.shape))
        elif not self._is_chosen:
            ranks = self._layout.ranks
            with internals.unwatched():
                mean = ranks.sum(values.detach().to(torch.float64, copy=True)) / ranks.size
                limits = limits_of(self.bounded, shaped.shape)
                self._choose(mean, limits, 1, FRESH_ROWS, lambda rows: rows[:, None])
        if len(values) != self.total:
            raise length_error(self.total, len(values))
        return (
            values if len(self.rows) == self.total else values[on_device(self.rows, values.device)]
        )

    def _require_same_points(self, sample: Sample) -> None:
        ranks = self._layout.ranks
        if ranks.size > 1:
            mark = sample.fingerprint()
            counts, marks = ranks.compare(torch.stack([mark.new_full((), sample.count), mark])).T
            require_same_points(counts.long().tolist(), marks.tolist(), self._layout.eps)

    def _choose_points(self, subsets: Subsets) -> bool:
        """Have a function of only the points that matter. False if they must all stay together."""
        source, sample, _ = subsets
        shape, is_divisible = shape_of(subsets)
        if math.prod(shape) <= ALL_UP_TO:
            self.function = source
            self._take(np.arange(math.prod(shape)), limits_of(self.bounded, shape))
            return True
        width = math.prod(shape[1:])
        values = self._scan(subsets, width) if is_divisible else None
        if values is None:
            return False

        limits = limits_of(self.bounded, shape)
        if width <= WIDEST_POINT:
            points = self._choose(values, limits, width, FRESH_ROWS, partial(locate_points, sample))
            self._keep_points(subsets, points, width, values)
        else:
            locate = partial(locate_rows, sample, width)
            rows = self._choose(values, limits, 1, FRESH_WIDE_ROWS, locate)
            self._keep_rows(subsets, rows, width, values)
        return True

    def _keep_points(self, subsets: Subsets, points: Index, width: int, values: Tensor) -> None:
        """Have a function of those points, given the `width` values of each of all the points."""
        source, sample, _ = subsets
        index = on_device(points, sample.device)
        self.function = restricted(source, sample, index)
        self.expected = values.view(-1, width)[index] if len(points) else None

    def _keep_rows(self, subsets: Subsets, rows: Index, width: int, values: Tensor) -> None:
        """The same for single rows, each of which gets a copy of its point."""
        source, sample, _ = subsets
        index = on_device(rows, sample.device)
        function = restricted(source, sample, index // width)
        function.points = function.points, index % width
        function.residual = partial(_one_column, source.residual)
        self.function = function
        self.expected = values[index].view(-1, 1) if len(rows) else None

    def _scan(self, subsets: Subsets, width: int) -> Tensor | None:
        """All the values, of which each rank finds its share. None if some points fail alone."""
        sample = subsets.sample
        ranks = self._layout.ranks
        own = ranks.share(sample.count)
        chunks = in_chunks(subsets, own, width)
        message = torch.zeros(sample.count * width + 1, dtype=torch.float64, device=sample.device)
        for points, _, values in chunks or ():
            message[points.start * width : points.stop * width] = values.reshape(-1)
        if chunks is None:
            message[-1] = 1
        message = ranks.sum(message)
        return None if message[-1] else message[:-1]


def _excess_elsewhere(values: Floats, lower: Floats, upper: Floats, rows: Index) -> Floats:
    excess = np.abs(outside(values, lower, upper))
    excess[rows] = 0
    return excess[excess > 0]


def length_error(before: int, now: int) -> ValueError:
    """For a function that is not the same from one evaluation to the next."""
    return ValueError(f"the values changed their length from {before} to {now} within one step")


def shape_of(subsets: Subsets) -> tuple[Shape, bool]:
    """The shape of c, and whether it has a row for each point that can be evaluated apart."""
    count = subsets.sample.count
    probe = probe_of(subsets)
    if probe:
        return (count, *probe.values.shape[1:]), True
    shape = subsets.shaped(slice(None), Draws(consumes=False)).shape
    if count == 1 and shape[:1] != (1,):
        return (1, *shape), True
    return shape, count <= PROBED_POINTS and shape[:1] == (count,)


def on_device(numbers: Index, device: torch.device) -> Tensor:
    """The numbers as an index for tensors there."""
    return torch.from_numpy(numbers).to(device, non_blocking=True)


def _one_column(residual: Residual, net: nn.Module, pair: tuple[UserPoints, Tensor]) -> Tensor:
    points, columns = pair
    return as_values(residual(net, points)).reshape(len(columns), -1).gather(1, columns[:, None])


def locate_points(sample: Sample, points: Index) -> NDArray[np.floating]:
    """A few coordinates for each point, in which distances are roughly its own."""
    found = []
    for some in on_device(points, sample.device).split(_LOCATED_AT_ONCE):
        parts = [as_values(t[some] * 1.0).detach().reshape(len(some), -1) for t in sample.tensors]
        x = torch.cat(parts, 1).float()
        if x.shape[1] > COORDINATES:
            x = x @ scrambled(x.shape[1] * COORDINATES, x.device).view(-1, COORDINATES)
        found.append(x)
    return torch.cat(found).cpu().numpy()


def locate_rows(sample: Sample, width: int, rows: Index) -> NDArray[np.floating]:
    """Those of each row's point, and its column."""
    points, places = np.unique(rows // width, return_inverse=True)
    columns = (rows % width).astype(np.float32)
    return np.column_stack([locate_points(sample, points)[places], columns])
