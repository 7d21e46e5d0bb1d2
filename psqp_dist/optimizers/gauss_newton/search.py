"""Tries damped steps until one lowers f. Every number that decides is a sum over all ranks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from psqp_dist.optimizers.gauss_newton.descent import Descent
from psqp_dist.optimizers.gauss_newton.frame import Frame
from psqp_dist.optimizers.gauss_newton.squares import Squares
from psqp_dist.optimizers.gauss_newton.systems import System
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.projection import Array

_TRIALS = 13  # by then the damping has grown by 1e31
_BENDS = 8
_EASY = 5  # a step that needs no more bends may be longer next time
_GOOD, _POOR = 0.8, 0.4  # shares of the promised fall
_HINDRANCE = 0.03  # the share of it that the penalty's curvature may cost
_NEWTON_STEPS = 8
_TIGHT = 2.0  # roundings of c


class Weights:
    """All the weights as one float64 vector. Rank 0's moves count, so the ranks never part."""

    def __init__(self, whole: Layout, ranks: Ranks) -> None:
        self._whole, self.ranks, self.eps = whole, ranks, whole.eps

    def read(self) -> Tensor:
        return self._whole.read().double()

    def write(self, x: Tensor) -> Tensor:
        x = self.ranks.sum(torch.zeros_like(x) if self.ranks.rank else x)
        self._whole.write(x.to(self._whole.dtype))
        return x


class Outcome(NamedTuple):
    merit: float | None  # at the new weights; None if no step lowered it
    damping: float  # for the next step
    d: Tensor | None = None  # before it was bent
    linear: bool = True  # it needed no bend
    hindered: bool = False  # the penalty's curvature cost a good part of the promised fall


def loose(eps: float) -> float:
    """The roundings of c that count as 0 once Newton steps gain no more."""
    return float(eps**-0.2)


