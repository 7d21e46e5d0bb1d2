"""The checks between a tensor and a kernel, which sees only its address."""

import ctypes

import torch
from torch import Tensor

from psqp_dist.native.library import library
from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import PLAIN
from psqp_dist.runtime.tracing import is_tracing


class Unfit(Exception):
    """A kernel cannot take this work, and has done none of it."""


def kernels_for(tensor: Tensor) -> ctypes.CDLL:
    """The library, if it can work on tensors like this one. Otherwise it raises `Unfit`."""
    fits = tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)
    # A dispatch mode follows torch's operations, and would miss what a kernel does.
    if not fits or internals.dispatch_modes() or is_tracing():
        raise Unfit
    kernels = library()
    if kernels is None:
        raise Unfit
    return kernels


def address(tensor: Tensor, dtype: torch.dtype) -> int:
    """Where the first entry lies. The caller must keep the tensor alive."""
    is_plain = type(tensor) in PLAIN and tensor.dtype is dtype and tensor.is_cpu
    if not is_plain or tensor.is_neg():
        raise Unfit
    try:
        place = tensor.data_ptr()
    except RuntimeError:  # it has no plain memory, as under vmap
        raise Unfit from None
    if place == 0:
        raise Unfit
    return place
