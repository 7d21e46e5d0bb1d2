"""torch.tanh by the CPU kernel, which is the dearest part of a plain network's forward pass."""

from typing import Any

import torch
from torch import Tensor

from psqp_dist.native.access import Unfit, address, kernels_for

_LEAST = 2**13  # below this many numbers the call costs more than it saves


def tanh(z: Tensor) -> Tensor:
    """It raises `Unfit` where torch's own should serve."""
    if z.numel() < _LEAST or not z.is_contiguous():
        raise Unfit
    kernels_for(z)
    return _Tanh.apply(z)


class _Tanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        kernels, source, y = kernels_for(z), address(z, z.dtype), torch.empty_like(z)
        kernels.tanh_each(source, y.data_ptr(), z.numel(), z.itemsize, torch.get_num_threads())
        ctx.save_for_backward(y)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return torch.ops.aten.tanh_backward(grad, *ctx.saved_tensors)