class Search:
    """It lowers the merit f + μ·distance(c), where an infinite μ keeps the constraints.

    Args:
        frame_here: Linearizes them at the present weights, with this step's random draws.
    """

    def __init__(
        self,
        squares: Squares,
        system: System,
        frame: Frame,
        frame_here: Callable[[], Frame],
        weights: Weights,
        mu: float,
    ) -> None:
        self._squares, self._system, self._frame, self._mu = squares, system, frame, mu
        self._frame_here, self._weights, self._x = frame_here, weights, weights.read()

    def f(self, r: Tensor | None = None) -> float:
        r = self._squares.values() if r is None else r
        return float(self._weights.ranks.sum(r.dot(r)))

    def penalty(self, c: Array) -> float:
        return 0.0 if self._mu == math.inf else self._mu * self._frame.distance(c)

    def run(self, observed: Tensor, f: float, damping: float, fraction: float) -> Outcome:
        """Take `fraction` of the first damped step that lowers the merit."""
        frame, system, eps, first = self._frame, self._system, self._weights.eps, damping
        start = f + self.penalty(frame.c)
        for trial in range(_TRIALS):
            descent = Descent(system, frame, damping, self._mu)
            if descent.factored:
                still = torch.zeros_like(self._x)
                d = fraction * descent.move(observed, frame.room(frame.c), still)
                promised = self.penalty(frame.predicted(d))
                fall = start - f - system.change(observed, d) - promised
                left = (1 - fraction) * observed
                bends = self._bend(d, descent, left, fraction, start - _GOOD * fall)
                after, penalty = (math.nan, 0.0) if bends is None else self._merit()
                if (merit := after + penalty) < start and bends is not None:
                    if start - merit < _POOR * fall:
                        damping *= 2
                    elif not trial and start - merit >= _GOOD * fall and bends <= _EASY:
                        damping /= 2 if bends > 1 else 4
                    hindered = penalty - promised > _HINDRANCE * fall
                    return Outcome(merit, damping, d, not bends, hindered)
                if abs(fall) <= eps * start or d.norm() <= eps * self._x.norm():
                    return Outcome(None, first if trial else first / 10)
            damping *= 2 ** (trial + 2)
        return Outcome(None, first)

    def _bend(
        self, d: Tensor, descent: Descent, left: Tensor, fraction: float, enough: float
    ) -> int | None:
        """Take d, and correct it toward the r and c that the linear model promised.

        Anderson's mixing speeds the corrections up. `left` is what d did not aim to remove of r.

        Returns:
            How many it took for the merit to be `enough`, or None if the step leaves the numbers.
        """
        frame, y, aims, moves = self._frame, self._x + d, [], []
        for bends in range(_BENDS + 1):
            if not y.isfinite().all():
                return None
            y = self._weights.write(y)
            if bends == _BENDS:
                break
            r, c = self._squares.values(), frame.values()
            if not math.isfinite(merit := self.f(r) + self.penalty(c)) or not np.isfinite(c).all():
                return None
            moves.append(descent.move(self._system.observe(r) - left, frame.room(c, fraction), d))
            aims.append(y + moves[-1])
            y = _mixed(torch.stack(aims), torch.stack(moves))
            if merit <= enough and y.isfinite().all():
                self._weights.write(y)
                break
        return bends

    def _merit(self) -> tuple[float, float]:
        """f and the penalty."""
        if self._mu < math.inf:
            return self.f(), self.penalty(self._frame.values())
        return self.f() if self.restore() else math.nan, 0.0

    def land(self, d: Tensor | None) -> bool:
        """Move onto c = 0, and say whether that has worked and is safe after the step d.

        Near fresh weights the nearest such point is often a constant network. J collapses there,
        and no step of any use would find its way back.
        """
        before = self._weights.read()
        if not self.restore() or not math.isfinite(self.f()):
            return False
        if d is None:
            return True
        near = (self._weights.read() - before).norm() <= d.norm()
        span = self._frame.equalities
        return bool(near) and not self._frame_here().equalities.has_collapsed(span)

    def restore(self) -> bool:
        """Newton steps onto the constraints. True if they got there."""
        try:
            frame, c = self._newton()
        except FloatingPointError:
            return False
        # Weights that have blown up would have a rounding that hides any violation.
        sane = not len(c) or self._weights.read().norm() <= 10 * (1 + self._x.norm())
        return bool(sane) and frame.holds(c, loose(self._weights.eps))

    def _newton(self) -> tuple[Frame, Array]:
        weights, frame, lengths = self._weights, self._frame, [math.inf]
        # Bounds that were not linearized may have been crossed, so those are all looked at anew.
        partial = bool(frame.limits and frame.limits.are_partial)
        frame = self._frame_here() if partial else frame
        c, stale = frame.c if partial else frame.values(), not partial
        for _ in range(_NEWTON_STEPS * (1 + 2 * partial)):
            if frame.holds(c, _TIGHT) or not np.isfinite(c).all():
                break
            frame = self._frame_here() if stale else frame
            x, earlier, step = weights.read(), (frame, c), frame.homeward(c)
            before, held = frame.distance(c), frame.holds(c, loose(weights.eps))
            lengths.append(float(step.norm()))
            weights.write(x + step)
            frame = self._frame_here() if partial else frame
            c = frame.c if partial else frame.values()
            after = frame.distance(c)
            stale = not partial and not after < 1e-6 * before
            if held and not after < before / 4:
                weights.write(x)
                return earlier
            if not (after < before / 4 or lengths[-1] < lengths[-2 - partial :][0] / 2):
                break
        return frame, c


def _mixed(aims: Tensor, moves: Tensor) -> Tensor:
    """The affine mix of the rows of `aims` for which that of `moves` is shortest."""
    gram = moves @ moves.T
    gram.diagonal().mul_(1 + 1e-8).add_(1e-300)
    shares = torch.linalg.solve_ex(gram, torch.ones_like(gram[0])).result
    return aims[-1] + (shares / shares.sum()).nan_to_num() @ (aims - aims[-1])
