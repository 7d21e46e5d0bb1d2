"""Warns, once each, of what keeps the constraints from being met.

Dependent rows alone are no fault: a smooth network's values at nearby points always are.
"""

import math
import warnings

import torch
from torch import Tensor

from psqp_dist.linalg.limits import Bounds
from psqp_dist.step.linearization import Linearization, largest

_BADLY_SCALED = 1e6  # the ratio of the longest row of J to the shortest
_NOTICEABLE = 1e-2  # of the largest violation so far


class Diagnostics:
    """Watches an optimizer's linearizations.

    Args:
        patience: The steps in which what is out of reach may fail to halve, before a warning.
    """

    def __init__(self, patience: int = 500) -> None:
        self._patience = patience
        self._said: set[str] = set()
        self._has_blamed = False
        self._largest = 0.0
        self._least_unmet = math.inf
        self._stalled = 0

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
        self._largest = max(self._largest, model.largest_violation)
        if model.projector.factors.rank < len(model.c):
            self._watch_unmet(model)
        elif not isinstance(model.limits, Bounds):  # a working set's rows differ by nature
            self._watch_scales(model)

    def _watch_unmet(self, model: Linearization) -> None:
        factors = model.projector.factors
        unmet = model.unmet().abs()
        noise = model.layout.eps**0.5 * model.projector.euclidean.norms
        rows = unmet > noise.clamp(min=_NOTICEABLE * self._largest)
        if not rows.any():
            self._least_unmet = math.inf
            self._stalled = 1
            return
        if largest(unmet) < self._least_unmet / 2:
            self._least_unmet = largest(unmet)
            self._stalled = 0
        self._stalled += 1
        is_lasting = self._stalled > self._patience or factors.has_gap
        self.blame(model, rows if is_lasting else factors.contradictory(model.violation, rows))

    def _watch_scales(self, model: Linearization) -> None:
        norms = model.projector.factors.norms
        shortest, longest = map(float, torch.aminmax(norms))
        if longest > _BADLY_SCALED * shortest:
            self._blame_once(
                "the constraints are badly scaled: the gradients of "
                f"{model.names.describe(norms == longest)} are {longest / shortest:.0e} times "
                f"those of {model.names.describe(norms == shortest)}. "
                "The step does not depend on the scales, but max |c| does"
            )

    def blame(self, model: Linearization, rows: Tensor) -> None:
        """Warn that the rows of a mask cannot be met, if it has any."""
        factors = model.projector.factors
        is_zero = factors.norms == 0
        kinds = {
            "have a zero gradient": rows & is_zero,
            "contradict each other to first order": rows & ~is_zero,
        }
        findings = [
            f"{model.names.describe(own)} {kind}" for kind, own in kinds.items() if own.any()
        ]
        if findings:
            self._blame_once(
                f"the constraint Jacobian has rank {factors.rank} of {len(rows)}, and not all "
                f"constraints can be met: {'; '.join(findings)}. Taking the least-squares step"
            )

    def _blame_once(self, message: str) -> None:
        if not self._has_blamed:
            self._has_blamed = True
            self.warn_once(message)
