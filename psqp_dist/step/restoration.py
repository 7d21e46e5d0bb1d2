"""`restore`: Newton steps onto the constraints, within a trust region."""

import math

from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.linearizer import Linearizer
from psqp_dist.step.trust_region import trusted_change

# Toward a tolerance: the most steps, and how many in a row may fail to make `_PROGRESS`.
_STEPS = 200
_PATIENCE = 15
_PROGRESS = 0.999
_ROUNDINGS_OF_A_ROW = 64  # below which a row is never blamed


def restore_to_tolerance(linearizer: Linearizer, tol: float, diagnostics: Diagnostics) -> float:
    """Go on until the largest violation is at most `tol` or no longer falls, and return the least.

    The weights end where that was, even after an error.
    """
    layout = linearizer.layout
    best = math.inf
    best_weights = layout.snapshot()
    idle = 0
    radius = math.inf
    try:
        for _ in range(_STEPS):
            model = linearizer.linearize(None)
            diagnostics.watch(model)
            violation = model.largest_violation
            idle = 0 if violation < _PROGRESS * best else idle + 1
            if violation < best:
                best = violation
                best_weights = layout.snapshot()
            if best <= tol or idle > _PATIENCE:
                break
            change, radius, *_ = trusted_change(model, 1.0, radius)
            layout.move(model.normal_step(change))
    finally:
        layout.recall(best_weights)
    if best > tol:
        rounding = _ROUNDINGS_OF_A_ROW * layout.eps * model.projector.euclidean.norms
        diagnostics.blame(model, model.unmet().abs() > rounding.clamp(min=max(tol, best / 2)))
    return best
