"""Numbers on a device, made once, since each new one would cost a GPU a kernel."""

import math
from functools import lru_cache

import torch
from torch import Tensor


def constant(value: float, like: Tensor) -> Tensor:
    """A (1, 1) tensor that must not be written to."""
    return _made(value, math.copysign(1, value), like.dtype, like.device)


def filled(value: float, like: Tensor) -> Tensor:
    """As `full_like`, for reading only."""
    return constant(value, like).as_strided(like.shape, (0,) * like.ndim)


@lru_cache(maxsize=256)
def _made(value: float, sign: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The sign is for the cache, which would take −0.0 for 0.0."""
    with torch.inference_mode(False):
        return torch.full((1, 1), value, dtype=dtype, device=device)
