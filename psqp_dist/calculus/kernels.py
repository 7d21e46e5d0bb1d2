"""Torch operations on jets, each by its quickest kernel."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

# torch sends float32 products and tanh to MKL, which runs far below the peak of non-Intel
# processors. oneDNN and NumPy do not, but take longer to start.
_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
_LARGE_PRODUCT = 2**21
_LARGE_TANH = 2**8


def linear(x: Tensor, weight: Tensor) -> Tensor:
    """x·weightᵀ over the last dimension."""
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


def outer_sum(lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> Tensor:
    """Σₖ lefts[k]ᵀ·rights[k]."""
    first, *others = (left.T @ right for left, right in zip(lefts, rights, strict=True))
    return sum(others, first)


def tanh_(z: Tensor) -> None:
    """tanh in place."""
    if z.numel() < _LARGE_TANH or not z.is_cpu or z.element_size() < 4:
        z.tanh_()
    else:
        np.tanh(values := z.numpy(), out=values)


def through_tanh(grad: Tensor | None, y: Tensor) -> Tensor:
    """grad·(1 − y²), where None stands for 1."""
    return torch.ops.aten.tanh_backward.default(y.new_ones(()) if grad is None else grad, y)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switches autocast off, at no cost when it is off already."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
