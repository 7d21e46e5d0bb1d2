"""The public descriptions of constraints and residuals that go point by point."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.constraints.graph import as_values
from psqp_dist.constraints.samples import Sample
from psqp_dist.parallel.fsdp import with_weights
from psqp_dist.runtime.deployment import deployed


class Pointwise:
    """A function of a model with a row for each point, which depends on that point alone."""

    def __init__(
        self, model: nn.Module, residual: Callable[[Any, Any], Tensor], points: Any
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if not callable(residual):
            raise TypeError(f"residual must be callable, not {type(residual).__name__}")
        while isinstance(model, nn.parallel.DistributedDataParallel) or hasattr(model, "_orig_mod"):
            (model,) = model.children()
        self.model, self.residual, self.points = model, residual, points
        self._sample()

    def __call__(self) -> Tensor:
        """The values at the present weights, as one vector that runs point by point."""
        differentiable = torch.is_grad_enabled()

        def compute(_: None) -> list[Tensor]:
            with torch.inference_mode(False), torch.enable_grad():
                sample = self._sample()
                with deployed([self.model], sample.tensors[0].device) as deployment, deployment:
                    values = self._values(sample, sample.rows()).reshape(-1)
            return [values if differentiable else values.detach()]

        return with_weights(compute, self.model)[0]

    def _sample(self) -> Sample:
        return Sample(self.points, self.model)

    def _values(self, sample: Sample, tensors: Sequence[Tensor]) -> Tensor:
        """The residual at some of the points, as (points, k)."""
        count = tensors[0].shape[0]
        if count == 0:
            return tensors[0].new_zeros(0, 1)
        values = as_values(self.residual(self.model, sample.packed(tensors)))
        shape = values.shape
        if shape[:1] != (count,) and count > 1:
            raise ValueError(
                f"residual must return one value or one row for each of the {count} points, but "
                f"its shape is {tuple(shape)}. Give other constraints as a plain callable."
            )
        return values if len(shape) == 2 and shape[0] == count else values.reshape(count, -1)


class PointConstraints(Pointwise):
    """The constraints `residual(model, points) = 0`, where row i depends on point i alone.

    That independence lets one backward pass give every row of J, and lets ranks divide the
    points. It is tested, not trusted: a residual that lacks it gets the general route, and
    the right step, at the general route's price. The model runs as it will be deployed, in
    evaluation mode and full precision.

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
            dict of them. They take the model's device and dtype. Every rank passes the same.
            Assign to `.points` to have others, of any number, from the next step on.
    """


class Residuals(Pointwise):
    """The term `weight · mean(residual(model, points)²)` of a loss, for `SQPGaussNewton`.

    `model`, `residual` and `points` are as in `PointConstraints`, except that each rank passes its
    own points. The mean is over the values of all the ranks.
    """

    def __init__(
        self,
        model: nn.Module,
        residual: Callable[[Any, Any], Tensor],
        points: Any,
        weight: float = 1.0,
    ) -> None:
        super().__init__(model, residual, points)
        self.weight = weight
        self._weight()

    def _weight(self) -> float:
        if not isinstance(self.weight, Real) and getattr(self.weight, "ndim", None) != 0:
            raise TypeError(
                f"weight must be one number, not {type(self.weight).__name__}. To weight single "
                "points, multiply their residuals."
            )
        if not 0 <= (weight := float(self.weight)) < math.inf:
            raise ValueError(f"weight must be finite and at least 0, not {weight}")
        return weight
