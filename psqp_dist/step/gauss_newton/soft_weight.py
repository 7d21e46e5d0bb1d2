"""The weight w of the soft rows, which follows the progress of the run.

With w = 1 their penalty has as much curvature as the residuals, whatever the units of either. A
light penalty allows long steps, and a heavy one gives the least error once steps are short.
"""

from dataclasses import replace

from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton.progress import has_slowed, is_idle
from psqp_dist.step.gauss_newton.search import Outcome
from psqp_dist.step.gauss_newton.soft_rows import Equalities
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.weights import Weights
from psqp_dist.step.linearization import largest

_LIGHT = 1.0
_MODERATE = 1e2  # which w reaches early only if the penalty is larger than f
HEAVY = 1e3  # which it reaches once the progress has slowed
_HEAVIER = 1e4  # while the penalty still tells, and curvature does not limit the steps
_HEAVIEST = 1e13  # when f has nothing left to gain
_FREE = 1e-2  # λ over the merit, below which it hardly shortens a step
_TELLING = 0.05  # the penalty over f, above which the rows account for much of the error
_DOMINANT = 1e6  # the penalty over f, past which f would be lost in the merit's rounding
_SLOW_GROWTH = 1.3
_GROWTH = 2.0
_QUICK_GROWTH = 4.0

# Distances in the weights: from a solution that is near, and from rows that are plainly not met.
NEAR = 1e-3
FAR = 3e-3
# Those of a network that has had some training: from its constraints, and from f = 0.
_TRAINED_CONSTRAINTS = 1e-2
_TRAINED_LOSS = 1e-1
_HOPELESS = 20  # steps under a heavy penalty, before rows that are far are named


def is_trained(mean_square: float, weights: Weights) -> bool:
    """Collective. Whether f is nearly met, and so are rows with that mean squared distance."""
    return mean_square < _TRAINED_CONSTRAINTS**2 and weights.is_within(_TRAINED_LOSS)


def first_weight(equalities: Equalities, weights: Weights) -> float:
    """Collective. Light for fresh weights. Trained ones keep what they have gained."""
    mean_square = float(equalities.distances.square().mean())
    if not is_trained(mean_square, weights):
        return _LIGHT
    balanced = weights.f / (weights.curvature * mean_square) if mean_square else HEAVY
    return min(max(balanced, _MODERATE), HEAVY)


def with_next_weight(
    state: GaussNewtonState, weights: Weights, penalty: float, outcome: Outcome
) -> GaussNewtonState:
    """After a step that began with that penalty."""
    weight = state.soft_weight
    f = weights.f
    is_settled = state.is_settled or is_idle(state) or has_slowed(state, weights.is_within(NEAR))
    is_free = outcome.damping < _FREE * outcome.start
    if is_settled and weight < HEAVY:
        weight = min(weight * (_QUICK_GROWTH if is_idle(state) else _GROWTH), HEAVY)
    elif is_idle(state) and outcome.is_linear and penalty <= _DOMINANT * f:
        weight = min(weight * _QUICK_GROWTH, _HEAVIEST)
    elif is_settled and is_free and penalty > _TELLING * f and weight < _HEAVIER:
        weight = min(weight * _SLOW_GROWTH, _HEAVIER)
    elif penalty > f and weight < _MODERATE:
        growth = _QUICK_GROWTH if penalty > _QUICK_GROWTH * f else penalty / f
        weight = min(weight * growth, _MODERATE)
    return replace(state, soft_weight=weight, is_settled=is_settled)


def for_new_problem(state: GaussNewtonState) -> GaussNewtonState:
    """With a penalty that allows long steps again."""
    return replace(state, soft_weight=min(state.soft_weight, _MODERATE), is_settled=False)


def with_far_rows_named(
    equalities: Equalities, state: GaussNewtonState, diagnostics: Diagnostics
) -> GaussNewtonState:
    """Warn if rows have long been far from met under a heavy penalty, and the steps gain little."""
    distances = equalities.distances.abs()
    if state.soft_weight < HEAVY or largest(distances) < FAR:
        return replace(state, far_steps=0)
    if state.far_steps >= _HOPELESS and (is_idle(state) or has_slowed(state, is_near=False)):
        worst = equalities.names.describe(distances > largest(distances) / 2)
        diagnostics.blame_once(
            f"not all constraints can be met, least of all {worst}: they contradict each other, "
            "or the model is too small for them. Taking the least-squares step"
        )
    return replace(state, far_steps=state.far_steps + 1)
