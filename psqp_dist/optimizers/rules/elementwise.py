"""Rules that treat each coordinate on its own."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from psqp_dist.linalg.operator import Metric
from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.resharding import ParamState
from psqp_dist.step.projected import Group, Rule, StepSettings
from psqp_dist.step.state import ProjectedState

# A step's number. In a recorded step it is a tensor, and so may the numbers in a group be.
Count = int | Tensor
# From u = −P·g/h, the moments, the step's number and the group, to the direction.
Direction = Callable[[Tensor, list[Tensor], Count, Group], Tensor]


@dataclass
class Segment:
    """Neighbouring pieces of the shard with the same group and step count, updated as one."""

    span: slice
    group: int
    slots: list[Tensor]
    states: list[ParamState]  # of its parameters; their tensors are views into `slots`

    @property
    def steps(self) -> Count:
        """Those taken so far."""
        return self.states[0]["step"]


class Moments:
    """A vector of the shard's length for each slot, which the parameters' states are views of.

    Args:
        saved: The states to go on from, by parameter index.

    Attributes:
        vectors: One for each slot.
        by_param: The states as `Optimizer.state` has them, those of frozen parameters too.
    """

    def __init__(
        self, slots: Sequence[str], saved: dict[int, ParamState], placement: Placement
    ) -> None:
        layout = placement.layout
        self.placement = placement
        self.by_param: dict[Tensor, ParamState] = {}
        for index, state in saved.items():
            self.by_param[placement.params[index]] = {
                name: value.to(layout.device, layout.dtype) if isinstance(value, Tensor) else value
                for name, value in state.items()
            }

        vectors = self.vectors = [layout.zeros(layout.size) for _ in slots]
        self.segments: list[Segment] = []
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            param = placement.params[placement.indices[piece.param]]
            state = self.by_param.setdefault(param, {})
            state.setdefault("step", 0)
            for name, vector in zip(slots, vectors, strict=True):
                if name in state:
                    vector[span] = state[name].reshape(-1)
                state[name] = vector[span]
            group = placement.group_numbers[piece.param]
            members = [state]
            last = self.segments[-1] if self.segments else None
            if last and (last.group, last.steps) == (group, state["step"]):
                span = slice(last.span.start, span.stop)
                members = [*self.segments.pop().states, state]
            self.segments.append(Segment(span, group, [v[span] for v in vectors], members))


class ElementwiseRule(Rule):
    """The move is lr·(direction − weight_decay·x)."""

    def __init__(self, moments: Moments, direction: Direction, defaults: Group) -> None:
        self.layout = moments.placement.layout
        self._segments = moments.segments
        self._direction = direction
        self.vectors = moments.vectors
        self.group_numbers = moments.placement.group_numbers

    def steps(self) -> list[Count]:
        """Those that each segment has taken."""
        return [segment.steps for segment in self._segments]

    def set_steps(self, steps: Sequence[Count]) -> None:
        """Change them."""
        for segment, count in zip(self._segments, steps, strict=True):
            for state in segment.states:
                state["step"] = count

    def on_copies(self, steps: Tensor) -> Self:
        """The same rule with copies of the moments, after so many steps of each segment."""
        twin = copy.copy(self)
        twin.vectors = [vector.clone() for vector in self.vectors]
        twin._segments = [
            Segment(own.span, own.group, [v[own.span] for v in twin.vectors], [{"step": count}])
            for own, count in zip(self._segments, steps, strict=True)
        ]
        return twin

    @staticmethod
    def matrices(param: Tensor) -> dict[str, tuple[int, ...]]:
        """The shapes of what it keeps for a parameter beside the moments, by name."""
        return {}

    def move(self, g: Tensor, settings: StepSettings) -> Tensor:
        """Advance the moments by g, and return the move in its place."""
        x = None
        for segment in self._segments:
            group = settings.groups[segment.group]
            lr = group["lr"]
            decay = group.get("weight_decay", 0)
            k = segment.steps + 1
            u = (g if len(self._segments) == 1 else g[segment.span]).mul_(-1 / group["h"])
            torch.mul(self._direction(u, segment.slots, k, group), lr, out=u)
            if isinstance(decay, Tensor) or decay:
                x = self.coordinates.enter(self.layout.read()) if x is None else x
                u.sub_(x[segment.span].mul_(lr * decay))
            for state in segment.states:
                state["step"] = k
        return g


class AdamConRule(ElementwiseRule):
    """Its moments are of the raw gradient, and the root of the second is its metric."""

    takes_projected_gradient = False

    def metric(self, g: Tensor, m: int, settings: StepSettings, state: ProjectedState) -> Metric:
        """1/√(v̂ + ε), with the v̂ that this gradient will give."""
        inverse = torch.empty_like(g)
        for segment in self._segments:
            group = settings.groups[segment.group]
            trial = [slot.clone() for slot in segment.slots]
            _, square = update_moments(g[segment.span], trial, segment.steps + 1, group)
            inverse[segment.span] = square.add_(group["eps"]).rsqrt_()
        return Metric(inverse.mul_(settings.metric.diagonal) if settings.metric else inverse)


def plus_product(base: Tensor, a: Tensor, b: Tensor, factor: Tensor | float, out: Tensor) -> Tensor:
    """base + factor·a∘b, which for a plain number is one kernel."""
    if isinstance(factor, Tensor):
        return torch.addcmul(base, a, b * factor, out=out)
    return torch.addcmul(base, a, b, value=factor, out=out)


def update_moments(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> tuple[Tensor, Tensor]:
    """Advance Adam's two running means, and return them with their bias corrected."""
    mean, square = slots
    beta1, beta2 = group["betas"]
    mean.lerp_(u, 1 - beta1)
    plus_product(square.mul_(beta2), u, u, 1 - beta2, out=square)
    return mean / (1 - beta1**k), square / (1 - beta2**k)


def adam_direction(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> Tensor:
    """That of `torch.optim.Adam`."""
    mean, square = update_moments(u, slots, k, group)
    return mean.div_(square.sqrt_().add_(group["eps"]))
