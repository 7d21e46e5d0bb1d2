"""What torch's operations do, as formulas. The derivatives of any order follow from those.

A rule takes the operation's arguments, with a Symbol for each tensor. If it does not accept them,
or its result has another shape than the real one, autograd takes over.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psqp_dist.calculus.curves import SLOPES
from psqp_dist.calculus.symbols import NoRule, Symbol, polynomial, rearranged

# These only move entries, or change the shape.
MOVING = {
    *("__getitem__", "__setitem__", "cat", "concat", "concatenate", "stack", "hstack"),
    *("column_stack", "split", "split_with_sizes", "tensor_split", "chunk", "unbind", "narrow"),
    *("select", "index_select", "permute", "transpose", "swapaxes", "movedim", "t", "T", "mT"),
    *("flip", "repeat", "tile", "repeat_interleave"),
}
RESHAPING = {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("clone", "contiguous", "positive"),
}
EXPANDING = {"expand", "expand_as", "broadcast_to"}
# Elementwise functions of one tensor whose slopes autograd finds; the first are piecewise linear.
STRAIGHT = {
    *("leaky_relu", "relu6", "hardtanh", "hardsigmoid", "threshold", "softshrink", "clamp", "clip"),
    *("clamp_min", "clamp_max", "dropout", "masked_fill", "floor", "ceil", "round", "frac"),
    *("remainder", "fmod", "__mod__"),
}
SMOOTH = {
    *("elu", "selu", "celu", "hardswish", "logsigmoid", "log_sigmoid", "tan", "atan", "arctan"),
    *("asin", "arcsin", "acos", "arccos", "asinh", "arcsinh", "acosh", "atanh", "expm1", "log1p"),
    *("log2", "log10", "exp2", "erfc", "sinc", "logit", "pow", "__pow__", "__rpow__"),
}


def _inverse(x: Any) -> Any:
    return x.curve("reciprocal") if isinstance(x, Symbol) else 1 / x


def _power(x: Symbol, exponent: Any) -> Symbol:
    if isinstance(exponent, int | float) and exponent in range(1, 9):
        return polynomial([x] * int(exponent))
    if exponent in (0.5, -0.5):
        return x.curve("sqrt" if exponent > 0 else "rsqrt")
    if exponent in (-1, -2):
        return _power(_inverse(x), -exponent)
    raise NoRule("its exponent")


def _softplus(x: Symbol, beta: float = 1.0, threshold: float = 20.0) -> Symbol:
    return (x * beta).curve("softplus", threshold) * (1 / beta)


def _gelu(x: Symbol, approximate: str = "none") -> Symbol:
    if approximate == "none":
        return x * x.curve("ndtr")
    inner = polynomial([x], [0.044715, x, x, x]) * math.sqrt(2 / math.pi)
    return polynomial([0.5, x], [0.5, x, inner.curve("tanh")])


def _extreme(sign: int, a: Symbol, b: Symbol) -> Symbol:
    if not isinstance(b, Symbol):
        raise NoRule("over a dimension")
    return polynomial([0.5, a], [0.5, b], [0.5 * sign, (a - b).curve("abs")])


def _per_channel(x: Symbol, values: Symbol) -> Symbol:
    return values.reshape((values.width, *[1] * (x.ndim - 2)))


def _prelu(x: Symbol, weight: Symbol) -> Symbol:
    weight = _per_channel(x, weight)
    return polynomial([weight, x], [1 - weight, x.curve("relu")])


def _affine(x: Symbol, weight: Symbol | None, bias: Symbol | None) -> Symbol:
    return polynomial([x, weight or 1], [bias or 0])


def _rms_norm(x: Symbol, normalized_shape: Any, weight: Any = None, eps: Any = None) -> Symbol:
    eps = torch.finfo(x.graph.dtype).eps if eps is None else eps
    square = (x * x).mean(range(-len(normalized_shape), 0), True)
    return polynomial([x, (square + eps).curve("rsqrt"), weight or 1])


def _layer_norm(
    x: Symbol, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Symbol:
    centred = x - x.mean(range(-len(normalized_shape), 0), True)
    return _affine(_rms_norm(centred, normalized_shape, None, eps), weight, bias)


def _batch_norm(x: Symbol, mean: Symbol, var: Symbol, **options: Any) -> Symbol:
    if options["training"]:
        raise NoRule("in training mode it mixes the points")
    weight, bias = (options[name] and _per_channel(x, options[name]) for name in ("weight", "bias"))
    scale = (_per_channel(x, var) + options["eps"]).curve("rsqrt")
    return _affine((x - _per_channel(x, mean)) * scale, weight, bias)


def _softmax(x: Symbol, dim: int, _stacklevel: int = 0, dtype: None = None) -> Symbol:
    dim %= x.ndim
    sides = [d for d in range(x.ndim) if d < dim], [dim], [d for d in range(x.ndim) if d > dim]
    groups = [math.prod(x.shape[d] for d in side if d != x.axis) for side in sides]
    shifted = (x - x.curve("largest", *groups)).curve("exp")
    return shifted * _inverse(shifted.sum(dim, True))


def _linear(input: Symbol, weight: Symbol, bias: Symbol | None = None) -> Symbol:
    return input.times(weight, (1, 0)[2 - weight.ndim :]) + (bias or 0)


def _matmul(a: Symbol, b: Symbol) -> Symbol:
    if b.outside and b.ndim <= 2:
        return a.times(b, (0, 1)[: b.ndim])
    if min(a.ndim, b.ndim) < 2:
        raise NoRule("of a vector")
    return _einsum("...ij,...jk->...ik", a, b)


def _einsum(equation: str, *operands: Any) -> Symbol:
    a, b = operands[0] if len(operands) == 1 else operands
    sources, out = equation.replace(" ", "").split("->")
    words = sources.split(",")
    spare = [x.ndim + 3 - len(word) for x, word in zip((a, b), words, strict=True)]
    left, right = (w.replace("...", "76543210"[8 - n :]) for w, n in zip(words, spare, strict=True))
    out = out.replace("...", "".join(sorted(set(left + right) & set("76543210"), reverse=True)))
    if a.outside:
        a, b, left, right = b, a, right, left
    summed = [letter for letter in left if letter not in out]

    def ordered(x: Symbol, own: str, wanted: list[str] | str) -> Symbol:
        """x with the dimensions `wanted`, of size 1 where it has none."""
        order = [own.index(letter) for letter in wanted if letter in own]
        shape = tuple(x.shape[own.index(letter)] if letter in own else 1 for letter in wanted)
        if x.axis is None:
            raise NoRule("with a batch of weights")
        axis = list(wanted).index(own[x.axis])
        return Symbol(x.graph, rearranged(lambda t: t.permute(order), [x])[0].node, shape, axis)

    if b.outside and set(left) & set(right) == set(summed):
        kept, new = ([k for k in word if k not in summed] for word in (left, right))
        order = tuple(map(right.index, summed + new))
        result = ordered(a, left, kept + summed).times(b, order, len(summed))
        return ordered(result, "".join(kept + new), out)
    if b.outside and a.axis is not None and left[a.axis] in right:  # a constant for each point
        axis = right.index(left[a.axis])
        b = Symbol(b.graph, b.along(axis, a.shape[a.axis]).node, b.shape, axis)
    letters = [*out, *dict.fromkeys(letter for letter in left + right if letter not in out)]
    product = ordered(a, left, letters) * ordered(b, right, letters)
    return product.sum(range(len(out), len(letters))) if len(letters) > len(out) else product


def _reduction(method: Callable[..., Symbol]) -> Callable[..., Symbol]:
    def rule(x: Symbol, dim: Any = (), keepdim: bool = False, **numpy: Any) -> Symbol:
        if set(numpy) - {"axis", "keepdims"}:
            raise NoRule("its arguments")
        return method(x, numpy.get("axis", dim), numpy.get("keepdims", keepdim))

    return rule


def _norm(x: Symbol, p: Any = 2, dim: Any = None, keepdim: bool = False, **rest: Any) -> Symbol:
    order = rest.pop("ord", p)
    if order not in (2, None, "fro") or any(rest.values()) or dim is None:
        raise NoRule("its arguments")
    if order != "fro" and not isinstance(dim, int):
        raise NoRule("of a matrix")
    return (x * x).sum(dim, keepdim).curve("sqrt")


def _variance(
    x: Symbol, dim: Any, unbiased: bool = True, keepdim: bool = False, **rest: Any
) -> Symbol:
    centred = x - x.mean(dim, True)
    total = (centred * centred).sum(dim, keepdim)
    return total * (1 / (x.width // total.width - rest.get("correction", unbiased)))


def _normalize(x: Symbol, p: float, dim: int, eps: float, out: None) -> Symbol:
    norm = _norm(x, p, dim, True)
    return x * _inverse((norm - eps).curve("relu") + eps)


def _along(x: Symbol, dim: int, method: str, *args: int) -> list[Symbol]:
    if dim % x.ndim == x.axis:
        raise NoRule("it mixes the points")
    return rearranged(lambda t: getattr(t, method)(*args, dim), [x])


def _glu(x: Symbol, dim: int = -1) -> Symbol:
    first, second = _along(x, dim, "chunk", 2)
    return first * second.curve("sigmoid")


def _product(x: Symbol, dim: int, keepdim: bool = False) -> Symbol:
    return polynomial(_along(x, dim, "split", 1) if keepdim else _along(x, dim, "unbind"))


FORMULAS: dict[str, Callable[..., Symbol]] = {
    **{name: partial(Symbol.curve, name=name) for name in SLOPES if hasattr(Tensor, name)},
    "add": lambda a, b, *, alpha=1: polynomial([a], [alpha, b]),
    "sub": lambda a, b, *, alpha=1: polynomial([a], [-alpha, b]),
    "mul": lambda a, b: polynomial([a, b]),
    "div": lambda a, b: polynomial([a, _inverse(b)]),
    "__rsub__": lambda a, b: b - a,
    "__rdiv__": lambda a, b: polynomial([b, _inverse(a)]),
    "neg": lambda x: x * -1,
    "square": lambda x: x * x,
    "pow": _power,
    "addcmul": lambda x, a, b, *, value=1: polynomial([x], [value, a, b]),
    "lerp": lambda a, b, weight: polynomial([a], [weight, b - a]),
    "where": lambda mask, a, b: polynomial([mask, a], [b], [-1, mask, b]),
    "maximum": partial(_extreme, 1),
    "minimum": partial(_extreme, -1),
    "relu": lambda x, inplace=False: x.curve("relu"),
    "silu": lambda x, inplace=False: x * x.curve("sigmoid"),
    "mish": lambda x, inplace=False: x * _softplus(x, 1, math.inf).curve("tanh"),
    "erf": lambda x: 2 * (x * math.sqrt(2)).curve("ndtr") - 1,
    "softplus": _softplus,
    "softsign": lambda x: x * _inverse(1 + x.curve("abs")),
    "tanhshrink": lambda x: x - x.curve("tanh"),
    "gelu": _gelu,
    "prelu": _prelu,
    "softmax": _softmax,
    "layer_norm": _layer_norm,
    "rms_norm": _rms_norm,
    "batch_norm": _batch_norm,
    "sum": _reduction(Symbol.sum),
    "mean": _reduction(Symbol.mean),
    "norm": _norm,
    "hypot": lambda a, b: polynomial([a, a], [b, b]).curve("sqrt"),
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs).curve("sqrt"),
    "prod": _product,
    "normalize": _normalize,
    "glu": _glu,
    "roll": lambda x, shifts, dims: _along(x, dims, "roll", shifts)[0],
    "linear": _linear,
    "matmul": _matmul,
    "addmm": lambda bias, a, b: _matmul(a, b) + bias,
    "einsum": _einsum,
}
del FORMULAS["positive"]  # torch's is the identity
_SYNONYMS = {
    "__add__": "add", "__radd__": "add", "__sub__": "sub", "subtract": "sub", "__mul__": "mul",
    "__rmul__": "mul", "multiply": "mul", "__truediv__": "div", "divide": "div",
    "true_divide": "div", "__rtruediv__": "__rdiv__", "__neg__": "neg", "negative": "neg",
    "__pow__": "pow", "max": "maximum", "min": "minimum", "vector_norm": "norm",
    "__matmul__": "matmul", "mm": "matmul", "bmm": "matmul", "expit": "sigmoid",
}  # fmt: skip


def _names() -> dict[Any, tuple[str, bool]]:
    """Each of torch's functions that has a rule, with the rule's name and whether it writes."""
    found: dict[Any, tuple[str, bool]] = {}
    for word in {*FORMULAS, *_SYNONYMS, *MOVING, *RESHAPING, *EXPANDING, *STRAIGHT, *SMOOTH}:
        for space in (torch, Tensor, torch.nn.functional, torch.special, torch.linalg):
            for suffix in ("", "_"):
                if function := getattr(space, word + suffix, None):
                    key = function if callable(function) else function.__get__
                    found[key] = _SYNONYMS.get(word, word), bool(suffix) or word == "__setitem__"
    # These take their arguments in another order than their namesakes.
    for function in (Tensor.where, torch.batch_norm, torch.layer_norm):
        del found[function]
    return found


NAMES = _names()
