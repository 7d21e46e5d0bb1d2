"""Warns, once each, of what keeps the constraints from being met.

Dependent rows alone are no fault: a smooth network's values at nearby points always are. Rows are
compared in units of distance, so their own units decide nothing.
"""

import math
import warnings

import torch
from torch import Tensor

from psqp_dist.step.linearization import Linearization, largest
from psqp_dist.step.pace import is_dense

_NOTICEABLE = 1e-2  # of the largest violation so far
# A distance in the weights that is far beyond what dense conditions leave of a good fit.
_PLAINLY_UNMET = 1e-3
_MOST_CUTS = 100  # of the normal step in a row. A smooth c is met in a few dozen


class Diagnostics:
    """Watches an optimizer's linearizations.

    Args:
        patience: The steps in which what is out of reach may fail to halve, before a warning.
    """

    def __init__(self, patience: int = 500) -> None:
        self._patience = patience
        self._said: set[str] = set()
        self._has_blamed = False
        self._farthest = 0.0
        self._largest: dict[str, float] = {}  # violation, by the name of the part
        self._least_unmet = math.inf
        self._stalled = 0
        self._least_when_cut = math.inf
        self._cuts = 0

    def warn_once(self, message: str, category: type[Warning] = RuntimeWarning) -> None:
        """Warn, unless this has been said before."""
        if message not in self._said:
            self._said.add(message)
            warnings.warn(f"{message}. (This is said only once.)", category, stacklevel=2)

    def watch(self, model: Linearization) -> None:
        """Warn of rows that plainly contradict each other, or that stay out of reach for long."""
        for caveat in model.rows.caveats:
            self.warn_once(f"the constraints cannot hold exactly: {caveat}")
        if self._has_blamed or not len(model.c):
            return
        factors = model.projector.factors
        scale = model.projector.euclidean.scale
        self._farthest = max(self._farthest, largest(scale * model.violation))
        if factors.rank < len(model.c):
            self._watch_unmet(model)

    def _watch_unmet(self, model: Linearization) -> None:
        unmet = model.projector.euclidean.scale * model.unmet().abs()
        noise = model.layout.eps**0.5
        rows = (unmet > max(noise, _NOTICEABLE * self._farthest)) | self._immovable(model)
        if not rows.any():
            self._least_unmet = math.inf
            self._stalled = 1
            return
        if largest(unmet) < self._least_unmet / 2:
            self._least_unmet = largest(unmet)
            self._stalled = 0
        self._stalled += 1
        found = _contradictory(model, rows)
        if self._stalled > self._patience:
            found |= rows & (unmet > _PLAINLY_UNMET)
        self.blame(model, found)

    def _immovable(self, model: Linearization) -> Tensor:
        """The violated rows with a zero gradient. Having no distance, they go by their part."""
        names = model.names
        found = []
        parts = model.violation.abs().split_with_sizes(names.heights)
        for name, violation in zip(names.names, parts, strict=True):
            self._largest[name] = max(self._largest.get(name, 0.0), largest(violation))
            found.append(violation > _NOTICEABLE * self._largest[name])
        return torch.cat(found) & (model.projector.factors.norms == 0)

    def explain(self, model: Linearization, rows: Tensor) -> None:
        """Warn of why `restore` has stopped short in the rows of a mask, unless they are dense."""
        scale = model.projector.euclidean.scale
        distances = scale * model.violation.abs()
        unmet = scale * model.unmet().abs()
        beyond = (rows & (unmet > largest(distances) / 2)) | self._immovable(model)
        self.blame(model, _contradictory(model, beyond) | (beyond & (unmet > _PLAINLY_UNMET)))
        self._blame_curvature(model, rows)

    def watch_trust_region(self, model: Linearization, is_cut: bool) -> None:
        """Warn if it cuts every normal step short for long, while the violation fails to halve."""
        if not is_cut:
            self._least_when_cut = math.inf
            return
        distances = model.projector.euclidean.scale * model.violation.abs()
        if largest(distances) < self._least_when_cut / 2:
            self._least_when_cut = largest(distances)
            self._cuts = 0
        self._cuts += 1
        if self._cuts == _MOST_CUTS:
            self._blame_curvature(model, distances > largest(distances) / 2)

    def _blame_curvature(self, model: Linearization, rows: Tensor) -> None:
        """Warn of rows that steps fail to meet, for which neither rounding nor density accounts."""
        distances = model.projector.euclidean.scale * model.violation.abs()
        rows = rows & (distances > model.layout.eps**0.5)
        if rows.any() and not is_dense(model.projector.factors):
            self.blame_once(
                f"{model.names.describe(rows)} do not change as their gradients predict, and are "
                "not met: they may be noisy, not smooth here, or without a solution nearby"
            )

    def blame(self, model: Linearization, rows: Tensor) -> None:
        """Warn that the rows of a mask cannot be met, if it has any."""
        if not rows.any():
            return
        factors = model.projector.factors
        is_zero = factors.norms == 0
        are_at_odds = _contradictory(model, rows)
        kinds = {
            "have a zero gradient": rows & is_zero,
            "contradict each other to first order": are_at_odds & ~is_zero,
            "ask for more than the model can fit, which may be too small": rows & ~are_at_odds,
        }
        findings = [
            f"{model.names.describe(own)} {kind}" for kind, own in kinds.items() if own.any()
        ]
        self.blame_once(
            f"the constraint Jacobian has rank {factors.rank} of {len(rows)}, and not all "
            f"constraints can be met: {'; '.join(findings)}. Taking the least-squares step"
        )

    def blame_once(self, message: str) -> None:
        """Warn of rows that cannot be met, unless some have been blamed before."""
        if not self._has_blamed:
            self._has_blamed = True
            self.warn_once(message)


def _contradictory(model: Linearization, rows: Tensor) -> Tensor:
    """Those among some unmet rows whose dependence is exact, and not that of nearby points."""
    factors = model.projector.factors
    if factors.has_gap and not is_dense(factors):
        return rows.clone()
    return factors.contradictory(model.violation, rows)
