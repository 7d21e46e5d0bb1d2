"""Elementwise functions whose slopes are polynomials in such functions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# For y = f(z), the terms of f′: a number, times "z", "y" or other curves of the same z.
SLOPES: dict[str, list[tuple[Any, ...]]] = {
    "tanh": [(1,), (-1, "y", "y")],
    "sigmoid": [(1, "y"), (-1, "y", "y")],
    "sin": [(1, "cos")],
    "cos": [(-1, "sin")],
    "sinh": [(1, "cosh")],
    "cosh": [(1, "sinh")],
    "exp": [(1, "y")],
    "log": [(1, "reciprocal")],
    "reciprocal": [(-1, "y", "y")],
    "sqrt": [(0.5, "rsqrt")],
    "rsqrt": [(-0.5, "y", "y", "y")],
    "abs": [(1, "sign")],
    "sign": [],
    "relu": [(1, "positive")],
    "positive": [],
    "ndtr": [(1 / math.sqrt(2 * math.pi), "bell")],
    "bell": [(-1, "z", "y")],
    "softplus": [(1, "gate")],
    "gate": [(1, "y"), (-1, "y", "y")],
    "largest": [],  # of each group of columns; softmax does not depend on this shift
}
POLES = {"reciprocal", "rsqrt"}

_OWN: dict[str, Callable[..., Tensor]] = {
    "positive": lambda z: (z > 0).to(z.dtype),
    "ndtr": torch.special.ndtr,
    "bell": lambda z: (-0.5 * z * z).exp(),
    "softplus": lambda z, threshold: torch.nn.functional.softplus(z, 1, threshold),
    # Past the threshold torch's softplus is exactly linear.
    "gate": lambda z, threshold: z.masked_fill(z > threshold, math.inf).sigmoid(),
    "largest": lambda z, *shape: (
        z.detach().unflatten(1, shape).amax(2, True).expand(-1, *shape).flatten(1)
    ),
}


def evaluate(name: str, z: Tensor, *constants: float) -> Tensor:
    return _OWN[name](z, *constants) if name in _OWN else getattr(z, name)()
