"""The base of our torch function modes, and the tensors that pass through them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from psqp_dist.runtime import internals

T = TypeVar("T")

# Any of torch's functions, as a mode meets it. Their arguments and results have no common type.
TorchFunction = Callable[..., Any]

# The tensor classes that give no operation a meaning of their own.
PLAIN = (Tensor, nn.Parameter)

# The ways to put a hook on a gradient. A mode sees a tensor's attributes as their getters.
HOOKING = {Tensor.register_hook, cast(Any, Tensor.grad_fn).__get__}


class Watcher(TorchFunctionMode):
    """The base of our modes, none of which changes what an operation means."""


def thawed(value: T) -> T:
    """A tensor that autograd can use, even if it was made in inference mode."""
    if isinstance(value, Tensor) and not torch.compiler.is_compiling() and value.is_inference():
        return cast(T, value.clone())
    return value


def dressed_as(original: Tensor, tensor: Tensor) -> Tensor:
    """`tensor`, with the class and the attributes of `original` if that is of a subclass."""
    if type(original) is Tensor and type(tensor) is Tensor and not vars(original):
        return tensor
    if not isinstance(original, torch.nn.Parameter):
        with internals.unwatched():
            tensor = tensor.as_subclass(type(original))
        vars(tensor).update(vars(original))
    return tensor
