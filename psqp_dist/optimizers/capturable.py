"""The base of the elementwise optimizers, which have a step that the host never waits for."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.base import require
from psqp_dist.optimizers.device_settings import DeviceSettings
from psqp_dist.optimizers.first_order import ElementwiseOptimizer, NormalStep
from psqp_dist.optimizers.replay import Replay
from psqp_dist.optimizers.rules.elementwise import ElementwiseRule
from psqp_dist.optimizers.state_dicts import StateDict
from psqp_dist.parallel.engines import Engine
from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.ranks import ProcessGroup
from psqp_dist.parallel.resharding import ParamState
from psqp_dist.runtime.settings import full_precision, without_autocast
from psqp_dist.runtime.tracing import Untraceable
from psqp_dist.step.info import StepInfo
from psqp_dist.step.projected import Group
from psqp_dist.step.recorded_rows import RecordedRows

_REFUSAL = "capturable=True cannot serve this"
_REMEDY = "Use capturable=False"


class CapturableOptimizer(ElementwiseOptimizer):
    """With `capturable=True` its step is recorded once, and replayed.

    It is recorded as the optimizer is made, so that `torch.compile` needs no step before it. The
    first step outside `torch.compile` records it anew if anything has changed since.
    """

    # A release's pickle has none of these.
    _capturable = False
    _replay: Replay | None = None
    _has_replayed = False
    _skipped = (0, 0)  # steps that have not been reported: for the gradient, and the constraints

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        normal_step: NormalStep,
        process_group: ProcessGroup,
        capturable: bool = False,
    ) -> None:
        require(isinstance(capturable, bool), "capturable", capturable, "True or False")
        super().__init__(params, constraints, defaults, normal_step, process_group)
        self._capturable = capturable
        self._record_early()

    @property
    def info(self) -> StepInfo | None:
        """What the last step saw, or None before the first.

        Raises:
            FloatingPointError: Once, if replayed steps were skipped since it was last read.
        """
        self._catch_up()
        skipped, self._skipped = self._skipped, (0, 0)
        if any(skipped):
            causes = zip(("the gradient", "the constraints' c or J"), skipped, strict=True)
            counts = " and ".join(f"{what} in {count}" for what, count in causes if count)
            raise FloatingPointError(
                f"since info was last read, NaN or infinity was in {counts} of the steps. Those "
                "left the weights and the optimizer's state unchanged"
            )
        return vars(self)["info"]

    @info.setter
    def info(self, info: StepInfo | None) -> None:
        """It lies where a plain attribute would, as in a release's pickle."""
        vars(self)["info"] = info

    def _catch_up(self) -> None:
        if self._replay:
            self._step_state, info, (gradient, others) = self._replay.read(self._step_state)
            self.info = info or vars(self)["info"]
            self._skipped = self._skipped[0] + gradient, self._skipped[1] + others

    def _install(self, states: dict[int, ParamState], placement: Placement) -> None:
        super()._install(states, placement)
        self._replay = None
        self._has_replayed = False

    def _constrain(self, constraints: Constraints) -> None:
        self._catch_up()
        super()._constrain(constraints)
        self._replay = None

    def load_state_dict(self, state_dict: StateDict | Sequence[StateDict]) -> None:
        """Load a state, whether or not the optimizer that saved it was capturable."""
        super().load_state_dict(state_dict)
        self._record_early()

    def _set_capturable(self, capturable: bool) -> None:
        """Take that kind of step from now on."""
        if capturable != self._capturable:
            self._catch_up()
            self._replay = None
            self._capturable = capturable

    def _record_early(self) -> None:
        """A refusal is raised now. Any other fault may still be mended before the first step."""
        try:
            if self._capturable:
                self._record_step(varies=False)
        except Untraceable:
            raise
        except Exception:
            self._replay = None

    def _require_one_process(self) -> None:
        if self._layout.ranks.size > 1 or type(self._engine) is not Engine:
            raise Untraceable(
                f"{_REFUSAL}: several ranks, FSDP2 and DeepSpeed must read the ranks' status on "
                f"the host. {_REMEDY}."
            )

    def _record_step(self, varies: bool) -> Replay:
        self._catch_up()
        self._replay = None
        self._require_one_process()
        self._settings()  # which checks them
        assert isinstance(self._rule, ElementwiseRule)
        try:
            with torch.no_grad(), full_precision(self._layout.device):
                rows = RecordedRows(self._constraints, self._layout)
                full = self._normal_step == "full"
                settings = DeviceSettings(self.param_groups, varies, self._layout.device)
                replay = Replay(rows, self._rule, settings, self._step_state, full)
        except Untraceable as error:
            raise Untraceable(f"{_REFUSAL}: {error}. {_REMEDY}.") from None
        self._trained.update(self._indices)
        self._replay = replay
        return replay

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Under several ranks every rank must call it.

        A gradient that is None counts as zero: the constraints may still move that parameter.

        Raises:
            FloatingPointError: If the gradient, c or J is not finite on any rank. Like every
                error about the constraints, it leaves the weights and the state unchanged. With
                `capturable=True` it is raised when `info` is next read.
        """
        if not self._capturable:
            return super().step(closure)
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            self._compiled_step()
        else:
            self._replayed_step()
        return loss

    def _replayed_step(self) -> None:
        device = self._refresh().layout.device
        replay = self._replay
        if replay is None or not (self._has_replayed or _still_holds(replay)):
            replay = self._record_step(varies=False)
        if not self._has_replayed:
            for caveat in replay.rows.caveats:
                self._diagnostics.warn_once(f"the constraints cannot hold exactly: {caveat}")
            self._has_replayed = True
        points = _points_for(replay)
        change = replay.rows.change()
        if change:
            self._diagnostics.warn_once(
                f"{change} has been replaced, so the capturable step is recorded anew. That is "
                "slow, and a CUDA graph would not see it. Write to tensors in place, with copy_"
            )
            replay = self._record_step(replay.settings.varies)
        if replay.settings.are_new_numbers():
            self._settings()  # which checks them
        if not replay.settings.update():
            replay = self._record_step(varies=True)
        with torch.no_grad(), full_precision(device):
            replay.run(points)

    def _compiled_step(self) -> None:
        replay = self._replay
        if replay is None or not replay.settings.update():
            raise RuntimeError(
                f"{_REFUSAL}: under torch.compile the step cannot be recorded, and it has not been "
                "with these parameters and settings. Take one step outside torch.compile."
            )
        with torch.no_grad(), without_autocast(self._layout.device):
            replay.run(_points_for(replay))


def _still_holds(replay: Replay) -> bool:
    """Whether nothing has changed since a recording that no step has used yet."""
    rows = replay.rows
    if rows.present_points() is None or rows.change():
        return False
    with torch.no_grad(), full_precision(rows.device):
        return replay.is_faithful()


def _points_for(replay: Replay) -> list[Tensor]:
    points = replay.rows.present_points()
    if points is None:
        shapes = [tuple(tensor.shape) for tensor in replay.rows.points]
        raise ValueError(
            f"{_REFUSAL}: the constraints' points have changed their shape or dtype, and were "
            f"{shapes}. Keep them fixed, or make a new optimizer and load this one's state."
        )
    return points
