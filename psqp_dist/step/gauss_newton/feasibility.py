"""Feasibility restoration within a step: rounding error at once, or not at all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.svd import SVDProjector
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.step.info import loose_roundings
from psqp_dist.step.linearization import Linearization, largest
from psqp_dist.step.linearizer import Linearizer

# The most Newton steps, and the roundings of c at which they stop.
_STEPS = 8
_STEPS_AMONG_OTHERS = 24  # of a working set, which may meet new rows, or of a subset with its old J
_TIGHT = 2.0
# A step that leaves less than this share of the violation shows J to be fresh enough. A new J for
# a subset costs that of all the rows, and the subset is well conditioned.
_CHORD = 1e-3
_CHORD_OF_SUBSET = 0.1
_LARGEST_GROWTH = 10  # of the weights, whose rounding would otherwise hide any violation
_NOISE_MARGIN = 4.0  # over the one sample of c's own rounding that a step gives


class _Point(NamedTuple):
    """What one wait tells of the present weights.

    Attributes:
        c: The values of the held rows, on the host.
        length: Of the step that led here.
        is_bounded: The weights have not grown so much as to hide a violation. None if that has
            not been read.
    """

    c: Tensor
    length: float = 0.0
    is_bounded: bool | None = None


class Feasibility:
    """Takes whole Newton steps onto the held rows, for as long as they converge quickly.

    Args:
        start: Their linearization where the step begins, which is at the present weights.
        resolution: The roundings by which c's own arithmetic is known to be off. It is raised if
            that turns out to be more, as when c is a difference of large numbers.
    """

    def __init__(self, linearizer: Linearizer, start: Linearization, resolution: float) -> None:
        self._linearizer = linearizer
        self._start = start
        self._layout = start.layout
        self._magnitude = self._norm(self._layout.read())
        self.resolution = resolution

    def length(self, x: Tensor) -> float:
        """Of weights or a move of them, with each unknown in its own size."""
        return float(self._norm(x))

    def _norm(self, x: Tensor) -> Tensor:
        return (x.double() / self._start.coordinates.sizes()).norm()

    def holds(self, model: Linearization, c: Tensor) -> bool:
        """Whether those values, on the host, count as met, once Newton steps gain no more."""
        return model.holds(c, max(loose_roundings(self._layout.eps), self.resolution))

    def restore(self) -> bool:
        """From the present weights. True if the rows then hold."""
        if not len(self._start.c):
            return True
        try:
            model, point = self._converged()
        except FloatingPointError:
            return False
        if point.is_bounded is None:
            point = self._point(model, self._layout.zeros(self._layout.size), is_fresh=True)
        return bool(point.is_bounded) and self.holds(model, point.c)

    def _point(self, model: Linearization, move: Tensor, is_fresh: bool) -> _Point:
        """Collective. After that move. If the model `is_fresh`, it has the values."""
        sums = FusedSums(self._layout.mesh)
        every = None if is_fresh else model.rows.add_values(sums)
        norms = [self._norm(move), self._norm(self._layout.read()), self._magnitude]
        length, weights, first = sums.over_shards(torch.stack(norms)).on_host.tolist()
        c = model.among_on_host(every.on_host) if every else model.c_on_host
        return _Point(c, length, weights <= _LARGEST_GROWTH * (1 + first))

    def _converged(self) -> tuple[Linearization, _Point]:
        """The last linearization, and the point where the steps end."""
        layout = self._layout
        start = self._start
        # Rows outside a working set may be crossed by any step, so all must be looked at anew.
        has_working_sets = start.rows.names().are_partial
        # A step must halve the violation, or be half as long as the last. With working sets, that
        # is the last but one, since new rows may lengthen a step.
        lengths = [math.inf, math.inf] if has_working_sets else [math.inf]
        is_whole = not start.names.are_partial
        if is_whole or has_working_sets:
            # A step seldom ends on the rows, so J is formed with c, which spares a wait.
            model = self._linearizer.linearize(start)
            point = _Point(model.c_on_host)
        else:
            model = start
            point = self._point(model, layout.zeros(layout.size), is_fresh=False)
        is_stale = False
        chord = _CHORD if is_whole else _CHORD_OF_SUBSET
        for _ in range(_STEPS if is_whole else _STEPS_AMONG_OTHERS):
            c = point.c
            if model.holds(c, _TIGHT) or not c.isfinite().all():
                break
            if is_stale:
                model = self._linearizer.linearize(start)
            before = layout.snapshot()
            step = layout.mesh.over_shards(_newton_step(model, c))
            layout.alone.move(model.in_weights(step))
            new_model = self._linearizer.linearize(start) if has_working_sets else model
            new_point = self._point(new_model, model.in_weights(step), has_working_sets)
            lengths.append(new_point.length)

            left = new_model.distance(new_point.c)
            has_halved = left < model.distance(c) / 2
            if not has_halved and lengths[-1] <= layout.eps**0.5:
                self._note_noise(model, c, step)
            if not has_halved and self.holds(model, c):
                layout.recall(before)
                break
            is_stale = not (has_working_sets or left < chord * model.distance(c))
            model, point = new_model, new_point
            is_shorter = lengths[-1] < lengths.pop(0) / 2
            if not (has_halved or is_shorter):
                break
        return model, point

    def _note_noise(self, model: Linearization, c: Tensor, step: Tensor) -> None:
        """After a step too short for any curvature, what J did not predict is c's own rounding."""
        if self.holds(model, c):
            return
        surprise = model.values().cpu() - c - model.projector.jacobian.times(step).cpu()
        roundings = largest((surprise / model.rounding).nan_to_num(0.0, 0.0, 0.0))
        self.resolution = max(self.resolution, _NOISE_MARGIN * roundings)


def _newton_step(model: Linearization, c: Tensor) -> Tensor:
    svd = model.projector.unbounded
    assert isinstance(svd, SVDProjector)
    change = model.projector.newton_change(model.room_from(model.projector.uploaded(c)))
    return svd.basis @ svd.significant_coordinates(change, svd.noise(model.rounding))
