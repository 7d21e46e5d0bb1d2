"""Measures a function's rounding error in its own units, by stochastic arithmetic."""

from typing import Any

import torch
from torch import Tensor

from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import PLAIN, TorchFunction, Watcher
from psqp_dist.runtime.randomness import scrambled

_ROUNDINGS = 2.0  # by which each result is off at most


class RandomRounding(Watcher):
    """Changes each new differentiable result by about one rounding.

    A function's values then differ from its plain ones by about their rounding error, whatever
    cancels inside it. That may be far more than eps times the values, as near a solution.
    """

    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, Tensor) or type(result) not in PLAIN:
            return result
        with internals.unwatched():
            is_new = internals.base(result) is None and not any(result is arg for arg in args)
            if not is_new or result.grad_fn is None or result.layout is not torch.strided:
                return result
            self._count += 1  # so that equal shapes get different errors
            errors = scrambled(result.numel() + self._count, result.device)[self._count :]
            errors = errors.view(result.shape).to(result.dtype)
            return result * errors.mul_(_ROUNDINGS * torch.finfo(result.dtype).eps).add_(1)
