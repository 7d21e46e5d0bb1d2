"""What torch's operations do, as formulas. The derivatives of any order follow from those.

A rule takes the operation's arguments, with a Symbol for each tensor. If it does not accept them,
or its result has another shape than the real one, autograd takes over.

A formula must break ties as autograd does. It must also choose among branches by a factor that is
exactly 0, and never by a difference, in which the branch that is not taken would swamp the other.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus import contractions
from psqp_dist.calculus.symbols import (
    ALONG_POINTS,
    Dims,
    NoRule,
    Operand,
    Symbol,
    common_layout,
    polynomial,
    rearranged,
)
from psqp_dist.runtime.modes import TorchFunction

# These only move entries, or change the shape.
JOINING = {"cat", "concat", "concatenate", "stack", "hstack", "column_stack"}
MOVING = JOINING | {
    *("__getitem__", "__setitem__", "split", "split_with_sizes", "tensor_split", "chunk", "unbind"),
    *("narrow", "select", "index_select", "permute", "transpose", "swapaxes", "movedim", "t", "T"),
    *("mT", "flip", "repeat", "tile", "repeat_interleave"),
}
RESHAPING = {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("clone", "contiguous", "positive"),
}
EXPANDING = {"expand", "expand_as", "broadcast_to"}
# Elementwise functions of one tensor whose slopes autograd finds.
PIECEWISE_LINEAR = {
    *("leaky_relu", "relu6", "hardtanh", "hardsigmoid", "threshold", "softshrink", "clamp", "clip"),
    *("clamp_min", "clamp_max", "dropout", "masked_fill", "floor", "ceil", "round", "frac"),
    *("remainder", "fmod"),
}
SMOOTH = {
    *("elu", "selu", "celu", "hardswish", "logsigmoid", "tanhshrink", "tan", "atan"),
    *("arctan", "asin", "arcsin", "acos", "arccos", "asinh", "arcsinh", "acosh", "atanh", "expm1"),
    *("log1p", "log2", "log10", "exp2", "erfc", "sinc", "logit", "pow", "__rpow__"),
}
# Those of `curves.py` that torch has under the same name.
_CURVES = (
    *("tanh", "sigmoid", "sin", "cos", "sinh", "cosh", "exp", "log", "reciprocal", "sqrt", "rsqrt"),
    *("abs", "sign", "softsign"),
)
# Up to this exponent a power is written as a product.
_HIGHEST_POWER = 8


def _aligned(x: Symbol, *others: Operand) -> Symbol:
    """x as it meets the others, which tell whether it has a row for each point."""
    shape, axis = common_layout([x, *others])
    if axis is None:
        return x
    return x.along(axis - len(shape) + x.ndim, shape[axis])


def _reciprocal(x: Operand, *others: Operand) -> Operand:
    return _aligned(x, *others).curve("reciprocal") if isinstance(x, Symbol) else 1 / x


def _quotient(a: Operand, b: Operand) -> Symbol:
    return polynomial([a, _reciprocal(b, a)])


def _power(x: Symbol, exponent: Operand) -> Symbol:
    if not isinstance(exponent, Symbol) and exponent in range(1, _HIGHEST_POWER + 1):
        return polynomial([x] * int(exponent))
    if exponent == 0.5:
        return x.curve("sqrt")
    if exponent == -0.5:
        return x.curve("rsqrt")
    if exponent == -1:
        return x.curve("reciprocal")
    if exponent == -2:
        return _power(x.curve("reciprocal"), 2)
    raise NoRule("its exponent")


def _where(mask: Symbol, a: Operand, b: Operand) -> Symbol:
    mask = _aligned(mask, a, b)
    return polynomial([mask.curve("is_nonzero"), a], [mask.curve("is_zero"), b])


def _lerp(a: Symbol, b: Symbol, weight: Operand) -> Symbol:
    if isinstance(weight, Symbol):
        return polynomial([_aligned(weight, a, b).curve("complement"), a], [weight, b])
    return polynomial([1 - weight, a], [weight, b])


def _extreme(sign: int, a: Symbol, b: Symbol | int) -> Symbol:
    """The maximum for sign 1, and the minimum for −1. At a tie each side counts for half."""
    if not isinstance(b, Symbol):
        raise NoRule("over a dimension")
    share = polynomial([sign, a], [-sign, b]).curve("heaviside", 0.5)
    return polynomial([share, a], [share.curve("complement"), b])


def _softplus(x: Symbol, beta: float = 1.0, threshold: float = 20.0) -> Symbol:
    return (x * beta).curve("softplus", threshold) * (1 / beta)


def _gelu(x: Symbol, approximate: str = "none") -> Symbol:
    if approximate == "none":
        return x * x.curve("ndtr")
    inner = polynomial([x], [0.044715, x, x, x]) * math.sqrt(2 / math.pi)
    return polynomial([0.5, x], [0.5, x, inner.curve("tanh")])


def _per_channel(x: Symbol, values: Symbol) -> Symbol:
    return values.reshape((values.width, *[1] * (x.ndim - 2)))


def _prelu(x: Symbol, weight: Symbol) -> Symbol:
    # At 0 autograd has the slope from the left and its gradient from the right. No formula does.
    positive = x.curve("heaviside", math.nan)
    return polynomial([positive, x], [positive.curve("complement"), _per_channel(x, weight), x])


def _affine(x: Symbol, weight: Symbol | None, bias: Symbol | None) -> Symbol:
    return polynomial([x, weight or 1], [bias or 0])


def rms_norm(
    default_eps: float | None,
    x: Symbol,
    normalized_shape: Sequence[int],
    weight: Symbol | None = None,
    eps: float | None = None,
) -> Symbol:
    """The one rule that depends on the dtype, through `default_eps`."""
    if eps is None:
        eps = default_eps
    if eps is None:
        raise NoRule("its default eps in half precision")
    square = (x * x).mean(range(-len(normalized_shape), 0), keepdim=True)
    return polynomial([x, (square + eps).curve("rsqrt"), weight or 1])


def _layer_norm(
    x: Symbol,
    normalized_shape: Sequence[int],
    weight: Symbol | None = None,
    bias: Symbol | None = None,
    eps: float = 1e-5,
) -> Symbol:
    centred = x - x.mean(range(-len(normalized_shape), 0), keepdim=True)
    return _affine(rms_norm(eps, centred, normalized_shape), weight, bias)


def _batch_norm(
    x: Symbol,
    mean: Symbol,
    variance: Symbol,
    *,
    weight: Symbol | None,
    bias: Symbol | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Symbol:
    if training:
        raise NoRule("in training mode")
    scale = (_per_channel(x, variance) + eps).curve("rsqrt")
    unit = (x - _per_channel(x, mean)) * scale
    return _affine(unit, weight and _per_channel(x, weight), bias and _per_channel(x, bias))


def _softmax(x: Symbol, dim: int, _stacklevel: int = 0, dtype: torch.dtype | None = None) -> Symbol:
    dim %= x.ndim
    sizes = [1 if d == x.axis else size for d, size in enumerate(x.shape)]
    groups = math.prod(sizes[:dim]), sizes[dim], math.prod(sizes[dim + 1 :])
    # The shift is differentiated too, so the largest entry has no slope that must cancel.
    largest = x.curve("peak", *groups).sum(dim, keepdim=True)
    powers = (x - largest).curve("exp")
    return _quotient(powers, powers.sum(dim, keepdim=True))


def _reduction(method: Callable[[Symbol, Dims, bool], Symbol]) -> Callable[..., Symbol]:
    """The rule for a sum or a mean, which also take NumPy's names for their arguments."""

    def rule(
        x: Symbol,
        dim: Dims = (),
        keepdim: bool = False,
        *,
        axis: Dims | None = None,
        keepdims: bool = False,
    ) -> Symbol:
        return method(x, dim if axis is None else axis, keepdim or keepdims)

    return rule


