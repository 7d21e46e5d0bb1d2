"""Divides the equalities into held and soft rows, and sets the weight w of the soft ones.

A network's values at nearby points are nearly dependent, so it can meet only some of them exactly.
All of them are then a penalty, and a well-conditioned subset is also held. With w = 1 the penalty
has as much curvature as the residuals, whatever the units of either.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from psqp_dist.linalg.pivoting import parallel_rows, pivots
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton.progress import has_slowed, is_idle
from psqp_dist.step.gauss_newton.soft_rows import Equalities
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.linearization import largest

# All rows are held if so few of them differ, or if each is so far from the span of the others.
_FEW = 64
_APART = 1e-4
_CANDIDATES = 2048  # the most rows that are factored, at a cubic cost
# More than so many rows, if they are not reached in so many steps, are too dense after all.
_SURELY_FEW = 32
_PATIENCE = 70

# A light penalty allows long steps, and a heavy one gives the least error once steps are short.
_LIGHT = 1.0
_MODERATE = 1e2  # which w reaches early only if the rows would else be neglected
_HEAVY = 1e3
_HEAVIEST = 1e13
_NEGLECTED = 1.0  # the penalty over f
_DOMINANT = 1e6  # the same, past which f would be lost in the merit's rounding
_GROWTH = 2.0
_QUICK_GROWTH = 4.0

# Distances of the weights: from a solution that is near, and from rows that are plainly not met.
NEAR = 1e-3
_FAR = 3e-3
_HELD_APART = 1e-2  # at a heavy w. It falls as 1 / √w, which keeps the Gram matrix's condition
_MOST_HELD = 40  # at a heavy w. Each costs time, and a freedom that the other rows could use
_CHOICE_EVERY = 1e2  # the growth of w after which they are chosen anew
_HELD_PATIENCE = 10  # steps in which they must be reached, or else half of them are let go
_PAUSE = 5  # steps with none held, after the constraints have changed
_HOPELESS = 20  # steps under a heavy penalty, before rows that are far are named
_NOTICEABLE = 1e-2  # the share of the largest distance by which parallel rows must differ


def divided(
    equalities: Equalities, state: GaussNewtonState, diagnostics: Diagnostics
) -> GaussNewtonState:
    """Collective. Decide whether there are soft rows: for new equalities, or for unreached ones."""
    count = equalities.count
    if count == state.equalities:
        is_too_dense = count > _SURELY_FEW and state.infeasible_steps >= _PATIENCE
        if is_too_dense and not state.soft_weight:
            return _without_held(replace(state, soft_weight=_HEAVY, is_settled=True))
        return state

    were_all_held = state.was_feasible and not state.equalities  # by a release that had no others
    state = replace(state, equalities=count)
    if count <= _FEW or were_all_held or _can_all_be_held(equalities, diagnostics):
        if state.soft_weight:
            state = replace(_without_held(state), was_feasible=False, penalty=None)
        return replace(state, soft_weight=0.0, soft_penalty=0.0)
    return _without_held(replace(state, soft_weight=state.soft_weight or _LIGHT))


def _without_held(state: GaussNewtonState) -> GaussNewtonState:
    return replace(state, held=(), chosen_at=0.0, infeasible_steps=0)


def _can_all_be_held(equalities: Equalities, diagnostics: Diagnostics) -> bool:
    distinct, contradictory = _distinct(equalities)
    count = len(distinct)
    has_room = equalities.count <= _CANDIDATES
    if has_room and count <= _FEW:
        return True
    may_be_apart = has_room and count <= equalities.layout.size
    if may_be_apart and len(_pivots(equalities, distinct, _APART)) == count:
        return True
    if contradictory.any():
        equalities.rows.verify(equalities.layout.ranks.sum(equalities.rows.doubts().double()))
        diagnostics._blame_once(
            f"not all constraints can be met: {equalities.names.describe(contradictory)} "
            "contradict each other, or have a zero gradient. Taking the least-squares step"
        )
    return False


def _distinct(equalities: Equalities) -> tuple[Tensor, Tensor]:
    """One of each group of parallel rows, and the mask of the groups that cannot be met."""
    layout = equalities.layout
    distances = equalities.distances
    own = torch.stack(parallel_rows(equalities.jacobian, layout.eps))
    leaders, signs = layout.ranks.first(own)
    leaders = leaders.long()
    gaps = (signs * distances - distances[leaders]).abs()
    differs = gaps > max(_NOTICEABLE * largest(distances), layout.eps**0.5)
    is_stuck = (equalities.norms == 0) & (equalities.violation_on_host != 0)
    return leaders.unique(), torch.isin(leaders, leaders[differs]) | is_stuck


def _pivots(equalities: Equalities, among: Tensor, tolerance: float) -> Tensor:
    """Collective. Those of rank 0, as numbers of equalities."""
    layout = equalities.layout
    order = among.new_full((len(among),), -1)
    if layout.ranks.rank == 0:
        rows = equalities.jacobian.subset(among.to(layout.device))
        found = pivots(rows, max(tolerance, layout.eps**0.5 / 4))
        order[: len(found)] = among[found]
    order = layout.ranks.first(order)
    return order[order >= 0]


def with_held_rows(
    equalities: Equalities, state: GaussNewtonState, f: float, curvature: float
) -> GaussNewtonState:
    """Collective. Choose the rows to hold, once a solution is near and whenever w has grown much.

    Args:
        curvature: The trace of the residuals' AᵀA.
    """
    if state.held and state.infeasible_steps >= _HELD_PATIENCE:
        return replace(state, held=state.held[: len(state.held) // 2], infeasible_steps=0)
    if state.pause:
        return replace(state, pause=state.pause - 1)
    weight = max(state.soft_weight, _HEAVY)
    farthest = largest(equalities.distances)
    is_near = farthest < NEAR and f < NEAR**2 * curvature
    is_final = farthest < _FAR and state.soft_weight >= _HEAVY
    is_due = weight >= _CHOICE_EVERY * state.chosen_at and not state.infeasible_steps
    if not (is_due and (is_near or is_final)):
        return state

    found = _well_conditioned(equalities, weight)
    held = tuple(equalities.names.positions()[found].tolist())
    state = replace(state, chosen_at=weight)
    if set(held) <= set(state.held):
        return state
    penalty = state.soft_weight * curvature / len(held)  # which weighs them like all the rows
    return replace(state, held=held, was_feasible=False, is_trained=True, penalty=penalty)


def _well_conditioned(equalities: Equalities, weight: float) -> Tensor:
    """Collective. The equalities to hold at that w, the best spread first."""
    distinct, _ = _distinct(equalities)
    if len(distinct) > _CANDIDATES:
        generator = torch.Generator().manual_seed(0)
        drawn = torch.randperm(len(distinct), generator=generator, device="cpu")
        distinct = distinct[drawn[:_CANDIDATES].sort().values]
    found = _pivots(equalities, distinct, _HELD_APART * math.sqrt(_HEAVY / weight))
    return found if weight > _HEAVY else found[: min(_MOST_HELD, equalities.layout.size // 4)]


def after_change(state: GaussNewtonState) -> GaussNewtonState:
    """Let go of held rows that the user has changed. They need not be well spread any more."""
    return replace(_without_held(state), pause=_PAUSE)


def first_weight(equalities: Equalities, f: float, curvature: float) -> float:
    """w for the first step. A network that has been trained keeps what it has gained."""
    mean_square = float(equalities.distances.square().mean())
    if not is_trained(mean_square, f, curvature):
        return _LIGHT
    balanced = f / (curvature * mean_square) if mean_square else _HEAVY
    return min(max(balanced, _MODERATE), _HEAVY)


def is_trained(mean_square: float, f: float, curvature: float) -> bool:
    """Whether both the constraints, with that mean squared distance, and f are nearly met."""
    return mean_square < (10 * NEAR) ** 2 and f < (100 * NEAR) ** 2 * curvature


def with_next_weight(
    state: GaussNewtonState, f: float, penalty: float, curvature: float, is_hindered: bool
) -> GaussNewtonState:
    """w for the next step, given the two parts of the merit where this one began."""
    weight = state.soft_weight
    is_settled = state.is_settled or is_idle(state) or has_slowed(state, f < NEAR**2 * curvature)
    if is_settled and weight < _HEAVY:
        weight = min(weight * (_QUICK_GROWTH if is_idle(state) else _GROWTH), _HEAVY)
    elif is_idle(state) and not is_hindered and penalty <= _DOMINANT * f:
        weight = min(weight * _QUICK_GROWTH, _HEAVIEST)
    elif penalty > _NEGLECTED * f and weight < _MODERATE:
        growth = min(penalty / (_NEGLECTED * f), _QUICK_GROWTH) if f else _QUICK_GROWTH
        weight = min(weight * growth, _MODERATE)
    return replace(state, soft_weight=weight, is_settled=is_settled)


def for_new_problem(state: GaussNewtonState) -> GaussNewtonState:
    """With a light penalty again, if it has any."""
    return replace(state, soft_weight=min(state.soft_weight, _MODERATE), is_settled=False)


def with_far_rows_named(
    equalities: Equalities, state: GaussNewtonState, diagnostics: Diagnostics
) -> GaussNewtonState:
    """Warn if rows have long been far from met under a heavy penalty, and the steps gain little."""
    distances = equalities.distances.abs()
    if state.soft_weight < _HEAVY or largest(distances) < _FAR:
        return replace(state, far_steps=0)
    if state.far_steps >= _HOPELESS and (is_idle(state) or has_slowed(state, is_near=False)):
        worst = equalities.names.describe(distances > largest(distances) / 2)
        diagnostics._blame_once(
            f"not all constraints can be met, least of all {worst}: they contradict each other, "
            "or the model is too small for them. Taking the least-squares step"
        )
    return replace(state, far_steps=state.far_steps + 1)
