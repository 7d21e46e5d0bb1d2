"""The weight of each term: as it was given, found from its Jacobian, or lowered for its noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from psqp_dist.step.gauss_newton.residuals import ResidualRows, TermTotals
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.unknowns import Sensitivities
from psqp_dist.step.linearization import UNTOUCHED

# A step fits those directions of a term whose share of its curvature is above 1 / gain. At its
# noise, a term keeps the gain at which a move of this length must lower χ² by 1. That still fits
# what the measurements determine well, and on which the unknowns depend.
_REACH = 0.15
_REACH_ALONE = 0.03  # where no equation keeps the network from the noise, and nothing is inferred
_LEAST_GAIN = 1e2  # toward which it goes on falling if the misfit is plainly below the noise
# The factors of the gain in a step: down to that of the reach, on below that, and up.
_FALL = 0.25
_SLOW_FALL = 0.8
_RISE = 2.0
# The standard deviations of χ² above its mean that count as noise, and below it that do not.
_ABOVE = 1.0
_BELOW = 1.5


class Weights:
    """The factor of each squared residual in the step's loss.

    Attributes:
        factors: By the term's name. It is a number, or a vector on the host with one for each
            column.
        shares: Each term's part of f, with the weight that it was given.
    """

    def __init__(
        self, residuals: ResidualRows, sensitivities: Sensitivities, sizes: Sequence[float]
    ) -> None:
        self._totals = residuals.totals
        self._sensitivities = sensitivities
        self._sizes = sizes
        self._discounts = dict.fromkeys(self._totals, 1.0)
        self.factors: dict[str, Tensor | float] = {}
        self.shares: dict[str, float] = {}
        for number, (name, total) in enumerate(self._totals.items()):
            if total.weight == "auto":
                curvatures = sensitivities.curvatures(sizes)[number]
                factors = torch.where(curvatures > 0, 1 / curvatures, 0.0)
                self.factors[name] = factors
                self.shares[name] = float(factors @ sensitivities.of_terms[number][:, 0])
            else:
                self.factors[name] = total.weight / total.height
                self.shares[name] = total.weight / total.height * total.squares

    @property
    def f(self) -> float:
        """The step's loss where it begins."""
        return sum(self._discounts[name] * share for name, share in self.shares.items())

    def _curvatures(self) -> dict[str, float]:
        columns = self._sensitivities.curvatures(self._sizes)
        pairs = zip(self.factors.items(), columns, strict=True)
        return {name: float((factor * own).sum()) for (name, factor), own in pairs}

    @cached_property
    def curvature(self) -> float:
        """Collective, when first read. The trace of AᵀA, or a positive number in place of 0."""
        return finite_curvature(sum(self._curvatures().values())) or self.f or 1.0

    def is_within(self, distance: float) -> bool:
        """Whether a move of the weights of that length could remove the residuals."""
        return self.f < distance**2 * self.curvature

    def discount_noise(self, state: GaussNewtonState) -> GaussNewtonState:
        """Collective. Lighten the terms that have reached their noise, so they go no further.

        Their weight then falls with λ, and the other terms are still solved ever more exactly.
        """
        noisy = [name for name, total in self._totals.items() if total.noise]
        if not noisy:
            return replace(state, gains=())
        assert state.damping
        curvatures = self._curvatures()
        columns = self._sensitivities.curvatures(self._sizes)
        lengths = {name: float(own.sum()) for name, own in zip(self._totals, columns, strict=True)}
        is_alone = len(noisy) == len(self._totals) and not (self._sizes or state.soft_weight)
        reach = _REACH_ALONE if is_alone else _REACH
        stored = state.gains if len(state.gains) == len(noisy) else [0.0] * len(noisy)
        gains = []
        for name, last in zip(noisy, stored, strict=True):
            whole = curvatures[name] / state.damping
            gain = _next_gain(self._totals[name], last, whole, reach**2 * lengths[name])
            gains.append(gain)
            if 0 < gain < whole:
                self._discounts[name] = gain / whole

        # To lighten every term is to raise λ, and that cannot underflow.
        largest = max(self._discounts.values())
        for name in self._discounts:
            self._discounts[name] /= largest
            self.factors[name] = self.factors[name] * self._discounts[name]
        return replace(state, gains=tuple(gains), damping=state.damping / largest)


def finite_curvature(curvature: float) -> float:
    """A number that was computed from all of A, or an error."""
    if not math.isfinite(curvature):
        raise FloatingPointError(f"the residuals' Jacobian holds NaN or infinity{UNTOUCHED}")
    return curvature


def _next_gain(total: TermTotals, last: float, whole: float, effect: float) -> float:
    """A term's curvature over λ, or 0 for its whole weight.

    Args:
        last: The last step's.
        whole: What the whole weight gives.
        effect: The sum of the squared changes that a move of the reach can make in its values.
    """
    variance = total.noise**2
    deviations = (total.squares / variance - total.height) / math.sqrt(2 * total.height)
    if deviations > _ABOVE:
        return _RISE * last if 0 < _RISE * last < whole else 0.0
    gain = min(last or math.inf, whole)
    change = _RISE if deviations > -_BELOW else _SLOW_FALL
    wanted = min(effect / variance, change * gain)
    return max(wanted, _FALL * gain, _LEAST_GAIN)
