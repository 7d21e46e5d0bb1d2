"""What every optimizer here has: constraints, and state that follows the parameters."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints, parts_of
from psqp_dist.jacobian.route import until_routed
from psqp_dist.optimizers import state_dicts
from psqp_dist.optimizers.holdings import Holdings, States
from psqp_dist.optimizers.loading import is_divided_otherwise, needed_state
from psqp_dist.optimizers.state_dicts import NO_RECORD, RECORD, STATE_FORMAT, Record, StateDict
from psqp_dist.parallel.engines import Division, Engine
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.placement import Placement, real_shape
from psqp_dist.parallel.ranks import ProcessGroup, Ranks
from psqp_dist.parallel.resharding import Held, ParamState, Span, StateShard
from psqp_dist.runtime import internals
from psqp_dist.runtime.settings import full_precision
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.info import StepInfo
from psqp_dist.step.linearizer import Linearizer
from psqp_dist.step.projected import Group
from psqp_dist.step.restoration import restore_to_tolerance
from psqp_dist.step.state import StepState

State = TypeVar("State", bound=StepState)

# Left out of a pickle, and made anew. A scheduler patches `step`.
_DERIVED = (
    *("step", "_placement", "_engine", "_stack"),
    *("_rule", "_routes", "_diagnostics", "_outlines", "_replay"),
)
# Their counterparts, which the pickles of the second release hold.
_RETIRED = (
    *("_layout", "_signature", "_group_numbers", "_defects", "_said"),
    *("_segments", "_owned", "_basis", "_whole", "_weights"),
)


def require(holds: bool, name: str, value: object, allowed: str) -> None:
    """Refuse an argument."""
    if not holds:
        raise ValueError(f"{name} must be {allowed}, not {value!r}")


class ConstrainedOptimizer(Optimizer, Generic[State]):
    """The base of all the optimizers. `state[p]` holds only this rank's part of p's state.

    Attributes:
        info: What the last step saw, or None before the first.
    """

    _name: str  # in state dicts and configs
    _division: ClassVar[Division]
    _state_type: type[State]
    _slots: ClassVar[tuple[str, ...]] = ()  # the moments: a number for each coordinate

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        process_group: ProcessGroup,
    ) -> None:
        parts_of(constraints)  # which checks them
        self._reset_derived()
        super().__init__(params, defaults)
        self.info: StepInfo | None = None
        self._constraints = constraints
        self._process_group = process_group
        self._step_state = self._state_type()
        self._spans: dict[int, Span] = {}  # the coordinates that `state` is for
        self._synchronized: set[int] = set()  # the parameters that are alike on all ranks
        self._trained: set[int] = set()  # those that have taken a step
        self._consolidated: StateShard | None = None

    def _reset_derived(self) -> None:
        self._placement: Placement | None = None
        self._engine = Engine()
        self._diagnostics = Diagnostics()

    # What a subclass supplies.

    def _install(self, states: dict[int, ParamState], placement: Placement) -> None:
        """Take over `states`, by parameter index, and make fresh state where there is none."""
        raise NotImplementedError

    def _outline(self, param: Tensor, shape: torch.Size, group: Group) -> ParamState | None:
        """A state with the names and shapes that `param`'s will have; None if they are unknown."""
        return {}

    def _linearizer(self, kept: Sequence[int] = ()) -> Linearizer:
        """For the constraints, in the metric that the parameter groups call for."""
        raise NotImplementedError

    def _check_group(self, group: Group) -> None:
        """Refuse a parameter group's bad settings."""
        raise NotImplementedError

    def _catch_up(self) -> None:
        """Bring to the host whatever part of the state the steps keep on the device."""

    # Following the parameters.

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters, from the next step on. Under several ranks every rank must."""
        if isinstance(param_group, dict):
            self._check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _trained_groups(self) -> list[Group]:
        """The group of each trainable parameter. Schedulers write to them, so all are checked."""
        for group in self.param_groups:
            self._check_group(group)
        return [self.param_groups[number] for number in self._placed().group_numbers]

    def _placed(self) -> Placement:
        return self._placement or self._refresh()

    @property
    def _layout(self) -> Layout:
        return self._placed().layout

    def _refresh(self) -> Placement:
        """Follow any change to the parameters, keeping their state. Collective if there is one."""
        self._consolidated = None
        if self._placement and self._placement.is_current(self._params(), self._engine):
            return self._placement
        self._catch_up()
        groups = [group["params"] for group in self.param_groups]
        placement = Placement(
            groups, self._engine, self._process_group, self._division, type(self).__name__
        )
        with placement.ranks.together():
            self._adopt(placement.take_over(self._held(), self._synchronized), placement)
        if placement.ranks.size > 1:
            self._synchronized = set(range(len(placement.params)))
        stored = self._step_state.stored()  # which takes it off the device
        self._step_state = self._state_type.from_stored(*stored)
        self._stack = ConstraintStack(self._constraints, placement.layout)
        self._engine = placement.engine
        self._placement = placement
        placement.settle()
        return placement

    def _held(self) -> StateShard:
        params = self._params()
        return {i: Held(span, self.state.get(params[i], {})) for i, span in self._spans.items()}

    def _wanted(self) -> dict[int, Span]:
        return self._placed().spans()

    def _adopt(self, shard: StateShard, placement: Placement) -> None:
        self._install({index: held.state for index, held in shard.items() if held.state}, placement)
        self._shapes = placement.shapes
        self._state_division: tuple[str, int] | None = placement.division
        self._indices = placement.indices
        kept = shard.keys() | placement.indices
        self._spans = {index: span for index, span in placement.spans().items() if index in kept}
        self._prepare_for_checkpoints()

    def _prepare_for_checkpoints(self) -> None:
        """torch's checkpoints read the live groups, and take a step if the live state is empty."""
        self.param_groups[0][RECORD] = NO_RECORD
        if not self.state:
            self.state[self._params()[0]] = {}

    def _constrain(self, constraints: Constraints) -> None:
        """Have other constraints from now on."""
        self._constraints = constraints
        self._stack = ConstraintStack(constraints, self._layout)

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        """For a block that all ranks run, with the weights at hand. An error is raised on all."""
        placement = self._placement or self._refresh()  # nothing that may fail precedes the guard
        with (
            placement.ranks.together(),
            torch.no_grad(),
            self._engine.whole_weights(),
            full_precision(self._refresh().layout.device),
        ):
            yield
        self._trained.update(self._indices)

    def restore(self, tol: float) -> float:
        """Take Newton steps onto c = 0 and into the bounds, within a trust region.

        It stops when the largest violation is at most `tol`, or no longer falls, and keeps the best
        weights that it saw. The momentum is left alone. Every rank must call it.

        Returns:
            The largest violation at those weights: |c|, or the distance outside a bound.
        """
        require(tol >= 0, "tol", tol, "at least 0")

        def attempt() -> float:
            linearizer = self._linearizer(self._step_state.active)
            return restore_to_tolerance(linearizer, tol, self._diagnostics)

        with self._in_step():
            violation = until_routed(attempt)
        self._step_state = self._step_state.after_restoration()
        return violation

    # Saving and loading.

    def consolidate_state_dict(self) -> None:
        """Gather all the state on rank 0's CPU, for its `state_dict()` until the next step.

        Call it on every rank. The result loads on any number of ranks.
        """
        self._consolidated = self._placed().consolidated(self._held())

    def state_dict(self) -> StateDict:
        """This rank's shard of the state, or all of it after `consolidate_state_dict`.

        It sends nothing, unless torch's `get_state_dict` asks for a full state dict.
        """
        self._catch_up()
        call = internals.checkpoint_call()
        # torch's checkpoints need each rank's own part, even if rank 0 has all of them.
        holdings = self._holdings(None if call and call.is_direct else self._consolidated)
        saved = super().state_dict()
        first = saved["param_groups"][0]
        if call and call.scatters:
            saved["state"] = self._unfilled(holdings, call)
            first[state_dicts.DEVICE] = torch.zeros(1, device=holdings.params[0].device)
        else:
            saved["state"] = self._gathered(holdings, call) if call else holdings.own()
            first[RECORD] = self._record(holdings).text()
        return saved | {"psqp": {"format": STATE_FORMAT, "rule": self._name}}

    def _holdings(self, consolidated: StateShard | None) -> Holdings:
        params = self._params()
        groups = [group for group in self.param_groups for _ in group["params"]]
        # Between steps ZeRO leaves a parameter no shape, so the known ones are remembered.
        shapes = [*self._shapes, *map(real_shape, params[len(self._shapes) :])]
        return Holdings(
            params=params,
            shapes=shapes,
            placed=self._indices,
            trained=self._trained,
            held=self._held() if consolidated is None else consolidated,
            slots=self._slots,
            describe=lambda index: self._outline(params[index], shapes[index], groups[index]),
            is_consolidated=consolidated is not None,
        )

    def _gathered(self, holdings: Holdings, call: internals.CheckpointCall) -> States:
        """As much as `call` asks for."""
        is_whole = self._state_division is not None and self._state_division[1] == 1
        if is_whole or not call.gathers:
            return holdings.own()
        ranks = Ranks(holdings.params[0].device, self._process_group)
        return holdings.gathered(ranks, is_wanted=ranks.rank == 0 or not call.offloads)

    def _unfilled(self, holdings: Holdings, call: internals.CheckpointCall) -> States:
        if call.flattens:
            raise ValueError(
                "torch cannot set an optimizer's state with both full_state_dict and "
                "flatten_optimizer_state_dict. Give every rank the state dict, and leave out "
                "full_state_dict: each then takes its own part."
            )
        return holdings.unfilled()

    def _record(self, holdings: Holdings) -> Record:
        scalars, bounds = self._step_state.stored()
        return Record(
            format=STATE_FORMAT,
            rule=self._name,
            sizes=[shape.numel() for shape in holdings.shapes],
            trainable=holdings.trainable,
            trained=sorted(self._trained),
            spans={index: held.span for index, held in holdings.shard.items()},
            names=holdings.names(),
            division=self._state_division,
            scalars=scalars,
            bounds=bounds,
        )

    def load_state_dict(self, state_dict: StateDict | Sequence[StateDict]) -> None:
        """Load a consolidated state, this rank's own, or a list of all the saving ranks' states.

        Call it on every rank: if their own states were divided in another way, they trade parts.
        """
        dicts = [state_dict] if isinstance(state_dict, dict) else list(state_dict)
        with self._engine.whole_weights():
            before = self._placement
            placement = self._refresh()
            records = [state_dicts.record_of(saved) for saved in dicts or [{}]]
            for record in records:
                state_dicts.require_fit(record, self._name, placement.sizes)
            first = records[0]
            pairs = zip(dicts, records, strict=True)
            shards = [state_dicts.shard_of(saved, record, self._slots) for saved, record in pairs]
            has_moved = placement is not before or is_divided_otherwise(first, placement)
            trades = has_moved and isinstance(state_dict, dict)
            shard = needed_state(shards, records, placement, trades)
            state = self._state_type.from_stored(first.scalars, first.bounds)
            groups = state_dicts.live_groups(dicts[0])
            self._load_groups({**dicts[0], "state": {}, "param_groups": groups})
            self._adopt(shard, placement)
            self._step_state = state
            self._trained = set(first.trained)

    def _load_groups(self, stateless: StateDict) -> None:
        super().load_state_dict(stateless)

    def __getstate__(self) -> dict[str, Any]:
        # torch would keep only the groups and the state. Pickle parts tensors that share memory,
        # so the copy places itself anew before its first step.
        self._catch_up()
        kept = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        kept["_scalars"], kept["_memory"] = kept.pop("_step_state").stored()
        return kept

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_scalars" not in state:  # no pickle: torch's load_state_dict comes here too
            super().__setstate__(state)
            return
        state = {k: v for k, v in state.items() if k not in (*_DERIVED, *_RETIRED)}
        stored = state.pop("_scalars"), state.pop("_memory", {})
        self._step_state = self._state_type.from_stored(*stored)
        self._reset_derived()
        # What the pickles of the first two releases lack.
        self._shapes = []
        self._state_division = None
        self._trained = set(state["_indices"])
        super().__setstate__(state)
        self._prepare_for_checkpoints()
