"""The operations on jets, each by its quickest kernel.

A small jet on the CPU is a NumPy array, since a call then costs a quarter of torch's. Any other is
a tensor. Code that uses only these functions and the operators serves both.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Values: TypeAlias = Any  # a tensor or a NumPy array

# torch sends float32 products and tanh to MKL, which runs far below the peak of non-Intel
# processors. oneDNN and NumPy do not, but take longer to start.
_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
_LARGE_PRODUCT = 2**21
_LARGE_TANH = 2**8


def like(jet: Values, value: Tensor | float | None) -> Values:
    """`value` as the same kind of array as `jet`, in the same memory."""
    return value.numpy() if type(jet) is np.ndarray and isinstance(value, Tensor) else value


def as_tensor(values: Values) -> Tensor:
    return torch.from_numpy(values) if type(values) is np.ndarray else values


def empty(x: Values, *shape: int) -> Values:
    return np.empty(shape, x.dtype) if type(x) is np.ndarray else x.new_empty(shape)


def joined(parts: Sequence[Values]) -> Values:
    return np.concatenate(parts) if type(parts[0]) is np.ndarray else torch.cat(list(parts))


def add_product(out: Values, a: Values, b: Values, factor: float = 1) -> None:
    """out += factor·a·b."""
    if type(out) is np.ndarray:
        out += a * b if factor == 1 else a * b * factor
    else:
        out.addcmul_(a, b, value=factor)


def linear(x: Values, weight: Values) -> Values:
    """x·weightᵀ over the last dimension."""
    if type(x) is np.ndarray:
        return x @ weight.T
    if (
        x.numel() * weight.shape[0] >= _LARGE_PRODUCT
        and _ONEDNN
        and x.is_cpu
        and x.dtype is torch.float32
        and min(weight.shape) >= 16
        and torch.backends.mkldnn.enabled
    ):
        return torch.ops.mkldnn._linear_pointwise(x, weight, None, "none", [], "")
    return torch.nn.functional.linear(x, weight)


def outer_sum(lefts: Sequence[Values], rights: Sequence[Values]) -> Values:
    """Σₖ lefts[k]ᵀ·rights[k]."""
    first, *others = (left.T @ right for left, right in zip(lefts, rights, strict=True))
    return sum(others, first)


def tanh_(z: Values) -> None:
    """tanh in place."""
    if type(z) is not np.ndarray:
        if z.numel() < _LARGE_TANH or not z.is_cpu or z.element_size() < 4:
            z.tanh_()
            return
        z = z.numpy()
    np.tanh(z, out=z)


def through_tanh(grad: Values | None, y: Values) -> Values:
    """grad·(1 − y²), where None stands for 1."""
    if type(y) is np.ndarray:
        return 1 - y * y if grad is None else grad * (1 - y * y)
    return torch.ops.aten.tanh_backward.default(y.new_ones(()) if grad is None else grad, y)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switches autocast off, at no cost when it is off already."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
