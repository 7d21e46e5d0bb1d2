"""The base of rules that treat each coordinate on its own, and so can run on any shard."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.constrained import Group, require
from psqp_dist.optimizers.step import NormalStep, ProjectedStep

_TORCH_KEYS = {
    "momentum",
    "betas",
    "eps",
    "nesterov",
    "dampening",
    "amsgrad",
    "centered",
    "maximize",
}


@dataclass
class Segment:
    """Neighbouring pieces of the shard with the same group and step count, updated as one."""

    span: slice
    group: int
    slots: list[Tensor]
    states: list[dict[str, Any]]  # of its parameters; their tensors are views into `slots`

    @property
    def steps(self) -> int:
        return int(self.states[0]["step"])


class ElementwiseRule(ProjectedStep):
    """A subclass names its state vectors in `_slots` and writes `_direction`."""

    _shardable = True
    _name: ClassVar[str]
    _slots: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        normal_step: NormalStep,
        process_group: "dist.ProcessGroup | None",
    ) -> None:
        require(defaults["lr"] > 0, "lr", defaults["lr"], "in (0, 1]")
        super().__init__(params, constraints, defaults, normal_step, process_group)
        self._refresh()

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        """Update `slots` by u = −P·g/h at step k, and return the direction to be projected.

        It may overwrite u.
        """
        raise NotImplementedError

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        decay = group.get("weight_decay", 0)
        require(0 <= decay < torch.inf, "weight_decay", decay, "at least 0")

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        known = {*self.defaults, *["momentum"] * ("beta" in self.defaults)}
        if ignored := sorted(key for key in _TORCH_KEYS - known if param_group.get(key)):
            warnings.warn(
                f"{type(self).__name__} ignores a group's {', '.join(ignored)}. Projected wraps a "
                "torch optimizer that has them.",
                stacklevel=2,
            )

    def _rule_name(self) -> str:
        return self._name

    def _move(self, g: Tensor) -> Tensor:
        x = None
        for segment in self._segments:
            group, k = self.param_groups[segment.group], segment.steps + 1
            u = (g if len(self._segments) == 1 else g[segment.span]).mul_(-1 / group["h"])
            torch.mul(self._direction(u, segment.slots, k, group), float(group["lr"]), out=u)
            if decay := group.get("weight_decay"):
                if x is None:
                    x = (
                        self._basis.enter(self._layout.read())
                        if self._basis
                        else self._layout.read()
                    )
                u.sub_(x[segment.span], alpha=float(group["lr"]) * decay)
            for state in segment.states:
                state["step"] = k
        return g

    def _install(self, states: dict[int, dict[str, Any]]) -> None:
        layout, params = self._layout, self._params()
        self.state.clear()
        for index, state in states.items():
            self.state[params[index]] = {
                name: value.to(layout.device, layout.dtype) if isinstance(value, Tensor) else value
                for name, value in state.items()
            }
        vectors = [layout.zeros(layout.size) for _ in self._slots]
        self._segments: list[Segment] = []
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            state = self.state[params[self._indices[piece.param]]]
            group = self._group_numbers[piece.param]
            state.setdefault("step", 0)
            for name, vector in zip(self._slots, vectors, strict=True):
                state[name] = vector[span].copy_(state[name]) if name in state else vector[span]
            members = [state]
            last = self._segments[-1] if self._segments else None
            if last and (last.group, last.steps) == (group, state["step"]):
                span, members = slice(last.span.start, span.stop), [*last.states, state]
                self._segments.pop()
            self._segments.append(Segment(span, group, [v[span] for v in vectors], members))


def check_adam_group(group: Group) -> None:
    betas, eps = group["betas"], group["eps"]
    holds = len(betas) == 2 and 0 <= betas[0] < betas[1] < 1
    require(holds, "betas", betas, "a pair with 0 ≤ beta1 < beta2 < 1")
    require(0 < eps < torch.inf, "eps", eps, "positive")
