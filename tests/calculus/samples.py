"""For each rule, some calls that use it. h is (N, 3), and w is a trained row of three."""

import torch
from torch.nn import functional as F


def other(h):
    """The next column for each, so that equal columns give ties."""
    return h[:, [1, 2, 0]]


def matrix(w):
    return torch.stack([w, w.cos(), -w.flip(0)])


def written(h, w):
    out = h * w
    out[:, 1] = h[:, 0].sin()
    return out


def cube(h):
    return torch.stack([h, other(h)], 1)


def batch_norm(h, w):
    mean, variance = h.new_tensor([0.0, 1.0, -1.0]), h.new_tensor([1.0, 0.5, 2.0])
    return F.batch_norm(h, mean, variance, w, w.cos())


def of_h(function, *args, **kwargs):
    return lambda h, w: function(h, *args, **kwargs)


def after(inner, name):
    return lambda h, w: getattr(torch, name)(inner(h))


def joined(name):
    return lambda h, w: getattr(torch, name)([h, h * w], 1)


def of_pairs(function):
    """With another column, with a weight, and with a constant for each point."""
    return [
        lambda h, w: function(h, other(h)),
        lambda h, w: function(w, h),
        lambda h, w: function(h, other(h).detach()),
    ]


ON_THE_LINE = [
    *("tanh", "sigmoid", "sin", "cos", "sinh", "cosh", "exp", "reciprocal", "abs", "sign", "neg"),
    *("square", "relu", "erf", "erfc", "tan", "atan", "arctan", "asinh", "arcsinh", "expm1"),
    *("exp2", "sinc", "floor", "ceil", "round", "frac", "clone", "positive"),
]
ON_THE_HALF_LINE = ["log", "sqrt", "rsqrt", "log1p", "log2", "log10"]
ON_AN_INTERVAL = ["asin", "arcsin", "acos", "arccos", "atanh"]
ACTIVATIONS = [
    *("silu", "mish", "leaky_relu", "relu6", "hardtanh", "hardsigmoid", "softshrink", "elu"),
    *("selu", "celu", "hardswish", "logsigmoid", "softsign", "tanhshrink"),
]
JOINS = ["cat", "concat", "concatenate"]

