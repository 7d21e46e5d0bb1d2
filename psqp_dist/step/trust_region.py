"""The trust region of the full normal step, which sets its own radius.

Every number here is a sum over all the ranks of the model's layout, so they all decide alike.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.step.linearization import Linearization
from psqp_dist.step.pace import pace_of, typical_weight

RESIZE = 3.0  # the factor by which the radius shrinks and grows
_TRIALS = 60  # by then it has shrunk by 1e28
_NOISE_SAMPLES = 4  # each costs an evaluation of c
_NOISE_MARGIN = 3.0  # over the largest sample
ROUNDINGS = 4.0  # of the weights, by which a trial may miss its prediction
_LINEAR_SPAN = 0.1  # of the weights' norm. Over a shorter step, any c is linear to rounding


class NormalChange(NamedTuple):
    """The change J·v of the normal step v to take, and what the next step needs.

    Attributes:
        radius: The longest step to try next time.
        least_pace: As in `Pace`.
        is_cut: Whether the trust region has shortened the step.
        was_tried: Whether the constraints may have been evaluated again.
    """

    change: Tensor
    radius: float
    least_pace: float
    is_cut: bool = False
    was_tried: bool = True


def trusted_change(
    model: Linearization,
    rho: float,
    radius: float,
    squared_move: Tensor | float = 0.0,
    least_pace: float = math.inf,
) -> NormalChange:
    """The Newton step for ρ·c if it keeps the pace and does what J predicts, else a damped one.

    Damping shortens the step in J's weak directions first, so the strong ones are still solved.

    Args:
        squared_move: The squared length of the last tangential move. A step up to that needs no
            trial, since the user's learning rate has already called it safe.
        least_pace: What the last step returned. It is 0 until a step has been slowed, and ∞ if
            none is to be.
    """
    projector = model.projector
    newton = model.newton(rho)
    squared, trusted = _on_host(projector.squared_length(newton), squared_move)
    pace = pace_of(model, rho, math.sqrt(squared), math.sqrt(trusted), least_pace)
    if squared <= trusted and pace.length == math.inf:
        return NormalChange(newton, math.inf, pace.least, was_tried=False)

    whole = projector.factors.length(newton.cpu())
    room = model.room.scaled(rho)
    trials = _Trials(model)
    try:
        # Linear constraints have no shape to lose: their feasible set is convex.
        if not least_pace and pace.length < whole and trials.is_linear(newton):
            return NormalChange(newton, math.inf, least_pace)
        wanted = min(whole, pace.length)
        length = min(wanted, radius)
        for attempt in range(_TRIALS):
            change = newton if length == whole else projector.damped_change(room, length)
            if projector.squared_length(change) <= trusted or trials.confirm(change):
                radius = length if attempt else max(radius, RESIZE * length)
                return NormalChange(change, radius, pace.least, is_cut=length < wanted)
            length /= RESIZE
        return NormalChange(0 * newton, length, pace.least, is_cut=True)
    finally:
        trials.undo()


def _on_host(first: Tensor, second: Tensor | float) -> list[float]:
    """Two numbers, in one wait for the device."""
    if isinstance(second, Tensor):
        return torch.stack([first, second]).tolist()
    return [float(first), second]


class _Trials:
    """Tries steps on the real constraints."""

    def __init__(self, model: Linearization) -> None:
        layout = model.layout
        self._model = model
        self._layout = layout
        self._start = layout.snapshot()
        self._size = typical_weight(layout) * math.sqrt(sum(layout.param_sizes))
        self._rounding = ROUNDINGS * layout.eps * self._size
        self._slack = self._rounding
        self._samples = 0

    def undo(self) -> None:
        self._layout.recall(self._start)

    def confirm(self, change: Tensor) -> bool:
        """Whether the violation falls as predicted, give or take half of the fall.

        The step's middle is tested too, or a leap onto a plateau could pass by luck.
        """
        step = self._model.normal_step(change)
        change = change.cpu()
        return self._is_predicted(step, change) and self._is_predicted(step.div_(2), change / 2)

    def is_linear(self, change: Tensor) -> bool:
        """Whether c is linear in the direction of the step, to rounding."""
        model = self._model
        step = model.normal_step(change)
        length = math.sqrt(self._layout.mesh.over_shards(step.dot(step).double()))
        stretch = max(1.0, _LINEAR_SPAN * self._size / length)
        end = self._values_after(step.mul_(stretch))
        middle = self._values_after(step.div_(2))
        curvature = model.length((model.c_on_host + end) / 2 - middle)
        rounding = ROUNDINGS * self._layout.eps * (self._size + length)
        return curvature <= rounding * math.sqrt(len(end))

    def _values_after(self, step: Tensor | None) -> Tensor:
        self.undo()
        if step is not None:
            self._layout.move(step)
        return self._model.rows.values().cpu()

    def _is_predicted(self, step: Tensor, change: Tensor) -> bool:
        model = self._model
        before = model.distance(model.c_on_host)
        predicted = model.distance(model.c_on_host + change)
        actual = model.distance(self._values_after(step))
        excess = abs(actual - predicted) - (before - predicted) / 2
        while not excess <= self._slack:
            if self._samples >= _NOISE_SAMPLES:
                return False
            self._measure_noise()
        return True

    def _measure_noise(self) -> None:
        """Widen the slack by how much c differs from one evaluation to the next."""
        eps = self._model.rows.eps
        if eps:  # half precision repeats itself, but is not smooth
            self.undo()
            nudge = self._layout.read().mul_(eps * (1 + self._samples))
            middle = (self._values_after(nudge) + self._values_after(nudge.neg_())) / 2
        else:
            middle = self._values_after(None)
        noise = self._model.length(middle - self._model.c_on_host)
        self._samples = self._samples + 1 if noise > self._rounding else _NOISE_SAMPLES
        if math.isfinite(noise):
            self._slack = max(self._slack, _NOISE_MARGIN * noise)
