"""The public descriptions of constraints and residuals that go point by point."""

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn

from psqp_dist.constraints.samples import Sample, UserPoints
from psqp_dist.constraints.values import as_values
from psqp_dist.parallel.fsdp import with_weights
from psqp_dist.runtime.deployment import deployed

# Of the model and the points, each in whatever class the user has them.
Residual = Callable[[Any, UserPoints], Tensor]
Weight = float | Literal["auto"]


class PointFunction:
    """A residual of a model at some points."""

    def __init__(self, model: nn.Module, residual: Residual, points: UserPoints) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if not callable(residual):
            raise TypeError(f"residual must be callable, not {type(residual).__name__}")
        while isinstance(model, nn.parallel.DistributedDataParallel) or hasattr(model, "_orig_mod"):
            (model,) = model.children()
        self.model = model
        self.residual = residual
        self.points = points
        sample_of(self)  # which checks the points

    def __call__(self) -> Tensor:
        """The values at the present weights, as one vector that runs point by point."""
        return shaped_values(self).reshape(-1)


def sample_of(function: PointFunction) -> Sample:
    """Its present points, on its model's present device."""
    return Sample(function.points, function.model)


def values_at(function: PointFunction, sample: Sample, tensors: Sequence[Tensor]) -> Tensor:
    """The residual at some rows of `sample`, in the shape that it has."""
    if tensors[0].shape[0] == 0:
        return tensors[0].new_zeros(0, 1)
    return as_values(function.residual(function.model, sample.packed(tensors)))


def shaped_values(function: Callable[[], Tensor]) -> Tensor:
    """`function()`, or for a `PointFunction` its values before they are flattened."""
    if not isinstance(function, PointFunction):
        return as_values(function())
    differentiable = torch.is_grad_enabled()

    def compute(_: None) -> list[Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            sample = sample_of(function)
            with deployed([function.model], sample.device) as deployment, deployment:
                values = values_at(function, sample, sample.rows())
        return [values if differentiable else values.detach()]

    return with_weights(compute, function.model)[0]


def restricted(function: PointFunction, sample: Sample, points: slice | Tensor) -> PointFunction:
    """The same function at some of the points of its `sample`."""
    part = copy.copy(function)
    part.points = sample.packed([tensor[points] for tensor in sample.tensors])
    return part


class PointConstraints(PointFunction):
    """The constraints `residual(model, points) = 0`, usually with a row for each point.

    The rows are *pointwise* if each depends on its own point alone. One backward pass then gives
    all of J, and ranks divide the points. That is tested, not trusted: a residual that couples its
    points, or has another number of rows, is taken whole, and gets the right step at the price of
    a backward pass for each row. The model runs as it will be deployed, in evaluation mode and
    full precision.

    Example::

        def residual(net, t):
            u, u_t = derivatives(net, t, [0])
            return u_t + u

        constraints = PointConstraints(model, residual, torch.rand(20, 1))

    Args:
        model: The network. It may be wrapped in DDP or `torch.compile`.
        residual: `residual(net, points)` returns one value or one row of values for each point.
            The points require gradients, so it may call `torch.autograd.grad` on them.
        points: A tensor or a NumPy array with a row for each point, or a tuple, named tuple or
            dict of them. They take the model's device and dtype. Every rank passes the same,
            unless they are `local`. Assign to `.points` to have others, of any number, from the
            next step on.
        local: Each rank passes its own points, any number of them or none, and c is their rows in
            the order of the ranks. A residual never sees another rank's points, even if it couples
            its own.
    """

    local = False  # for those that were pickled without it

    def __init__(
        self, model: nn.Module, residual: Residual, points: UserPoints, *, local: bool = False
    ) -> None:
        if not isinstance(local, bool):
            raise TypeError(f"local must be True or False, not {local!r:.60}")
        super().__init__(model, residual, points)
        self.local = local


def is_local(function: Callable[[], Tensor]) -> bool:
    """Whether it is a constraint of which each rank has rows of its own."""
    return isinstance(function, PointConstraints) and function.local


class Residuals(PointFunction):
    """The term `weight · mean(residual(model, points)²)` of a loss, for `SQPGaussNewton`.

    `model`, `residual` and `points` are as in `PointConstraints`, except that each rank passes its
    own points. The mean is over the values of all the ranks.

    Args:
        weight: A number, or "auto". That divides each column of the residual by the typical length
            of its gradient, anew in each step, so the columns' units do not matter.
        noise: The standard deviation of the errors in the residual's measurements. The term is not
            fitted below it.
    """

    noise: float | None = None  # for those that were pickled without it

    def __init__(
        self,
        model: nn.Module,
        residual: Residual,
        points: UserPoints,
        weight: Weight = 1.0,
        *,
        noise: float | None = None,
    ) -> None:
        super().__init__(model, residual, points)
        self.weight = weight
        self.noise = noise
        checked_weight(weight)
        checked_noise(noise)


def checked_weight(weight: Weight) -> Weight:
    """A term's weight as a float, or "auto"."""
    if isinstance(weight, str):
        if weight != "auto":
            raise ValueError(f'weight must be a number or "auto", not {weight!r}')
        return weight
    return _checked_number("weight", weight, "To weight single points, multiply their residuals.")


def checked_noise(noise: float | None) -> float:
    """A term's noise as a float, which is 0 if it has none."""
    advice = "If the measurements differ in noise, divide each residual by its own, and give 1."
    return 0.0 if noise is None else _checked_number("noise", noise, advice)


def _checked_number(name: str, given: float, advice: str) -> float:
    if not isinstance(given, Real) and getattr(given, "ndim", None) != 0:
        raise TypeError(f"{name} must be one number, not {type(given).__name__}. {advice}")
    number = float(given)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {number}")
    return number
