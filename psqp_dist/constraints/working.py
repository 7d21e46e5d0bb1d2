"""Chooses the rows of a `Bounded` that a step linearizes. All ranks choose the same."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from psqp_dist.constraints.bounds import Bounded
from psqp_dist.constraints.chunks import Split
from psqp_dist.constraints.graph import as_values
from psqp_dist.constraints.points import Pointwise
from psqp_dist.constraints.samples import require_same_points
from psqp_dist.parallel.layout import Layout
from psqp_dist.projection import Array, Mask
from psqp_dist.runtime import internals

Index = NDArray[np.int64]

_ALL_UP_TO = 256  # rows
_FRESH = 64  # rows beside those that were active, at the least
_MOST = 1024  # rows, beside equalities
_NEARBY = 32  # candidates for each row that is taken for being near its bound
_COORDINATES = 8


class WorkingRows:
    """The rows that were active, the worst of each region, and some that are nearly active.

    Attributes:
        function: Gives c for these rows alone. Its first call may be what chooses them.
        rows: Their numbers among the `count` rows of c.
        obstacle: Why points must all be evaluated together, if so.
    """

    rows: Index
    count: int

    def __init__(self, bounded: Bounded, active: Index, layout: Layout) -> None:
        self._bounded, self._active, self._layout = bounded, active, layout
        self.function: Callable[[], Tensor] = self._indexed
        self.obstacle, self._chosen = "", False
        self.is_plain = not isinstance(bounded.constraints, Pointwise)
        if isinstance(bounded.constraints, Pointwise):
            self._choose_points(bounded.constraints)

    @property
    def remark(self) -> str:
        """For the route."""
        chosen = f"; {len(self.rows)} working rows of {self.count:,}"
        return chosen * (len(self.rows) < self.count)

    def _take(self, rows: Index, count: int) -> None:
        self.rows, self.count, self._chosen = rows, count, True
        self.lower, self.upper = (bound[rows] for bound in self._bounded._limits(count))

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.lower.tobytes() + self.upper.tobytes())

    def _indexed(self) -> Tensor:
        values, ranks = as_values(self._bounded.constraints()).reshape(-1), self._layout.ranks
        count = len(values)
        if not self._chosen and count <= _ALL_UP_TO:
            self._take(np.arange(count), count)
        elif not self._chosen:
            with internals.unwatched():
                mean = ranks.sum(values.detach().to(torch.float64, copy=True)) / ranks.size
                self._choose(mean.cpu().numpy(), 1, lambda rows: rows[:, None])
        if count != self.count:
            raise ValueError(
                f"the constraints changed their length from {self.count} to {count} within one step"
            )
        return values if len(self.rows) == count else values[self._index(self.rows, values)]

    def _index(self, rows: Index, like: Tensor) -> Tensor:
        return torch.from_numpy(rows).to(like.device, non_blocking=True)

    def _choose_points(self, function: Pointwise) -> None:
        split, ranks = Split(function), self._layout.ranks
        count, width, tensors = split.count * split.width, split.width, split.sample.tensors
        if ranks.size > 1:
            mark = split.sample.fingerprint()
            counts, marks = ranks.compare(torch.stack([mark.new_full((), split.count), mark])).T
            require_same_points(counts.long().tolist(), marks.tolist(), self._layout.eps)
        if count <= _ALL_UP_TO:
            self.function = function
            return self._take(np.arange(count), count)
        values = tensors[0].new_zeros(count, dtype=torch.float64)
        if split.probe:
            own = ranks.share(split.count)
            found = [values[:0], *(chunk.values.double() for chunk in split.chunks(own))]
            values[own.start * width : own.stop * width] = torch.cat(found)
            values = ranks.sum(values)
        if values.isfinite().all() and not split.divides(values):
            self.obstacle = "its residual gives other values, or an error, for some points alone"
            return None

        def coordinates(points: Index) -> Any:
            found = []
            for some in self._index(points, values).split(2**14):
                parts = [as_values(t[some] * 1.0).detach().reshape(len(some), -1) for t in tensors]
                found.append(_shadow(torch.cat(parts, 1).float()))
            return torch.cat(found).cpu().numpy()

        self._choose(values.cpu().numpy(), width, coordinates)
        self.function = split.some(self._index(self.rows[::width] // width, values))
        return None

    def _choose(self, values: Array, width: int, coordinates: Callable[[Index], Any]) -> None:
        """Whole points, which have `width` rows each."""
        lower, upper = self._bounded._limits(len(values))
        with np.errstate(invalid="ignore"):
            excess = np.maximum(values - upper, lower - values)
        excess[~np.isfinite(values)] = np.inf  # which the step will then name
        excess = excess.reshape(-1, width).max(1)
        taken = (lower == upper).reshape(-1, width).any(1)
        active = np.unique(
            self._active[(self._active >= 0) & (self._active < len(values))] // width
        )
        active = active[np.argsort(-excess[active], kind="stable")[: _MOST // 2 // width]]
        taken[active] = True
        # Few different totals, since each new number of points is audited.
        unit = max(_FRESH // 2 // width, 2)
        room = max(2 * unit, len(active))
        room += -(room + len(active)) % unit
        violated = np.flatnonzero((excess > 0) & ~taken)
        taken[worst := _spread(violated, excess, 3 * room // 4, coordinates)] = True
        room -= len(worst)
        nearby = np.flatnonzero((excess > -np.inf) & ~taken)
        if len(nearby) > (most := _NEARBY * room):
            nearby = np.sort(nearby[np.argpartition(-excess[nearby], most)[:most]])
        taken[_spread(nearby, excess, room, coordinates)] = True
        taken[0] |= not taken.any()
        points = self._layout.ranks.first(np.flatnonzero(taken))
        self._take((points[:, None] * width + np.arange(width)).ravel(), len(values))


class Limits(NamedTuple):
    """The bounds of all the linearized rows, which are 0 for plain equalities."""

    lower: Array
    upper: Array
    rows: Index  # their numbers in c
    total: int  # the length of c
    averaged: Mask  # bounds of a plain callable that is linearized whole, and may be an estimate

    @staticmethod
    def of(parts: Sequence[tuple[int, WorkingRows | None]]) -> "Limits":
        """From each part's number of linearized rows, and its working rows if it has bounds."""
        pieces, total = [], 0
        for m, own in parts:
            lower, upper = (own.lower, own.upper) if own else (np.zeros(m), np.zeros(m))
            plain = bool(own and own.is_plain and own.count == m)
            rows = total + (own.rows if own else np.arange(m))
            pieces.append((lower, upper, rows, plain & (lower < upper)))
            total += own.count if own else m
        lower, upper, rows, averaged = map(np.concatenate, zip(*pieces, strict=True))
        return Limits(lower, upper, rows, total, averaged)

    @property
    def are_partial(self) -> bool:
        return len(self.rows) < self.total


