"""Divides the equalities into held and soft rows.

A network's values at nearby points are nearly dependent, so it can meet only some of them exactly.
All of them are then a penalty, and a well-conditioned subset is also held.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from psqp_dist.linalg.pivoting import parallel_rows, pivots
from psqp_dist.runtime import sizes
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton.soft_rows import Equalities
from psqp_dist.step.gauss_newton.soft_weight import FAR, HEAVY, NEAR, first_weight
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.weights import Weights
from psqp_dist.step.linearization import largest

# All rows are held if so few of them differ, or if each is so far from the span of the others.
_FEW = 64
_APART = 1e-4
_CANDIDATES = 2048  # the most rows that are factored, at a cubic cost
# More than so many rows, if they are not reached in so many steps, are too dense after all.
_SURELY_FEW = 32
_PATIENCE = 70

# Of a subset: the least distance of each row from the span of those before it.
_HELD_APART = 1e-2  # at a heavy w. It falls as 1 / √w, which keeps the Gram matrix's condition
_MOST_HELD = 40  # at a heavy w. Each costs time, and a freedom that the other rows could use
_MOST_HELD_IF_WIDE = 12  # where they are not eliminated, and their SVD rivals the rest of a step
_CHOICE_EVERY = 1e2  # the growth of w after which they are chosen anew
_HELD_PATIENCE = 10  # steps in which they must be reached, or else half of them are let go
_PAUSE = 5  # steps with none held, after the constraints have changed
_NOTICEABLE = 1e-2  # the share of the largest distance by which parallel rows must differ


def divided(
    equalities: Equalities, weights: Weights, state: GaussNewtonState, diagnostics: Diagnostics
) -> GaussNewtonState:
    """Collective. Decide whether there are soft rows: for new equalities, or for unreached ones."""
    count = equalities.count
    if count == state.equalities:
        is_too_dense = count > _SURELY_FEW and state.infeasible_steps >= _PATIENCE
        if is_too_dense and not state.soft_weight:
            return _without_held(replace(state, soft_weight=HEAVY, is_settled=True))
        return state

    were_none = not state.equalities  # or the state is that of a release, which did not count them
    state = replace(state, equalities=count)
    if were_none and state.was_feasible:
        if largest(equalities.distances) < equalities.layout.eps**0.7:
            return state
        state = replace(state, was_feasible=False, penalty=None)
    if count > _FEW and not _can_all_be_held(equalities, diagnostics):
        weight = state.soft_weight or first_weight(equalities, weights)
        return _without_held(replace(state, soft_weight=weight))
    if state.soft_weight:
        state = replace(_without_held(state), was_feasible=False, penalty=None)
    return replace(state, soft_weight=0.0, soft_penalty=0.0)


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
    _blame(equalities, contradictory, diagnostics)
    return False


def _distinct(equalities: Equalities) -> tuple[Tensor, Tensor]:
    """Collective. One of each group of parallel rows, and the mask of those that cannot be met."""
    layout = equalities.layout
    distances = equalities.distances
    own = torch.stack(parallel_rows(equalities.jacobian, layout.eps))
    leaders, signs = layout.ranks.first(own)
    leaders = leaders.long()
    gaps = (signs * distances - distances[leaders]).abs()
    differs = gaps > max(_NOTICEABLE * largest(distances), layout.eps**0.5)
    # A row with a zero gradient has no distance, and goes by the other rows of its condition.
    parts = equalities.violation_on_host.abs().split_with_sizes(equalities.names.heights)
    is_violated = torch.cat([part > _NOTICEABLE * largest(part) for part in parts])
    is_stuck = is_violated & (equalities.norms == 0)
    return leaders.unique(), torch.isin(leaders, leaders[differs]) | is_stuck


def _blame(equalities: Equalities, contradictory: Tensor, diagnostics: Diagnostics) -> None:
    if contradictory.any():
        rows = equalities.rows
        rows.verify(rows.tally.doubts, rows.tally.marks)  # or J may be to blame
        diagnostics.blame_once(
            f"not all constraints can be met: {equalities.names.describe(contradictory)} "
            "contradict each other, or have a zero gradient. Taking the least-squares step"
        )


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
    equalities: Equalities, weights: Weights, state: GaussNewtonState, diagnostics: Diagnostics
) -> GaussNewtonState:
    """Collective. Choose the rows to hold, once a solution is near and when w has grown much."""
    if state.held and state.infeasible_steps >= _HELD_PATIENCE:
        return replace(state, held=state.held[: len(state.held) // 2], infeasible_steps=0)
    if state.pause:
        return replace(state, pause=state.pause - 1)
    weight = state.soft_weight if state.soft_weight >= _CHOICE_EVERY * HEAVY else HEAVY
    farthest = largest(equalities.distances)
    is_near = farthest < NEAR and weights.is_within(NEAR)
    is_final = farthest < FAR and state.soft_weight >= HEAVY
    is_due = weight >= _CHOICE_EVERY * state.chosen_at and not state.infeasible_steps
    if not (is_due and (is_near or is_final)):
        return state

    state = replace(state, chosen_at=weight)
    distinct, contradictory = _distinct(equalities)  # a small contradiction shows only now
    _blame(equalities, contradictory, diagnostics)
    if contradictory.any():
        return replace(state, held=())
    found = _well_conditioned(equalities, distinct, weight)
    held = tuple(equalities.names.positions()[found].tolist())
    if set(held) <= set(state.held):
        return state
    penalty = state.soft_weight * weights.curvature / len(held)  # as much as on all the rows
    return replace(state, held=held, was_feasible=False, is_trained=True, penalty=penalty)


def _well_conditioned(equalities: Equalities, distinct: Tensor, weight: float) -> Tensor:
    """Collective. Those of the distinct equalities to hold at that w, the best spread first."""
    if len(distinct) > _CANDIDATES:
        generator = torch.Generator().manual_seed(0)
        drawn = torch.randperm(len(distinct), generator=generator, device="cpu")
        distinct = distinct[drawn[:_CANDIDATES].sort().values]
    found = _pivots(equalities, distinct, _HELD_APART * math.sqrt(HEAVY / weight))
    if weight >= _CHOICE_EVERY * HEAVY:
        return found
    n = equalities.layout.size
    return found[: min(_MOST_HELD, n // 4) if n <= sizes.ELIMINATED_WEIGHTS else _MOST_HELD_IF_WIDE]


def after_change(state: GaussNewtonState) -> GaussNewtonState:
    """Let go of held rows that the user has changed. They need not be well spread any more."""
    return replace(_without_held(state), pause=_PAUSE)
