"""Any `torch.optim` optimizer between the two projections."""

import inspect
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.blanks import Awaited, outline_by_trial
from psqp_dist.optimizers.first_order import FirstOrderOptimizer, NormalStep
from psqp_dist.optimizers.rules.wrapped import WrappedRule
from psqp_dist.optimizers.state_dicts import StateDict
from psqp_dist.parallel.engines import Division
from psqp_dist.parallel.layout import real_size
from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.ranks import ProcessGroup
from psqp_dist.parallel.resharding import ParamState
from psqp_dist.step.projected import Group


class Projected(FirstOrderOptimizer):
    """Gives `optimizer` the projected gradient, projects its move, and adds the normal step.

    The two share their parameter groups and state, so a scheduler may be attached to either; call
    `step` and `state_dict` on this one. Under several ranks each steps whole parameters and keeps
    only their state, so the rule must treat parameters separately, as torch's own do. This method
    is not in the paper and has no convergence proof.

    Example::

        optimizer = Projected(torch.optim.AdamW(model.parameters()), constraints)

    Args:
        optimizer: Any optimizer that steps from a dense gradient. Other arguments are those of
            `SQP`. If its groups have a "rho" of their own, ours is "constraint_rho" there.
    """

    _division = Division.PARAMETERS

    def __init__(
        self,
        optimizer: Optimizer,
        constraints: Constraints,
        *,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: ProcessGroup = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, FirstOrderOptimizer):
            raise TypeError(f"Projected wraps a plain optimizer, not {type(optimizer).__name__}")
        closure = inspect.signature(type(optimizer).step).parameters.get("closure")
        if (closure and closure.default is closure.empty) or isinstance(
            optimizer, torch.optim.SparseAdam
        ):
            raise TypeError(
                f"{type(optimizer).__name__} does not step from one dense gradient (it needs a "
                "closure, or sparse gradients), so it cannot be projected"
            )
        self._inner = optimizer
        self._rho_key = "constraint_rho" if "rho" in optimizer.defaults else "rho"
        self._own_defaults = {self._rho_key: rho, "h": h}
        defaults = optimizer.defaults | self._own_defaults
        super().__init__(optimizer.param_groups, constraints, defaults, normal_step, process_group)
        self._follow(optimizer)
        optimizer.register_load_state_dict_post_hook(self._after_loading)
        params = self._params()
        self._trained = {i for i, param in enumerate(params) if optimizer.state.get(param)}
        self._spans = {index: (0, real_size(params[index])) for index in self._trained}
        self._refresh()

    def _follow(self, optimizer: Optimizer) -> None:
        """Loading a state gives an optimizer new groups and a new state."""
        self.param_groups = optimizer.param_groups
        self.state = optimizer.state

    def _after_loading(self, optimizer: Optimizer) -> None:
        self._follow(optimizer)
        self._prepare_for_checkpoints()

    def _prepare_for_checkpoints(self) -> None:
        self._outlines: dict[object, ParamState | None] = {}
        for group in self.param_groups:
            for param in group["params"]:
                if param.requires_grad and not self.state.get(param):
                    self.state[param] = Awaited(partial(self._outline, param, param.shape, group))
        super()._prepare_for_checkpoints()

    def _outline(self, param: Tensor, shape: torch.Size, group: Group) -> ParamState | None:
        key = id(group), shape, param.dtype
        if key not in self._outlines:
            self._outlines[key] = outline_by_trial(self._inner, group, param)
        return self._outlines[key]

    @property
    def _name(self) -> str:  # type: ignore[override]
        return f"projected-{type(self._inner).__name__}"

    def _check_group(self, group: Group) -> None:
        for name, value in self._own_defaults.items():  # for groups added to the inner optimizer
            group.setdefault(name, value)
        super()._check_group(group)

    def _load_groups(self, stateless: StateDict) -> None:
        self._inner.load_state_dict(stateless)
        self._follow(self._inner)

    def _install(self, states: dict[int, ParamState], placement: Placement) -> None:
        # The inner optimizer knows which entries to cast and move, but it also copies the groups.
        groups = self.param_groups
        self._inner.load_state_dict({**self._inner.state_dict(), "state": states})
        self._inner.param_groups = groups
        self._follow(self._inner)
        self._rule = WrappedRule(self._inner, placement)
