"""The checks between a tensor and a kernel, which sees only its address."""

import ctypes

import torch
from torch import Tensor, nn

from psqp_dist.native.library import library

LARGEST_WEIGHT = 2**16  # past this a layer leaves the cache, and torch's products are quicker


class Unfit(Exception):
    """A kernel cannot take this work, and has done none of it."""


def kernels_for(tensor: Tensor) -> ctypes.CDLL:
    # A dispatch mode follows torch's operations, and would miss what a kernel does.
    if not tensor.is_cpu or torch._C._len_torch_dispatch_stack() or not (kernels := library()):
        raise Unfit
    return kernels


def address(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> int:
    """Where the entries lie, row by row. The caller must keep the tensor alive."""
    try:
        if (
            type(tensor) in (Tensor, nn.Parameter)
            and tensor.dtype is dtype
            and tensor.shape == shape
            and tensor.is_cpu
            and tensor.is_contiguous()
            and not tensor.is_neg()
            and (place := tensor.data_ptr())
        ):
            return place
    except RuntimeError:  # it has no plain memory, as under vmap
        pass
    raise Unfit
