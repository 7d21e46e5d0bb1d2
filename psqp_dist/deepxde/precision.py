"""float64 for one model, in a process whose DeepXDE may be set to float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import deepxde as dde
import torch
from torch import Tensor, nn

from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import TorchFunction, Watcher
from psqp_dist.runtime.settings import ProcessSwitch


@contextmanager
def _float64(_: None) -> Iterator[None]:
    real = dde.config.real
    precision = real.precision
    dtype = torch.get_default_dtype()
    real.set_float64()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        getattr(real, f"set_float{precision}")()
        torch.set_default_dtype(dtype)


_FLOAT64 = ProcessSwitch(_float64)


@contextmanager
def in_float64() -> Iterator[None]:
    """In the block DeepXDE and torch make float64 numbers."""
    with _FLOAT64.held(None):
        yield


def widen(tensor: Tensor, device: torch.device | None = None) -> None:
    """Make a tensor float64 in place, so that all who refer to it see that."""
    tensor.data = tensor.data.to(device, torch.float64)
    tensor.grad = None


def _with_float64_inputs(net: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0].double()


def _predict(model: dde.Model, *args: Any, **kwargs: Any) -> Any:
    with in_float64():
        return type(model).predict(model, *args, **kwargs)


def keep_in_float64(model: dde.Model) -> None:
    """Let the model's float64 network take float32 points, and keep `predict` from rounding any."""
    if not isinstance(vars(model).get("predict"), partial):
        model.net.register_forward_pre_hook(_with_float64_inputs)
        model.predict = partial(_predict, model)


class Promotion(Watcher):
    """Runs operations on float32 tensors in float64, as a product of the two kinds would fail.

    Attributes:
        narrow: The float32 tensors that it has met, by their ids.
    """

    def __init__(self) -> None:
        super().__init__()
        self.narrow: dict[int, Tensor] = {}

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        leaves, tree = internals.flatten((args, kwargs or {}))
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, Tensor) and leaf.dtype is torch.float32:
                self.narrow[id(leaf)] = leaf
                leaves[place] = leaf.double()
        args, kwargs = internals.unflatten(leaves, tree)
        return func(*args, **kwargs)