def _norm(
    x: Symbol,
    p: float | str | None = 2,
    dim: Dims | None = None,
    keepdim: bool = False,
    **rest: object,
) -> Symbol:
    order = rest.pop("ord", p)
    if order not in (2, None, "fro") or dim is None or any(v is not None for v in rest.values()):
        raise NoRule("its arguments")
    if order != "fro" and not isinstance(dim, int):
        raise NoRule("of a matrix")
    return (x * x).sum(dim, keepdim).curve("sqrt")


def _variance(
    x: Symbol,
    dim: Dims,
    unbiased: bool = True,
    keepdim: bool = False,
    *,
    correction: float | None = None,
) -> Symbol:
    if correction is None:
        correction = 1 if unbiased else 0
    centred = x - x.mean(dim, keepdim=True)
    total = (centred * centred).sum(dim, keepdim)
    freedom = x.width // total.width - correction
    if freedom <= 0:
        raise NoRule("of too few numbers")
    return total * (1 / freedom)


def _normalize(x: Symbol, p: float, dim: int, eps: float, out: None) -> Symbol:
    norm = _norm(x, p, dim, keepdim=True)
    is_long = (norm - eps).curve("is_nonnegative")
    return _quotient(x, polynomial([is_long, norm], [is_long.curve("complement"), eps]))


