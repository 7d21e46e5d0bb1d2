"""Says, once, when the rank of J keeps a constraint from being met.

Dependent rows alone are no fault: a smooth network's values at nearby points always are.
"""

import math
import warnings

import numpy as np

from psqp_dist.constraints.conditions import RowNames
from psqp_dist.optimizers.geometry import Geometry
from psqp_dist.projection import Array, GramSolver, Mask

_BADLY_SCALED = 1e6
_NOTICEABLE = 1e-2  # of the largest violation so far
_PATIENCE = 500  # steps in which what is out of reach does not halve


class Defects:
    def __init__(self) -> None:
        self._said = False
        self._largest = 0.0
        self._least, self._stalled = math.inf, 0

    def watch(self, geometry: Geometry, names: RowNames, noise: Array) -> None:
        """Warn of rows that plainly contradict each other, or that stay out of reach for long."""
        solver, c = geometry.solver, geometry.violations
        if self._said or not len(c):
            return
        self._largest = max(self._largest, float(np.abs(c).max()))
        if solver.rank < len(c):
            unmet = np.abs(geometry.unmet())
            rows = unmet > np.maximum(_NOTICEABLE * self._largest, noise)
            if not rows.any() or unmet.max() < self._least / 2:
                self._least, self._stalled = unmet.max() if rows.any() else math.inf, 0
            self._stalled += 1
            if rows.any():
                lasting = self._stalled > _PATIENCE or solver.has_gap
                self.blame(solver, rows if lasting else solver.clashing(c, rows), names)
        elif not geometry.bounds and solver.norms.max() > _BADLY_SCALED * solver.norms.min():
            long, short = (solver.norms == end for end in (solver.norms.max(), solver.norms.min()))
            self._say(
                f"the constraints are badly scaled: the gradients of {names(long)} are "
                f"{solver.norms.max() / solver.norms.min():.0e} times those of {names(short)}. "
                "The step does not depend on the scales, but max |c| does."
            )

    def blame(self, solver: GramSolver, rows: Mask, names: RowNames) -> None:
        zero = solver.norms == 0
        findings = [
            f"{names(own)} {finding}"
            for own, finding in [
                (rows & zero, "have a zero gradient"),
                (rows & ~zero, "contradict each other to first order"),
            ]
            if own.any()
        ]
        if findings:
            self._say(
                f"the constraint Jacobian has rank {solver.rank} of {len(rows)}, and not all "
                f"constraints can be met: {'; '.join(findings)}. Taking the least-squares step."
            )

    def _say(self, message: str) -> None:
        if not self._said:
            self._said = True
            warnings.warn(f"{message} (This is said only once.)", RuntimeWarning, stacklevel=2)