SAMPLES = {
    **{name: [of_h(getattr(torch, name))] for name in ON_THE_LINE},
    **{name: [after(torch.abs, name)] for name in ON_THE_HALF_LINE},
    **{name: [after(lambda h: h / 4, name)] for name in ON_AN_INTERVAL},
    **{name: [of_h(getattr(F, name))] for name in ACTIVATIONS},
    **{name: [joined(name)] for name in JOINS},
    "acosh": [lambda h, w: (1 + h.abs()).acosh()],
    "logit": [lambda h, w: (h.abs() / 4).logit()],
    "softplus": [of_h(F.softplus), of_h(F.softplus, 2, 2)],
    "gelu": [of_h(F.gelu), of_h(F.gelu, approximate="tanh")],
    "prelu": [F.prelu, lambda h, w: F.prelu(h, 1e-12 * w[:1])],
    "threshold": [of_h(F.threshold, 1.0, 5.0)],
    "dropout": [of_h(F.dropout, 0.3)],
    "clamp": [of_h(torch.clamp, -1, 1), lambda h, w: h.clamp(min=other(h).detach())],
    "clip": [of_h(torch.clip, max=1)],
    "clamp_min": [of_h(torch.clamp_min, 0)],
    "clamp_max": [of_h(torch.clamp_max, 0)],
    "masked_fill": [lambda h, w: h.exp().masked_fill(h > 0, 2.0)],
    "remainder": [of_h(torch.remainder, 0.75), lambda h, w: h % 1],
    "fmod": [of_h(torch.fmod, 0.75)],
    "add": [*of_pairs(torch.add), lambda h, w: torch.add(h, h * h, alpha=-3)],
    "sub": [*of_pairs(torch.sub), lambda h, w: (h - h) + h.sin()],
    "mul": [*of_pairs(torch.mul), lambda h, w: 0 * h.exp() + h],
    "div": [*of_pairs(torch.div), lambda h, w: h / (1 + h * h)],
    "__rsub__": [lambda h, w: 1 - h * h],
    "__rdiv__": [lambda h, w: 3 / h],
    "pow": [of_h(torch.pow, n) for n in (0, 3, 8, 11, -1, -2, -3)]
    + [lambda h, w, n=n: h.abs() ** n for n in (0.5, -0.5, 1.5)],
    "__rpow__": [lambda h, w: 2**h],
    "addcmul": [lambda h, w: torch.addcmul(h, other(h), w, value=-2)],
    "lerp": [
        lambda h, w: torch.lerp(h, other(h).sin(), w),
        lambda h, w: torch.lerp(1e12 * h, h.sin(), 1.0),
        lambda h, w: torch.lerp(1e12 * h, h.sin(), torch.ones_like(h)),
        lambda h, w: torch.lerp(h, w, other(h)),
    ],
    "where": [
        lambda h, w: torch.where(h < 1, h, w / h),
        lambda h, w: torch.where(h > 0, h.sin(), (h * h) * (h * h)),
        lambda h, w: torch.where(h > 0, 1e-12 * h * h, h),
        lambda h, w: torch.where(w > 0, 2.0, h.exp()),
    ],
    "maximum": [*of_pairs(torch.maximum), lambda h, w: torch.max(h, -1e12 * h * h)],
    "minimum": [*of_pairs(torch.minimum), lambda h, w: torch.min(h.abs(), 1 / h.abs())],
    "hypot": of_pairs(torch.hypot),
    "softmax": [
        of_h(torch.softmax, 1),
        lambda h, w: F.softmax(cube(h), 1),
        lambda h, w: torch.where(h >= h[:, :1], h, -torch.inf).softmax(-1),
    ],
    "layer_norm": [lambda h, w: F.layer_norm(h, (3,), w, w.cos(), 0.1)],
    "rms_norm": [lambda h, w: F.rms_norm(h, (3,), w, 0.1), of_h(F.rms_norm, (3,))],
    "batch_norm": [batch_norm],
    "normalize": [of_h(F.normalize), of_h(F.normalize, eps=1.0)],
    "sum": [lambda h, w: (h * h).sum(1), lambda h, w: cube(h).sum(axis=(1, 2), keepdims=True)],
    "mean": [lambda h, w: cube(h * w).mean(-1)],
    "norm": [of_h(torch.norm, dim=1), of_h(torch.linalg.vector_norm, dim=-1)],
    "var": [of_h(torch.var, 1), of_h(torch.var, 1, correction=0)],
    "std": [of_h(torch.std, 1), lambda h, w: (0.1 * h).std(1, False, True)],
    # Autograd divides the product by each factor, and is itself wrong once that has underflowed.
    "prod": [lambda h, w: (3 + h).prod(1), lambda h, w: torch.cat([3 - h, 3 + h], 1).prod(1, True)],
    "glu": [lambda h, w: F.glu(cube(h), 1)],
    "roll": [lambda h, w: h.roll(1, 1) * h],
    "linear": [lambda h, w: F.linear(h, matrix(w), w), F.linear],
    "matmul": [lambda h, w: h @ matrix(w), lambda h, w: cube(h) @ cube(h).mT],
    "addmm": [lambda h, w: torch.addmm(w, h, matrix(w))],
    "einsum": [
        lambda h, w: torch.einsum("ij,bj->bi", matrix(w), h),
        lambda h, w: torch.einsum("...i,...j->...ij", [h, h.sin()]),
    ],
    "__getitem__": [lambda h, w: h[:, [True, False, True]], lambda h, w: h[..., None, 1:]],
    "__setitem__": [written],
    "stack": [lambda h, w: cube(h)],
    "hstack": [lambda h, w: torch.hstack([h, h.sin()])],
    "column_stack": [lambda h, w: torch.column_stack([h[:, 0], h])],
    "split": [lambda h, w: h.split(2, 1)[1]],
    "split_with_sizes": [lambda h, w: h.split_with_sizes([1, 2], 1)[1]],
    "tensor_split": [lambda h, w: h.tensor_split(2, 1)[0]],
    "chunk": [lambda h, w: h.chunk(3, 1)[2]],
    "unbind": [lambda h, w: torch.mul(*h.unbind(1)[1:])],
    "narrow": [of_h(torch.narrow, 1, 1, 2)],
    "select": [of_h(torch.select, 1, -1)],
    "index_select": [of_h(torch.index_select, 1, torch.tensor([2, 2, 0]))],
    "permute": [lambda h, w: cube(h).permute(0, 2, 1)],
    "transpose": [lambda h, w: cube(h).transpose(1, 2)],
    "swapaxes": [lambda h, w: cube(h).swapaxes(1, 2)],
    "movedim": [lambda h, w: cube(h).movedim(2, 1)],
    "t": [lambda h, w: h.t()[1]],
    "T": [lambda h, w: h.T[2]],
    "mT": [lambda h, w: cube(h).mT],
    "flip": [lambda h, w: h.flip(1)],
    "repeat": [lambda h, w: h.repeat(1, 2)],
    "tile": [lambda h, w: h.tile(2)],
    "repeat_interleave": [lambda h, w: h.repeat_interleave(2, 1)],
    "view": [lambda h, w: h.view(len(h), 1, 3)],
    "view_as": [lambda h, w: h[:, None].view_as(h)],
    "reshape": [lambda h, w: cube(h).reshape(len(h), 3, 2)],
    "reshape_as": [lambda h, w: cube(h).reshape_as(cube(h).mT)],
    "flatten": [lambda h, w: cube(h).flatten(1)],
    "unflatten": [lambda h, w: h.unflatten(1, (3, 1))],
    "squeeze": [lambda h, w: h[:, :1].squeeze(1)],
    "unsqueeze": [lambda h, w: h.unsqueeze(1)],
    "contiguous": [lambda h, w: cube(h).mT.contiguous()],
    "expand": [lambda h, w: h[:, :1].expand(-1, 3)],
    "expand_as": [lambda h, w: h[:, :1].expand_as(h)],
    "broadcast_to": [lambda h, w: h[:, None].broadcast_to(len(h), 2, 3)],
}