def _shadow(points: Tensor) -> Tensor:
    """Few coordinates, in which distances are roughly those of `points`."""
    if (columns := points.shape[1]) <= _COORDINATES:
        return points
    steps = torch.arange(columns * _COORDINATES, dtype=points.dtype, device=points.device)
    return points @ steps.pow_(1.5).cos_().view(columns, _COORDINATES)


def _spread(points: Index, excess: Array, count: int, coordinates: Callable[[Index], Any]) -> Index:
    """Divide `points` into `count` regions around centres far apart, and take the worst of each.

    The worst overall would be neighbours, whose rows say nearly the same.
    """
    if len(points) <= count:
        return points
    x = np.nan_to_num(np.ascontiguousarray(coordinates(points).T, np.float32), posinf=0, neginf=0)
    x = (x - x.mean(1, keepdims=True)) / (x.std(1, keepdims=True) + np.float32(1e-30))
    distance, region = np.full(len(points), np.inf, np.float32), np.zeros(len(points), np.int32)
    for number in range(count):
        centre = distance.argmax()
        to_centre = np.square(x - x[:, centre, None]).sum(0)
        to_centre[centre] = -1  # so that it is nobody else's, even among equal points
        np.putmask(region, to_centre < distance, number)
        np.minimum(distance, to_centre, out=distance)
    worst, excess = np.full(count, -np.inf), excess[points]
    np.maximum.at(worst, region, excess)
    best = np.flatnonzero(excess == worst[region])
    return points[best[np.unique(region[best], return_index=True)[1]]]
