"""The way to the held rows from weights that do not meet them: a penalty μ that grows."""

import math
from dataclasses import replace

from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton.feasibility import Feasibility
from psqp_dist.step.gauss_newton.search import Outcome
from psqp_dist.step.gauss_newton.soft_weight import HEAVY, NEAR, is_trained
from psqp_dist.step.gauss_newton.squares import Squares
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.subproblem import equalities_of
from psqp_dist.step.gauss_newton.weights import Weights
from psqp_dist.step.linearization import Linearization
from psqp_dist.step.linearizer import Linearizer

_FIRST_PENALTY = 1e-3  # over the merit, from fresh weights
_FIRST_BESIDE_SOLVED = 1e-3  # over the curvature, from weights that solve all but the constraints
# The growth of μ after a step that needed no correction, and after one that did.
_QUICK_GROWTH = 4.0
_SLOW_GROWTH = 1.3
_HASTY_STEPS = 28  # in which it grows sooner for trained weights, which need no long steps
_HEAVIEST = 1e6  # penalty over the merit, past which that would be lost in rounding
_COLLAPSE = 0.02  # a singular value of J that falls below this share of what it was has collapsed
_HARM = 25.0  # the most by which restoration may multiply the merit of trained weights
_PATIENCE = 150  # steps short of the constraints, before a warning


def with_first_penalty(
    state: GaussNewtonState, model: Linearization, merit: float, weights: Weights
) -> GaussNewtonState:
    """Collective. Light for fresh weights. For trained ones it is as large as the merit."""
    light = _FIRST_PENALTY * (merit or 1.0)
    squared = model.distance(model.c_on_host) ** 2
    m = len(model.c)
    if not (squared and is_trained(squared / m, weights)):
        if squared and weights.is_within(NEAR):  # so the merit gives no scale
            light = max(light, _FIRST_BESIDE_SOLVED * weights.curvature)
        return replace(state, penalty=light, is_trained=False)
    balanced = min(merit / squared, HEAVY * weights.curvature / m)
    return replace(state, penalty=max(light, balanced), is_trained=True)


def restore_if_safe(
    feasibility: Feasibility,
    squares: Squares,
    outcome: Outcome,
    model: Linearization,
    linearizer: Linearizer,
    state: GaussNewtonState,
) -> bool:
    """Restore feasibility, unless that fails or is not safe. Then the weights stay as they are.

    Near fresh weights the nearest feasible point is often a constant network. J collapses there,
    and no step of any use would find its way back. Near trained ones, a move along J's weak
    directions may undo the training.
    """
    layout = linearizer.layout
    snapshot = layout.snapshot()
    before = layout.read().double()
    is_new = outcome.d is not None and not state.was_feasible
    most = _HARM * outcome.start if is_new and state.is_trained else math.inf
    is_safe = feasibility.restore() and squares.evaluate().merit < most
    if is_safe and is_new:
        assert outcome.d is not None
        step = feasibility.length(model.coordinates.leave(outcome.d))
        is_near = feasibility.length(layout.read() - before) <= step
        is_safe = is_near and not _has_collapsed(linearizer.linearize(model), model)
    if not is_safe:
        layout.recall(snapshot)
    return is_safe


def _has_collapsed(now: Linearization, earlier: Linearization) -> bool:
    before = equalities_of(earlier)
    fallen = equalities_of(now).all_singular_values < _COLLAPSE * before.all_singular_values
    return bool(fallen[: before.factors.rank].any())


def _growth(outcome: Outcome, is_hasty: bool) -> float:
    if outcome.is_hindered:
        return _SLOW_GROWTH if is_hasty else 1.0
    return _QUICK_GROWTH if outcome.is_linear or is_hasty else _SLOW_GROWTH


def with_higher_penalty(
    state: GaussNewtonState,
    merit: float,
    model: Linearization,
    outcome: Outcome,
    diagnostics: Diagnostics,
) -> GaussNewtonState:
    """After a step that has not reached the held rows."""
    penalty = state.penalty
    assert penalty is not None
    distance = model.distance(model.c_on_host)
    if penalty * distance * distance <= _HEAVIEST * merit:
        penalty *= _growth(outcome, state.is_trained and state.infeasible_steps < _HASTY_STEPS)
    if state.infeasible_steps >= _PATIENCE:
        diagnostics.warn_once(
            f"the constraints have not been reached in {_PATIENCE} steps, and still act as a "
            "penalty. They may contradict each other, or the model may be too small for them"
        )
    return replace(state, penalty=penalty, infeasible_steps=state.infeasible_steps + 1)
