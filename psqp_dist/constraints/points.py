"""The public description of constraints that hold point by point."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.constraints.graph import as_values

Points = Tensor | tuple[Tensor, ...]


class PointConstraints:
    """The constraints `residual(model, points) = 0`, where row i depends on point i alone.

    That independence lets one backward pass give every row of J, and lets ranks divide the
    points. It is tested, not trusted: a residual that lacks it gets the general route, and
    the right step, at the general route's price.

    Example::

        def residual(net, t):
            u, u_t = derivatives(net, t, [0])
            return u_t + u

        constraints = PointConstraints(model, residual, torch.rand(20, 1))

    Args:
        model: The network. It may be wrapped in DDP or `torch.compile`.
        residual: `residual(net, points)` returns one value or one row of values for each point.
            The points require gradients, so it may call `torch.autograd.grad` on them.
        points: A tensor with a row for each point, or a tuple of such tensors. Every rank passes
            the same. They follow the model to its device, and to its dtype if it is cast later.
    """

    def __init__(
        self, model: nn.Module, residual: Callable[[Any, Any], Tensor], points: Points
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if not callable(residual):
            raise TypeError(f"residual must be callable, not {type(residual).__name__}")
        while isinstance(model, nn.parallel.DistributedDataParallel) or hasattr(model, "_orig_mod"):
            (model,) = model.children()
        self.model, self.residual, self.points = model, residual, points
        first = next(model.parameters(), None)
        self._first_dtype = None if first is None else first.dtype
        self._tensors()

    def __call__(self) -> Tensor:
        """c at the present weights, as one vector that runs point by point."""
        with torch.enable_grad():
            values = self._values(self._leaves(self._tensors())).reshape(-1)
        return values if torch.is_grad_enabled() else values.detach()

    def _tensors(self) -> Sequence[Tensor]:
        tensors = self.points if isinstance(self.points, tuple) else (self.points,)
        if not tensors or not all(isinstance(t, Tensor) and t.ndim for t in tensors):
            raise TypeError("points must be a tensor with a row for each point, or a tuple of them")
        if len(lengths := {t.shape[0] for t in tensors}) > 1:
            raise ValueError(f"the tensors in points have different lengths: {sorted(lengths)}")
        first = next(self.model.parameters(), None)
        if first is None:
            return tensors
        recast = first.dtype is not self._first_dtype
        return [
            t.to(first.device, first.dtype if recast and t.dtype is self._first_dtype else t.dtype)
            for t in tensors
        ]

    @staticmethod
    def _leaves(tensors: Sequence[Tensor]) -> list[Tensor]:
        """The points as a residual gets them. Points that are being trained keep their graph."""
        return [
            t if t.requires_grad or not t.is_floating_point() else t.detach().requires_grad_()
            for t in tensors
        ]

    def _values(self, tensors: Sequence[Tensor]) -> Tensor:
        """The residual at some of the points, as (points, k)."""
        count = tensors[0].shape[0]
        if count == 0:
            return tensors[0].new_zeros(0, 1)
        points = tuple(tensors) if isinstance(self.points, tuple) else tensors[0]
        values = as_values(self.residual(self.model, points))
        if values.shape[:1] != (count,) and count > 1:
            raise ValueError(
                f"residual must return one value or one row for each of the {count} points, but "
                f"its shape is {tuple(values.shape)}. Give other constraints as a plain callable."
            )
        return values if values.ndim == 2 and count > 1 else values.reshape(count, -1)
