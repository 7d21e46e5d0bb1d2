"""`restore`: Newton steps onto the constraints, which spare what the weights have learned."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.linearization import Linearization, largest
from psqp_dist.step.linearizer import Linearizer
from psqp_dist.step.pace import acting, is_dense, typical_weight
from psqp_dist.step.surrogate import project_onto, surrogates_of
from psqp_dist.step.trust_region import trusted_change

# Within a trust region: the most steps, and how many in a row may fail to make `_PROGRESS`.
_STEPS = 200
_PATIENCE = 15
_PROGRESS = 0.999
_QUICK_STEPS = 6  # show whether Newton's method converges at once
# The same for whole steps, which meet the smooth pieces of a maximum one at a time.
_WHOLE_STEPS = 2000
_WHOLE_PATIENCE = 100
_DIVERGED = 10.0  # times the first distance to the constraints

# Among dense rows, a path may be so many times the first distance to the constraints. A network's
# error grows by a share of the path's length.
_PATH = 2.0
# A longer one must gain in proportion. Among many equalities, no gain counts for more than this.
_MOST_GAIN = 100.0
# A distance of this share of a typical weight is no trained network's, and leaves nothing to spare.
_UNTRAINED = 0.3
_FEW_EQUALITIES = 64  # can all be met, and are if the tolerance asks for it, by any path
_ROUNDINGS_OF_A_ROW = 64  # below which a row is never blamed


def restore_to_tolerance(linearizer: Linearizer, tol: float, diagnostics: Diagnostics) -> float:
    """Collective. Go on until the largest violation is at most `tol` or no longer falls.

    The weights end where the violation was least, even after an error.

    Returns:
        The largest violation there.
    """
    search = _Search(linearizer, tol, diagnostics)
    try:
        if search.is_done:
            return search.best.violation
        if not is_dense(acting(search.model)[0]):
            search.descend()
            search.take_whole_steps()
        elif search.is_untrained():
            search.descend()
        else:
            _descend_sparingly(search)
        search.explain()
    finally:
        search.return_to_best()
    return search.best.violation


def _descend_sparingly(search: "_Search") -> None:
    """Among dense rows, a long path that gains little would spoil a trained network."""
    search.descend(longest=_PATH * search.first)
    if search.is_done:
        return
    near = search.best
    are_few = search.equalities <= _FEW_EQUALITIES
    search.start_again()
    search.descend(_STEPS if are_few else _QUICK_STEPS)
    if are_few and search.is_done:
        return
    far = search.best
    gain = near.distance / far.distance if far.distance else math.inf
    counted = gain if are_few else min(gain, _MOST_GAIN)
    if gain <= 1 or far.path > _PATH * search.first * counted:
        search.best = near


class _Iterate(NamedTuple):
    weights: list[Tensor]
    violation: float  # the largest
    distance: float  # the greatest to a constraint
    path: float  # the length of the steps that led here


class _Search:
    """The present iterate and the best so far.

    Iterates are compared by their greatest distance to a constraint, so that units decide nothing.
    Each row keeps the scale with which it was first seen.

    Attributes:
        model: The linearization at the present weights.
        first: The distance at the first weights.
    """

    model: Linearization

    def __init__(self, linearizer: Linearizer, tol: float, diagnostics: Diagnostics) -> None:
        self._linearizer = linearizer
        self._layout = linearizer.layout
        self._tol = tol
        self._diagnostics = diagnostics
        self._origin = self._layout.snapshot()
        self._scales = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.start_again()

    def start_again(self) -> None:
        """Go back to the first weights, and forget all others."""
        self._layout.recall(self._origin)
        self.best = _Iterate(self._origin, math.inf, math.inf, 0.0)
        self._path = 0.0
        self._idle = 0
        self._linearize()
        self._diagnostics.watch(self.model)
        self.first = self.best.distance

    def return_to_best(self) -> None:
        """Put back the best weights. `model` is not theirs until the next linearization."""
        self._layout.recall(self.best.weights)

    @property
    def is_done(self) -> bool:
        """Whether the tolerance is met."""
        return self.best.violation <= self._tol

    @property
    def equalities(self) -> int:
        """Their number."""
        room = self.model.room
        return int((room.low == room.high).sum())

    def is_untrained(self) -> bool:
        """Collective. Whether the constraints were far off at first, for the weights' size."""
        return self.first > _UNTRAINED * typical_weight(self._layout)

    def descend(self, steps: int = _STEPS, longest: float = math.inf) -> None:
        """Take steps within a trust region, on a path no longer than `longest`."""
        radius = math.inf
        for _ in range(steps):
            self._meet_separate_rows()
            # A step that took all that is left would spend most of it on weak directions.
            radius = min(radius, (longest - self._path) / 2)
            if self.is_done or self._idle > _PATIENCE or radius <= 0:
                return
            normal = trusted_change(self.model, 1.0, radius)
            radius = normal.radius
            self._move(normal.change)
            self._diagnostics.watch(self.model)

    def take_whole_steps(self) -> None:
        """Go on from the best weights by Newton steps with no trust region.

        At a kink of c, as where two singular values tie for the largest, no short step does what J
        predicts. Whole steps still converge if the feasible set is convex (Polyak).
        """
        if self.is_done:
            return
        self.return_to_best()
        self._linearize()
        self._idle = 0
        with suppress(FloatingPointError):  # they may also diverge
            for _ in range(_WHOLE_STEPS):
                left = self._above_rounding() & self._within_reach()
                if self.is_done or self._idle > _WHOLE_PATIENCE or not left.any():
                    return
                self._move(self.model.newton(1.0))
                if self._distance() > _DIVERGED * self.first:
                    return

    def explain(self) -> None:
        """Collective. Warn of what keeps the best weights from the tolerance, if it is a fault."""
        if self.is_done:
            return
        self.return_to_best()
        self._linearize()
        self._diagnostics.explain(self.model, self._above_rounding())

    def _above_rounding(self) -> Tensor:
        """The mask of the rows that miss the tolerance by more than their rounding."""
        eps = max(self._layout.eps, self.model.rows.eps)
        rounding = _ROUNDINGS_OF_A_ROW * eps * self.model.projector.euclidean.norms
        return self.model.violation.abs() > rounding.clamp(min=self._tol)

    def _within_reach(self) -> Tensor:
        """The mask of the rows whose violation a Newton step would halve, to first order."""
        return self.model.unmet().abs() < self.model.violation.abs() / 2

    def _meet_separate_rows(self) -> None:
        """Those of bounds with more violated rows than their working sets hold."""
        surrogates = {} if self.is_done else surrogates_of(self.model)
        model = self.model
        if surrogates and project_onto(
            surrogates, model, model.projector.metric, model.coordinates
        ):
            self._linearize()

    def _move(self, change: Tensor) -> None:
        self._path += self.model.projector.factors.length(change.cpu())
        self._layout.move(self.model.normal_step(change))
        self._linearize()

    def _linearize(self) -> None:
        """At the present weights, which become the best if they are."""
        model = self.model = self._linearizer.linearize(None)
        distance = self._distance()
        self._idle = 0 if distance < _PROGRESS * self.best.distance else self._idle + 1
        violation = model.largest_violation
        if distance < self.best.distance or violation <= self._tol:
            self.best = _Iterate(self._layout.snapshot(), violation, distance, self._path)

    def _distance(self) -> float:
        model = self.model
        total = sum(model.names.totals)
        if len(self._scales) != total:
            self._scales = self._scales.new_zeros(total)
        positions = model.names.positions()
        known = self._scales[positions]
        scales = known.where(known > 0, model.projector.factors.scale)
        self._scales[positions] = scales
        return largest(scales * model.violation)
