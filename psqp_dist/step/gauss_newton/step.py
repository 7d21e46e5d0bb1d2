"""The step of `SQPGaussNewton`: Algorithm 1 with H = AᵀA + λ·I."""

import math
from dataclasses import replace

from torch import Tensor

from psqp_dist.linalg.least_squares import LeastSquares
from psqp_dist.linalg.projector import Optimality
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton.feasibility import loose_roundings
from psqp_dist.step.gauss_newton.residuals import ResidualRows
from psqp_dist.step.gauss_newton.search import Outcome, Search
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.subproblem import equalities_of
from psqp_dist.step.info import StepInfo, report
from psqp_dist.step.linearization import UNTOUCHED, Linearization
from psqp_dist.step.linearizer import Linearizer

# The first λ and μ, over f. Both adapt within a few steps.
_FIRST_DAMPING = 1e-2
_FIRST_PENALTY = 1e-3
_LEAST_DAMPING = 1e-30  # over the largest curvature, so that λ can always grow again
_FIRST_ROUNDINGS = 16  # of c, within which fresh weights count as feasible

_MEMORY = 0.9  # of the falls in f, from step to step
_LEAST_FRACTION = 0.3  # of a step. Less would average more batches, and be slow

# The growth of μ after a step that needed no correction, and after one that did.
_QUICK_GROWTH = 4.0
_SLOW_GROWTH = 1.3
_HEAVIEST = 1e6  # penalty over f, past which f would be lost in the merit's rounding
_COLLAPSE = 0.02  # a singular value of J that falls below this share of what it was has collapsed
_PATIENCE = 150  # steps short of the constraints, before a warning


def gauss_newton_step(
    residuals: ResidualRows,
    linearizer: Linearizer,
    rate: float,
    state: GaussNewtonState,
    diagnostics: Diagnostics,
) -> tuple[GaussNewtonState, StepInfo]:
    """Collective. Lower f along the constraints, or f and a penalty on the way to them.

    After an error the caller must put the weights back.

    Args:
        linearizer: Of the constraints, with a solver that takes the SVD.
        rate: The share of the step that the user wants.
    """
    f = residuals.f
    eps = linearizer.layout.eps

    # 1. Linearize the constraints and the residuals.
    model = linearizer.linearize(None, also=state.active)
    diagnostics.watch(model)
    system = residuals.least_squares(equalities_of(model).basis, linearizer.coordinates)
    reduced = system.reduced(residuals.r)
    damping = _damping(state, f, system)

    # 2. Keep the constraints if they hold. Otherwise this is the penalty phase.
    is_feasible = model.holds(
        model.c, loose_roundings(eps) if state.was_feasible else _FIRST_ROUNDINGS
    )
    penalty = _FIRST_PENALTY * (f or 1.0) if state.penalty is None else state.penalty
    state = replace(state, penalty=penalty)
    fraction = rate
    if is_feasible:
        state = _with_last_fall(replace(state, was_feasible=True), f)
        fraction *= _lasting_fraction(state)

    # 3. Search over the damping, with second-order corrections.
    search = Search(residuals, system, model, linearizer, math.inf if is_feasible else penalty)
    outcome = search.run(reduced, damping, fraction) if rate else Outcome(None, damping)
    f_after = outcome.merit if is_feasible and outcome.merit else 0.0
    state = replace(state, damping=outcome.damping, f_before=f, f_after=f_after)

    # 4. End the penalty phase if feasibility can be restored safely, or else raise the penalty.
    is_restored = False
    if rate and not is_feasible:
        is_restored = _restore_if_safe(search, outcome, model, linearizer, state.was_feasible)
        if is_restored:
            state = replace(state, was_feasible=True, infeasible_steps=0)
        else:
            state = _with_higher_penalty(state, penalty, f, model, outcome, diagnostics)

    # A penalty acts on every violated row, so keeping those would double the rows at each step.
    state = replace(state, active=linearizer.active(model) if is_feasible or is_restored else ())
    optimality = _optimality(model, 2 * system.gradient(reduced), outcome)
    route = "\n".join([*residuals.routes(), model.rows.route()])
    stalled = outcome.merit is None and not is_restored
    return state, report(model, optimality, -model.violation, route, stalled)


