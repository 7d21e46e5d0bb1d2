"""Judges weights at points that no step takes, and keeps the best."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.collocation.system import Condition, System, some_of, values_of
from psqp_dist.constraints.conditions import blaming
from psqp_dist.parallel.ranks import Ranks

_POINTS = 2000  # of the equations, and of each condition
_NUDGE = 1e-6  # of the weights, by which each residual's sensitivity is measured
_DIRECTIONS = 3
_UNSOLVED = 0.1  # a score. An untrained network has about 1

# The run has stopped gaining if its score has not fallen by this factor in so many steps, or in
# this share of all its steps. Plateaus of thirty steps are usual.
_GAIN = 1.5
_PATIENCE = 60
_PATIENT_SHARE = 1 / 3

# Measurements are fitted if χ² falls by less than this between two reviews, and the score is below
# this share of their noise. From then on steps would follow the noise.
_CHI_SQUARED_FALL = 4.0
_NEGLIGIBLE = 1e-3


class Judge:
    """Its score is the move of the weights that the residuals would have asked for at the start.

    That has no unit, and unlike a step's loss it does not change its meaning during a run.

    Attributes:
        score: The last one, and `best` the least.
    """

    def __init__(
        self,
        net: nn.Module,
        params: Sequence[Tensor],
        system: System,
        name: str,
        rng: np.random.Generator,
        ranks: Ranks,
    ) -> None:
        self._net = net
        self._params = params
        self._ranks = ranks
        residual, draw, _ = system.equations
        self._parts = [Condition(name, residual, draw(rng, _POINTS))]
        for part in system.conditions:
            self._parts.append(
                part if part.noise else part._replace(pool=some_of(part.pool, _POINTS))
            )
        self._units = [ranks.first(unit) for unit in self._sensitivities(rng)]
        self.best = math.inf
        self._best_weights: list[Tensor] = []
        self._mark = math.inf  # the score, and the step, of the last real gain
        self._marked_at = 0
        self._chi_squared = math.inf
        self._is_at_noise = False
        self._worst = name
        self.score = math.inf

    def _values(self) -> list[Tensor]:
        found = []
        for part in self._parts:
            with blaming(part.name):
                found.append(values_of(part.residual, self._net, part.pool))
        return found

    def _sensitivities(self, rng: np.random.Generator) -> list[Tensor]:
        """For each column, the typical length of its gradients by the network's weights."""
        weights = [param.detach() for param in self._net.parameters() if param.requires_grad]
        saved = [weight.clone() for weight in weights]
        plain = self._values()
        squares = [torch.zeros_like(values[0]) for values in plain]
        for _ in range(_DIRECTIONS):
            try:
                for weight in weights:
                    weight += _NUDGE * weight.new_tensor(rng.standard_normal(weight.shape))
                for total, moved, values in zip(squares, self._values(), plain, strict=True):
                    total += ((moved - values) / _NUDGE).square().mean(0) / _DIRECTIONS
            finally:
                for weight, old in zip(weights, saved, strict=True):
                    weight.copy_(old)
        return [torch.where(total > 0, total.sqrt(), math.inf) for total in squares]

    def review(self, step: int) -> None:
        """Collective. Score the present weights, and keep them if they are the best so far."""
        scores = []
        chi_squared = noise = self._units[0].new_zeros(())
        for part, values, unit in zip(self._parts, self._values(), self._units, strict=True):
            # The mean size, as a singular corner would dominate the mean square.
            sizes = values.abs().mean(0)
            scores.append(((sizes - part.noise).clamp(min=0) / unit).sum())
            if part.noise:
                chi_squared = chi_squared + (values / part.noise).square().sum()
                noise = noise + (part.noise / unit).sum()
        chi, floor, *own = self._ranks.first(torch.stack([chi_squared, noise, *scores])).tolist()
        self.score = sum(own)
        self._worst = self._parts[own.index(max(own))].name

        has_settled = self._chi_squared - chi < _CHI_SQUARED_FALL
        self._is_at_noise = has_settled and self.score < _NEGLIGIBLE * floor
        self._chi_squared = chi
        if self.score < self._mark / _GAIN:
            self._mark = self.score
            self._marked_at = step
        if self.score < self.best:
            self.best = self.score
            self._best_weights = [param.detach().clone() for param in self._params]

    def unit_of(self, name: str) -> Tensor:
        """For each column of that residual, the length of its gradient at the start, or ∞ for 0."""
        return self._units[[part.name for part in self._parts].index(name)]

    @property
    def is_at_noise(self) -> bool:
        """Whether all is solved far below the measurements' noise, and those are fitted."""
        return self._is_at_noise

    def doubts(self) -> list[str]:
        """In words, if the last score is not far below that of an untrained network."""
        if self.score < _UNSOLVED:
            return []
        return [
            f"the problem is far from solved, least of all {self._worst}. Give it more time, a "
            "larger network, or windows"
        ]

    def has_stopped_gaining(self, step: int) -> bool:
        """Whether the score has long failed to fall."""
        return step - self._marked_at >= max(_PATIENCE, _PATIENT_SHARE * step)

    def take_best(self, margin: float = 1.0) -> None:
        """Go back to the best weights, unless the last score is within that factor of theirs."""
        if self._best_weights and not self.score < margin * self.best:
            for param, best in zip(self._params, self._best_weights, strict=True):
                param.detach().copy_(best)
            self.score = self.best
