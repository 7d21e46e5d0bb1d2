"""What the falls of the merit say: how much of a step to take, and when the run has slowed.

A step overfits its batch, so new points undo part of each fall. What remains is its lasting fall.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from psqp_dist.step.gauss_newton.search import Outcome
from psqp_dist.step.gauss_newton.state import GaussNewtonState

_MEMORY = 0.9  # of the falls, from step to step
_LEAST_FRACTION = 0.3  # of a step. Less would average more batches, and be slow
_SAME_BATCH = 1e-3  # the share of a fall by which the next merit may differ on the same points
_NEW_PROBLEM = 1e4  # a rise of the merit between two steps that no batch explains
_IDLE_FALL = 1e-2  # in the merit's logarithm, for a whole step
_IDLE_STEPS = 15
# A long step that gains little may be crossing a plateau, so a short one counts as several.
_SHORT = 0.05
_SHORT_COUNTS = 5

# The lasting fall in a step below which a run has slowed, and the running count of falls that it
# takes to tell, which goes up to 1 / (1 − `_MEMORY`): near a solution, and anywhere.
_SLOW_WHEN_NEAR = 0.25, 5.0
_SLOW = 0.01, 9.5

_SMALL_BATCH = 1 / 3  # rows over weights. Larger batches gain nothing by momentum, or lose
_MOMENTUM = 0.98  # 0.9 gives a fifth of the gain, and 0.99 is slower to start


def is_new_problem(state: GaussNewtonState, merit: float) -> bool:
    """Whether the user has changed the loss since the last step."""
    return bool(state.merit_after) and merit > _NEW_PROBLEM * state.merit_before


def forgotten(state: GaussNewtonState) -> GaussNewtonState:
    """Without what the steps have learned of the last problem."""
    return replace(
        state, merit_after=0.0, fall=0.0, lasting_fall=0.0, falls=0.0, idle_steps=0, momentum=()
    )


def with_last_fall(state: GaussNewtonState, merit: float) -> GaussNewtonState:
    """Note how far the last step lowered the merit on its own batch, and on this one."""
    if not (state.merit_after and merit):
        return state
    own = math.log(state.merit_before / state.merit_after)
    lasting = math.log(state.merit_before / merit)
    fall = _MEMORY * state.fall + own
    is_same_batch = abs(lasting - own) <= _SAME_BATCH * own
    return replace(
        state,
        fall=fall,
        lasting_fall=fall if is_same_batch else _MEMORY * state.lasting_fall + lasting,
        falls=_MEMORY * state.falls + 1,
    )


def lasting_fraction(state: GaussNewtonState) -> float:
    """The share of a step to take: less, as less than half of a fall holds on the next batch."""
    lasting = state.lasting_fall / state.fall if state.fall else 1.0
    return min(max(2 * lasting, _LEAST_FRACTION), 1.0)


def with_outcome(
    state: GaussNewtonState, outcome: Outcome, fraction: float, is_feasible: bool
) -> GaussNewtonState:
    """Note the merits at the two ends of a step, and whether it was idle."""
    start, merit = outcome.start, outcome.merit
    if not fraction:
        return replace(state, merit_after=0.0)
    idle_steps = state.idle_steps // 2
    if merit is None or merit >= start * math.exp(-_IDLE_FALL * fraction):
        is_short = outcome.length < _SHORT * fraction
        idle_steps = state.idle_steps + (_SHORT_COUNTS if is_short else 1)
    after = merit if is_feasible and merit else 0.0
    return replace(state, merit_before=start, merit_after=after, idle_steps=idle_steps)


def is_idle(state: GaussNewtonState) -> bool:
    """Whether the steps have stopped gaining, even on their own batches."""
    return state.idle_steps >= _IDLE_STEPS


def has_slowed(state: GaussNewtonState, is_near: bool) -> bool:
    """Whether the time of quick gains is over. Far from a solution, it may be only a plateau."""
    slow, falls = _SLOW_WHEN_NEAR if is_near else _SLOW
    return state.falls >= falls and state.lasting_fall < slow * state.falls


def momentum_of(state: GaussNewtonState, like: Tensor) -> Tensor:
    """The step toward which the damping pulls, for a vector `like` the weights."""
    if len(state.momentum) != len(like):
        return torch.zeros_like(like)
    last = torch.tensor(state.momentum, dtype=torch.float64, device="cpu")
    return _MOMENTUM * last.to(like.device, non_blocking=True)


def with_momentum(state: GaussNewtonState, whole: Tensor | None, height: int) -> GaussNewtonState:
    """Keep the step before it was shortened, if batches of that many rows call for momentum.

    A small batch says nothing of most directions, in which the last step then carries on what
    earlier batches said (Goldshlager, Abrahamsen and Lin's SPRING, 2024).
    """
    if whole is None or height > _SMALL_BATCH * len(whole):
        return replace(state, momentum=())
    is_noisy = bool(state.momentum) or lasting_fraction(state) < 1
    is_fixed = state.lasting_fall == state.fall
    return replace(state, momentum=tuple(whole.tolist()) if is_noisy and not is_fixed else ())