def _damping(state: GaussNewtonState, f: float, system: LeastSquares) -> float:
    curvature = float(system.gram.diagonal().max())
    if not math.isfinite(curvature):
        raise FloatingPointError(f"the residuals' Jacobian holds NaN or infinity{UNTOUCHED}")
    damping = _FIRST_DAMPING * (f or 1.0) if state.damping is None else state.damping
    return max(damping, _LEAST_DAMPING * (curvature or 1.0))


def _with_last_fall(state: GaussNewtonState, f: float) -> GaussNewtonState:
    """Note how far the last step lowered f on its own batch, and on this one."""
    if not (state.f_after and f):
        return state
    return replace(
        state,
        fall=_MEMORY * state.fall + math.log(state.f_before / state.f_after),
        lasting_fall=_MEMORY * state.lasting_fall + math.log(state.f_before / f),
    )


def _lasting_fraction(state: GaussNewtonState) -> float:
    """The share of a step to take: less, as less than half of a fall holds on the next batch."""
    lasting = state.lasting_fall / state.fall if state.fall else 1.0
    return min(max(2 * lasting, _LEAST_FRACTION), 1.0)


def _restore_if_safe(
    search: Search, outcome: Outcome, model: Linearization, linearizer: Linearizer, is_known: bool
) -> bool:
    """Restore feasibility, unless that fails or is not safe. Then the weights stay as they are.

    Near fresh weights the nearest feasible point is often a constant network. J collapses there,
    and no step of any use would find its way back.

    Args:
        is_known: The constraints have held before, so the weights are not fresh.
    """
    layout = linearizer.layout
    snapshot = layout.snapshot()
    before = layout.read().double()
    is_safe = search.restore() and math.isfinite(search.f())
    if is_safe and outcome.d is not None and not is_known:
        is_near = (layout.read() - before).norm() <= model.coordinates.leave(outcome.d).norm()
        is_safe = bool(is_near) and not _has_collapsed(linearizer.linearize(model), model)
    if not is_safe:
        layout.recall(snapshot)
    return is_safe


def _has_collapsed(now: Linearization, earlier: Linearization) -> bool:
    before = equalities_of(earlier)
    fallen = equalities_of(now).all_singular_values < _COLLAPSE * before.all_singular_values
    return bool(fallen[: before.factors.rank].any())


def _with_higher_penalty(
    state: GaussNewtonState,
    penalty: float,
    f: float,
    model: Linearization,
    outcome: Outcome,
    diagnostics: Diagnostics,
) -> GaussNewtonState:
    distance = model.distance(model.c_on_host)
    if penalty * distance * distance <= _HEAVIEST * f and not outcome.is_hindered:
        penalty *= _QUICK_GROWTH if outcome.is_linear else _SLOW_GROWTH
    if state.infeasible_steps >= _PATIENCE:
        diagnostics.warn_once(
            f"the constraints have not been reached in {_PATIENCE} steps, and still act as a "
            "penalty. They may contradict each other, or be too many or too close together "
            "for this model"
        )
    return replace(state, penalty=penalty, infeasible_steps=state.infeasible_steps + 1)


def _optimality(model: Linearization, g: Tensor, outcome: Outcome) -> Optimality:
    """That of the gradient g, among the bounds within the step's reach."""
    reach = 0.0 if outcome.d is None else float(outcome.d.norm())
    slopes = model.projector.jacobian.times(g)
    tangential, y = model.projector.project(g, slopes, model.room, reach)
    return Optimality(y.cpu, tangential.norm().item)
