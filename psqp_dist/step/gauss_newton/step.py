"""The step of `SQPGaussNewton`: Algorithm 1 with H = AᵀA + λ·I."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import nn

from psqp_dist.linalg.bounded import BoundedSolver
from psqp_dist.linalg.svd import SVDSolver
from psqp_dist.step.constraints import ConstraintStack, require_gram_memory
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton import division, penalty_phase, progress, soft_weight
from psqp_dist.step.gauss_newton.consistency import check_gradient
from psqp_dist.step.gauss_newton.feasibility import Feasibility
from psqp_dist.step.gauss_newton.figures import step_info
from psqp_dist.step.gauss_newton.residuals import ResidualRows
from psqp_dist.step.gauss_newton.search import Search
from psqp_dist.step.gauss_newton.soft_rows import Equalities, SoftRows
from psqp_dist.step.gauss_newton.squares import Squares, require_room
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.unknowns import Sensitivities, coordinates_for
from psqp_dist.step.gauss_newton.weights import Weights
from psqp_dist.step.info import StepInfo
from psqp_dist.step.linearization import Linearization
from psqp_dist.step.linearizer import Linearizer

SOLVER = BoundedSolver(SVDSolver())

_FIRST_DAMPING = 1e-2  # over f. It adapts within a few steps
_LEAST_DAMPING = 1e-30  # over the largest curvature, so that λ can always grow again
_FIRST_ROUNDINGS = 16  # of c, within which fresh weights count as feasible


class Result(NamedTuple):
    """Of a step. `weights` has each term's part of f where it began."""

    state: GaussNewtonState
    info: StepInfo
    weights: Weights


class _Held(NamedTuple):
    """The rows that a step keeps exactly, or is on its way to."""

    linearizer: Linearizer
    model: Linearization
    feasibility: Feasibility
    is_feasible: bool


def gauss_newton_step(
    residuals: ResidualRows,
    constraints: ConstraintStack,
    models: Sequence[nn.Module],
    rates: Sequence[float],
    state: GaussNewtonState,
    diagnostics: Diagnostics,
) -> Result:
    """Collective. Lower f and the soft rows along the held ones, or on the way to those.

    After an error the caller must put the weights back.

    Args:
        models: All that the residuals and the constraints use.
        rates: For each parameter, the share of the step that the user wants.
    """
    layout = constraints.layout
    origin = layout.snapshot()
    rate = max(rates)

    # 1. Linearize, and take the units out of the unknowns and the terms.
    rows = constraints.linearize(state.active, moves=True, some_only=True)
    require_room(residuals, rows.jacobian.m, layout)
    sensitivities = Sensitivities(residuals, models, layout)
    state = replace(state, unknowns=sensitivities.sizes(rows, state.unknowns))
    equalities = Equalities(rows, coordinates_for(state.unknowns, rates, layout))
    weights = Weights(residuals, sensitivities, state.unknowns)
    if state.damping is None:
        state = replace(state, damping=_FIRST_DAMPING * (weights.f or 1.0))
    state = weights.discount_noise(state)

    # 2. Divide the equalities into held and soft rows, and factor the held ones.
    state = division.divided(equalities, weights, state, diagnostics)
    if state.soft_weight and rate:
        state = division.with_held_rows(equalities, weights, state, diagnostics)
    held = _factored(equalities, constraints, state)
    if state.held and state.was_feasible and not held.is_feasible:
        state = division.after_change(state)
        held = _factored(equalities, constraints, state)
    linearizer, model, feasibility, is_feasible = held
    diagnostics.watch(model)

    # 3. See how much of the last step has lasted, with that step's weight for the soft rows.
    squared_distance = float(equalities.distances.square().sum()) if state.soft_weight else 0.0
    comparable = weights.f + state.soft_penalty * squared_distance
    if progress.is_new_problem(state, comparable):
        state = soft_weight.for_new_problem(progress.forgotten(state))
    fraction = rate
    if is_feasible:
        state = progress.with_last_fall(replace(state, was_feasible=True), comparable)
        fraction *= progress.lasting_fraction(state)

    # 4. Form the least-squares problem. If the held rows are not met, this is the penalty phase.
    soft = None
    if state.soft_weight:
        soft_penalty = state.soft_weight * weights.curvature / equalities.count
        state = replace(state, soft_penalty=soft_penalty)
        soft = SoftRows(equalities, soft_penalty, model)
    squares = Squares(residuals, weights, soft, model)
    linear = squares.linear_model()
    if state.penalty is None and not is_feasible:
        state = penalty_phase.with_first_penalty(state, model, squares.merit, weights)
    penalty = math.inf if is_feasible or state.penalty is None else state.penalty
    gradient = linear.system.gradient(linear.reduced)

    # 5. Search over the damping, with second-order corrections.
    search = Search(squares, linear, model, feasibility, penalty)
    damping = max(state.damping or 0.0, _LEAST_DAMPING * (linear.curvature or 1.0))
    outcome = search.run(damping, fraction, progress.momentum_of(state, gradient))
    state = replace(state, damping=outcome.damping)
    state = progress.with_outcome(state, outcome, fraction, is_feasible)
    whole = outcome.d / fraction if is_feasible and outcome.d is not None else None
    state = progress.with_momentum(state, whole, squares.height)
    if outcome.is_troubled:
        check_gradient(squares, gradient, origin, model, diagnostics)

    # 6. End the penalty phase if feasibility can be restored safely, or else raise the penalty.
    is_restored = False
    if rate and not is_feasible:
        is_restored = penalty_phase.restore_if_safe(
            feasibility, squares, outcome, model, linearizer, state
        )
        if is_restored:
            state = replace(state, was_feasible=True, infeasible_steps=0)
        else:
            state = penalty_phase.with_higher_penalty(
                state, squares.merit, model, outcome, diagnostics
            )

    # 7. Raise the weight of the soft rows as the progress slows.
    if soft and rate:
        state = soft_weight.with_next_weight(state, weights, squares.soft_merit, outcome)
        state = soft_weight.with_far_rows_named(equalities, state, diagnostics)

    # A penalty acts on every violated row, so keeping those would double the rows at each step.
    active = linearizer.active(model) if is_feasible or is_restored else ()
    state = replace(state, active=active, resolution=feasibility.resolution)
    stalled = outcome.merit is None and not is_restored
    info = step_info(
        model, equalities, soft, 2 * gradient, outcome.length, residuals.routes(), stalled, state
    )
    return Result(state, info, weights)


def _factored(
    equalities: Equalities, constraints: ConstraintStack, state: GaussNewtonState
) -> _Held:
    held = state.held if state.soft_weight else None
    if held is None:
        require_gram_memory(equalities.rows.jacobian.m, constraints.layout)
    linearizer = Linearizer(
        constraints, SOLVER, None, equalities.coordinates, held=held, with_rounding=True
    )
    model = linearizer.factor(equalities.rows)
    feasibility = Feasibility(linearizer, model, state.resolution)
    is_feasible = (
        feasibility.holds(model, model.c_on_host)
        if state.was_feasible
        else model.holds(model.c_on_host, _FIRST_ROUNDINGS)
    )
    return _Held(linearizer, model, feasibility, is_feasible)
