"""The trust region of the full normal step, which sets its own radius.

Every number here is a sum over all ranks, so they all decide alike.
"""

import math
from typing import NamedTuple

from torch import Tensor

from psqp_dist.step.linearization import Linearization

_RESIZE = 3.0  # the factor by which the radius shrinks and grows
_TRIALS = 60  # by then it has shrunk by 1e28
_NOISE_SAMPLES = 4  # each costs an evaluation of c
_NOISE_MARGIN = 3.0  # over the largest sample
_ROUNDINGS = 4.0  # of the weights, by which a trial may miss its prediction


class NormalChange(NamedTuple):
    """The change J·v of the normal step v to take, and the longest step to try next time."""

    change: Tensor
    radius: float


def trusted_change(
    model: Linearization, rho: float, radius: float, trusted: Tensor | float
) -> NormalChange:
    """The Newton step for ρ·c if it does what J predicts, else a damped step that does.

    Damping shortens the step in J's weak directions first, so the strong ones are still solved.

    Args:
        trusted: A step up to this squared length needs no trial. The projected step passes that
            of its last tangential move, which the user's learning rate has already called safe.
    """
    projector = model.projector
    newton = model.newton(rho)
    if projector.squared_length(newton) <= trusted:
        return NormalChange(newton, math.inf)
    whole = projector.factors.length(newton.cpu())
    length = min(whole, radius)
    room = model.room.scaled(rho)
    trials = _Trials(model)
    try:
        for attempt in range(_TRIALS):
            change = newton if length == whole else projector.damped_change(room, length)
            if projector.squared_length(change) <= trusted or trials.confirm(change):
                return NormalChange(change, length if attempt else max(radius, _RESIZE * length))
            length /= _RESIZE
        return NormalChange(0 * newton, length)
    finally:
        trials.undo()


class _Trials:
    """Tries steps on the real constraints."""

    def __init__(self, model: Linearization) -> None:
        layout = model.layout
        self._model = model
        self._layout = layout
        self._start = layout.snapshot()
        squared = layout.mesh.shard.sum(layout.read().square_().sum().double())
        self._rounding = _ROUNDINGS * layout.eps * math.sqrt(squared)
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
