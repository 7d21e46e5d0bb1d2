"""The weight of each term: as it was given, found from its Jacobian, or lowered for its noise."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from psqp_dist.step.gauss_newton.residuals import ResidualRows, TermTotals
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.unknowns import Sensitivities

# A step fits those directions of a term whose share of its curvature is above 1 / gain. The least
# gain keeps the directions that the measurements determine well, which the unknowns depend on.
_LEAST_GAIN = 1e2
_FALL = 4.0  # of the gain, after a step that has reached the noise
_RISE = 2.0
_DEVIATIONS = 1.0  # by which a mean square may exceed the variance, and still count as noise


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

    def curvature(self) -> float:
        """Collective. The trace of AᵀA."""
        return sum(self._curvatures().values())

    def discount_noise(self, state: GaussNewtonState) -> GaussNewtonState:
        """Collective. Lighten the terms that have reached their noise, so they go no further.

        Their weight then falls with λ, and the other terms are still solved ever more exactly.
        """
        noisy = [name for name, total in self._totals.items() if total.noise]
        if not noisy:
            return replace(state, gains=())
        assert state.damping
        curvatures = self._curvatures()
        stored = state.gains if len(state.gains) == len(noisy) else [0.0] * len(noisy)
        gains = []
        for name, last in zip(noisy, stored, strict=True):
            whole = curvatures[name] / state.damping
            gain = min(last or math.inf, whole)
            if _is_noise(self._totals[name]):
                gain = max(gain / _FALL, _LEAST_GAIN)
            else:
                gain = _RISE * last if 0 < _RISE * last < whole else 0.0
            gains.append(gain)
            if 0 < gain < whole:
                self._discounts[name] = gain / whole

        # To lighten every term is to raise λ, and that cannot underflow.
        largest = max(self._discounts.values())
        for name in self._discounts:
            self._discounts[name] /= largest
            self.factors[name] = self.factors[name] * self._discounts[name]
        return replace(state, gains=tuple(gains), damping=state.damping / largest)


def _is_noise(total: TermTotals) -> bool:
    """Whether a χ² test takes the term's values for its noise."""
    allowed = 1 + _DEVIATIONS * math.sqrt(2 / total.height)
    return total.squares / total.height <= allowed * total.noise**2
