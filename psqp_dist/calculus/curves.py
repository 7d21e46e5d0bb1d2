"""Elementwise functions whose slopes are polynomials in such functions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

# For y = f(z), the monomials of f′. A factor is "z", "y", or another curve of either: "cos z".
SLOPES: dict[str, list[tuple[float, list[str]]]] = {
    "tanh": [(1, []), (-1, ["y", "y"])],
    "sigmoid": [(1, ["y"]), (-1, ["y", "y"])],
    "sin": [(1, ["cos z"])],
    "cos": [(-1, ["sin z"])],
    "sinh": [(1, ["cosh z"])],
    "cosh": [(1, ["sinh z"])],
    "exp": [(1, ["y"])],
    "log": [(1, ["reciprocal z"])],
    "reciprocal": [(-1, ["y", "y"])],
    # By y, which is the model's own: a norm that torch finds to be 0 is then 0 here too.
    "sqrt": [(0.5, ["reciprocal y"])],
    "rsqrt": [(-0.5, ["y", "y", "y"])],
    "abs": [(1, ["sign z"])],
    "sign": [],
    "relu": [(1, ["is_nonzero y"])],
    "is_zero": [],
    "is_nonzero": [],
    "is_nonnegative": [],
    "heaviside": [],
    # As a curve, 1 − z is never expanded into a sum in which a small term would be lost.
    "complement": [(-1, [])],
    "ndtr": [(1 / math.sqrt(2 * math.pi), ["bell z"])],
    "bell": [(-1, ["z", "y"])],
    # Written as a quotient, softsign would have a slope whose terms cancel.
    "softsign": [(1, ["tent z", "tent z"])],
    "tent": [(-1, ["sign z", "y", "y"])],
    "log1p_exp": [(1, ["sigmoid z"])],
    # torch's softplus has slope 1 past its threshold, and no curvature from the threshold on.
    "softplus": [(1, ["softplus_slope z"])],
    "softplus_slope": [(1, ["cut_sigmoid z"]), (-1, ["cut_sigmoid z", "cut_sigmoid z"])],
    "cut_sigmoid": [(1, ["y"]), (-1, ["y", "y"])],
    "peak": [(1, ["is_peak z"])],
    "is_peak": [],
}

# The curves that lie within [−1, 1] for every finite argument.
BOUNDED = {
    *("tanh", "sigmoid", "sin", "cos", "sign", "ndtr", "bell", "softplus_slope", "cut_sigmoid"),
    *("is_zero", "is_nonzero", "is_nonnegative", "is_peak", "softsign", "tent"),
}
# The curves that grow no faster than their argument.
LINEARLY_BOUNDED = {"abs", "relu", "complement", "log1p_exp", "softplus", "peak"}
# The curves with a pole, each with the power of itself that a further derivative brings.
POLES = {"reciprocal": 1, "rsqrt": 2}


def _heaviside(z: Tensor, at_zero: float) -> Tensor:
    """0 below 0, and 1 above. A NaN, as from ∞ − ∞, stays one, and sends the call to autograd."""
    z = z.detach()
    return torch.where(z.isnan(), z, z.sign().relu().masked_fill(z == 0, at_zero))


def _is_peak(z: Tensor, before: int, size: int, after: int) -> Tensor:
    """1 at one largest entry of each group of `size` columns, and 0 elsewhere."""
    groups = z.detach().unflatten(1, (before, size, after))
    return torch.zeros_like(groups).scatter(2, groups.argmax(2, keepdim=True), 1.0).flatten(1)


_OWN: dict[str, Callable[..., Tensor]] = {
    "is_zero": lambda z: (z == 0).to(z.dtype),
    "is_nonzero": lambda z: (z != 0).to(z.dtype),
    "is_nonnegative": lambda z: (z >= 0).to(z.dtype),
    "heaviside": _heaviside,
    "complement": lambda z: 1 - z,
    "ndtr": torch.special.ndtr,
    "bell": lambda z: (-0.5 * z * z).exp(),
    "softsign": functional.softsign,
    "tent": lambda z: 1 / (1 + z.abs()),
    "log1p_exp": lambda z: functional.softplus(z, 1, 40),  # past 40 it is z, even in float64
    "softplus": lambda z, threshold: functional.softplus(z, 1, threshold),
    "softplus_slope": lambda z, threshold: z.masked_fill(z > threshold, math.inf).sigmoid(),
    "cut_sigmoid": lambda z, threshold: z.masked_fill(z >= threshold, math.inf).sigmoid(),
    "peak": lambda z, *groups: z.masked_fill(_is_peak(z, *groups) == 0, 0),
    "is_peak": _is_peak,
}


def evaluate(name: str, z: Tensor, *constants: float) -> Tensor:
    """The curve `name` at z, which has a row for each point."""
    if name in _OWN:
        return _OWN[name](z, *constants)
    return getattr(z, name)()