def _within_points(x: Symbol, dim: int, method: str, *args: int) -> list[Symbol]:
    """The results of a tensor's `method` that moves entries along `dim`, its last argument."""
    if dim % x.ndim == x.axis:
        raise NoRule(ALONG_POINTS)
    return rearranged(lambda probe: getattr(probe, method)(*args, dim), [x])


def _glu(x: Symbol, dim: int = -1) -> Symbol:
    first, second = _within_points(x, dim, "chunk", 2)
    return first * second.curve("sigmoid")


def _prod(x: Symbol, dim: int, keepdim: bool = False) -> Symbol:
    if keepdim:
        return polynomial(_within_points(x, dim, "split", 1))
    return polynomial(_within_points(x, dim, "unbind"))


FORMULAS: dict[str, Callable[..., Symbol]] = {
    **{name: partial(Symbol.curve, name=name) for name in _CURVES},
    "add": lambda a, b, *, alpha=1: polynomial([a], [alpha, b]),
    "sub": lambda a, b, *, alpha=1: polynomial([a], [-alpha, b]),
    "mul": lambda a, b: polynomial([a, b]),
    "div": _quotient,
    "__rsub__": lambda a, b: polynomial([b], [-1, a]),
    "__rdiv__": lambda a, b: _quotient(b, a),
    "neg": lambda x: x * -1,
    "square": lambda x: x * x,
    "pow": _power,
    "addcmul": lambda x, a, b, *, value=1: polynomial([x], [value, a, b]),
    "lerp": _lerp,
    "where": _where,
    "maximum": partial(_extreme, 1),
    "minimum": partial(_extreme, -1),
    "relu": lambda x, inplace=False: x.curve("relu"),
    "silu": lambda x, inplace=False: x * x.curve("sigmoid"),
    "mish": lambda x, inplace=False: x * x.curve("log1p_exp").curve("tanh"),
    "erf": lambda x: (x * math.sqrt(2)).curve("ndtr") * 2 - 1,
    "softplus": _softplus,
    "gelu": _gelu,
    "prelu": _prelu,
    "softmax": _softmax,
    "layer_norm": _layer_norm,
    "rms_norm": rms_norm,
    "batch_norm": _batch_norm,
    "sum": _reduction(Symbol.sum),
    "mean": _reduction(Symbol.mean),
    "norm": _norm,
    "hypot": lambda a, b: polynomial([a, a], [b, b]).curve("sqrt"),
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs).curve("sqrt"),
    "prod": _prod,
    "normalize": _normalize,
    "glu": _glu,
    "roll": lambda x, shifts, dims: _within_points(x, dims, "roll", shifts)[0],
    "linear": contractions.linear,
    "matmul": contractions.matmul,
    "addmm": lambda bias, a, b: contractions.matmul(a, b) + bias,
    "einsum": contractions.einsum,
}
_SYNONYMS = {
    "__add__": "add", "__radd__": "add", "__sub__": "sub", "subtract": "sub", "__mul__": "mul",
    "__rmul__": "mul", "multiply": "mul", "__truediv__": "div", "divide": "div",
    "true_divide": "div", "__rtruediv__": "__rdiv__", "__neg__": "neg", "negative": "neg",
    "__pow__": "pow", "max": "maximum", "min": "minimum", "vector_norm": "norm",
    "__matmul__": "matmul", "mm": "matmul", "bmm": "matmul", "expit": "sigmoid",
    "__mod__": "remainder",
}  # fmt: skip


class RuleName(NamedTuple):
    """The rule of one of torch's functions, and whether that writes to its first argument."""

    name: str
    writes: bool


def _names() -> dict[TorchFunction, RuleName]:
    found: dict[TorchFunction, RuleName] = {}
    words = {*FORMULAS, *_SYNONYMS, *MOVING, *RESHAPING, *EXPANDING, *PIECEWISE_LINEAR, *SMOOTH}
    for word in sorted(words):
        for space in (torch, Tensor, torch.nn.functional, torch.special, torch.linalg):
            for spelling in (word, word + "_"):
                function = getattr(space, spelling, None)
                if function is None:
                    continue
                if not callable(function):  # a mode sees an attribute as its getter
                    function = function.__get__
                writes = spelling != word or word == "__setitem__"
                found[function] = RuleName(_SYNONYMS.get(word, word), writes)
    # These take their arguments in another order than their namesakes.
    for function in (Tensor.where, torch.batch_norm, torch.layer_norm):
        del found[function]
    return found


# Each of torch's functions that has a rule.
NAMES = _names()
