"""Feasibility restoration: Newton steps onto the constraints, with no regard for the loss.

There is one iteration, and two rules for when to stop it: `restore` goes on patiently to the user's
tolerance, and a Gauss–Newton step wants rounding error at once or not at all.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.linalg.operator import Metric
from psqp_dist.linalg.solvers import Solver
from psqp_dist.linalg.svd import SVDProjector
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.linearization import Linearization, factorize
from psqp_dist.step.trust_region import trusted_change

# Toward a tolerance: the most steps, and how many in a row may fail to make `_PROGRESS`.
_STEPS = 200
_PATIENCE = 15
_PROGRESS = 0.999
_ROUNDINGS_OF_A_ROW = 64  # below which a row is never blamed

# Toward rounding error: the most steps, and the roundings of c at which they stop.
_QUICK_STEPS = 8
_QUICK_STEPS_WITH_WORKING_SETS = 24  # each may meet new rows
_TIGHT = 2.0
_CHORD = 1e-3  # a step that leaves less than this share of the violation shows J to be fresh
_LARGEST_GROWTH = 10  # of the weights, whose rounding would otherwise hide any violation


class Linearizer:
    """Linearizes the constraints again and again, as the weights move within one call.

    Each working set keeps all the rows that have been acted on in that call.

    Args:
        kept: Rows to keep from the start.
    """

    def __init__(
        self,
        constraints: ConstraintStack,
        solver: Solver,
        metric: Metric | None,
        coordinates: Coordinates,
        kept: Iterable[int] = (),
    ) -> None:
        self.layout = constraints.layout
        self.coordinates = coordinates
        self._constraints = constraints
        self._solver = solver
        self._metric = metric
        self._kept = set(kept)
        self._last: Linearization | None = None

    def active(self, start: Linearization | None) -> tuple[int, ...]:
        """The rows that are kept by now, with those that `start` has acted on since it was made."""
        for model in filter(None, [start, self._last]):
            self._kept |= model.active()
        return tuple(sorted(self._kept))

    def linearize(self, start: Linearization | None, also: Iterable[int] = ()) -> Linearization:
        """At the present weights.

        Args:
            start: The first linearization of a step, if this one is to repeat its random draws.
            also: More rows for this one's working sets.
        """
        active = [*self.active(start), *also]
        self._last = None  # which frees its J
        rows = self._constraints.linearize(active, moves=True, like=start.rows if start else None)
        self._last = factorize(rows, self._solver, self._metric, self.coordinates)
        return self._last


class Step(NamedTuple):
    """A Newton step, by the linearization `model`, from where the values were c."""

    model: Linearization
    c: Tensor
    vector: Tensor


class Iterate(NamedTuple):
    """The values c at the present weights, and the latest linearization."""

    model: Linearization
    c: Tensor
    step: Step | None  # that led here


def newton_iterates(linearizer: Linearizer, start: Linearization | None) -> Iterator[Iterate]:
    """The present weights, and then those after each step, which is taken when it is asked for.

    Args:
        start: The linearization of the Gauss–Newton step that this is part of. Steps are then
            whole, and keep the last J if that served well. Without it each has a trust region.
    """
    layout = linearizer.layout
    # Rows outside a working set may be crossed by any step, so all must be looked at anew.
    keeps_j = start is not None and not start.names.are_partial
    model = start if start and keeps_j else linearizer.linearize(start)
    c = model.rows.values() if keeps_j else model.c
    yield Iterate(model, c, None)

    is_stale = keeps_j
    radius = math.inf
    while True:
        if is_stale:
            model = linearizer.linearize(start)
        if start:
            step = Step(model, c, _whole_step(model, c))
        else:
            change, radius = trusted_change(model, 1.0, radius, 0.0)
            step = Step(model, c, model.normal_step(change))
        layout.move(step.vector)
        if keeps_j:
            c = model.rows.values()
            is_stale = not model.distance(c) < _CHORD * model.distance(step.c)
        else:
            model = linearizer.linearize(start)
            c = model.c
        yield Iterate(model, c, step)


def _whole_step(model: Linearization, c: Tensor) -> Tensor:
    svd = model.projector.unbounded
    assert isinstance(svd, SVDProjector)
    change = model.projector.newton_change(model.room_from(c))
    noise = svd.noise(model.rounding)
    return model.in_weights(svd.basis @ svd.significant_coordinates(change, noise))


def restore_to_tolerance(linearizer: Linearizer, tol: float, diagnostics: Diagnostics) -> float:
    """Go on until the largest violation is at most `tol` or no longer falls, and return the least.

    The weights end where that was, even after an error.
    """
    layout = linearizer.layout
    best = math.inf
    best_weights = layout.snapshot()
    idle = 0
    try:
        for model in map(attrgetter("model"), islice(newton_iterates(linearizer, None), _STEPS)):
            diagnostics.watch(model)
            violation = model.largest_violation
            idle = 0 if violation < _PROGRESS * best else idle + 1
            if violation < best:
                best = violation
                best_weights = layout.snapshot()
            if best <= tol or idle > _PATIENCE:
                break
    finally:
        layout.recall(best_weights)
    if best > tol:
        rounding = _ROUNDINGS_OF_A_ROW * layout.eps * model.projector.euclidean.norms
        diagnostics.blame(model, model.unmet().abs() > rounding.clamp(min=max(tol, best / 2)))
    return best


def loose_roundings(eps: float) -> float:
    """The roundings of c that count as 0 once Newton steps gain no more."""
    return float(eps**-0.2)


def restore_to_rounding(linearizer: Linearizer, start: Linearization, origin: Tensor) -> bool:
    """Take whole Newton steps for as long as they converge quickly. True if c then holds.

    Args:
        origin: The weights at which `start` was made.
    """
    layout = linearizer.layout
    try:
        model, c = _converged(linearizer, start)
    except FloatingPointError:
        return False
    has_blown_up = len(c) and not layout.read().norm() <= _LARGEST_GROWTH * (1 + origin.norm())
    return not has_blown_up and model.holds(c, loose_roundings(layout.eps))


def _converged(linearizer: Linearizer, start: Linearization) -> tuple[Linearization, Tensor]:
    layout = linearizer.layout
    are_partial = start.names.are_partial
    # A step must halve the violation, or be half as long as the last. With working sets, that is
    # the last but one, since new rows may lengthen a step.
    lengths = [math.inf, math.inf] if are_partial else [math.inf]
    iterates = newton_iterates(linearizer, start)
    model, c, _ = next(iterates)
    for _ in range(_QUICK_STEPS_WITH_WORKING_SETS if are_partial else _QUICK_STEPS):
        if model.holds(c, _TIGHT) or not c.isfinite().all():
            break
        before = layout.snapshot()
        model, c, step = next(iterates)
        assert step
        lengths.append(float(torch.linalg.vector_norm(step.vector)))
        has_halved = model.distance(c) < step.model.distance(step.c) / 2
        if not has_halved and step.model.holds(step.c, loose_roundings(layout.eps)):
            layout.recall(before)
            return step.model, step.c
        is_shorter = lengths[-1] < lengths.pop(0) / 2
        if not (has_halved or is_shorter):
            break
    return model, c
