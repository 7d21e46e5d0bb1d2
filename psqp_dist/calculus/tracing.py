"""Finds out whether a model is an MLP, by running its own forward on a stand-in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as hooks

from psqp_dist.calculus import stages
from psqp_dist.calculus.stages import Affine, Smooth, Stage, Tanh
from psqp_dist.calculus.tape import Taped


class Linear(NamedTuple):
    weight: Tensor
    bias: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight, self.bias)


Chain = tuple[Linear | Stage, ...]

_TANH = Tanh()
_ACTIVATIONS: dict[Any, Stage] = {
    torch.tanh: _TANH,
    torch.sin: Smooth(stages.sine),
    torch.sigmoid: Smooth(stages.sigmoid),
    functional.silu: Smooth(stages.silu),
    functional.gelu: Smooth(stages.gelu),
}
_PLAIN_OPTIONS: tuple[Any, ...] = ({}, {"inplace": False}, {"approximate": "none"})
_STOCK = {kind: kind.forward for kind in (nn.Sequential, nn.Linear, nn.Tanh)}
_STOCK_FUNCTIONS = torch._C._nn.linear, torch._C._VariableFunctions.tanh, nn.Module.__call__


class Observer:
    """The base of a global pre-hook that has no business with torch's own stateless layers."""


class _NotAnMLP(Exception):
    pass


class _StandIn:
    """Takes the place of the input and notes what is done to it. Anything unknown raises."""

    __slots__ = ("_chain", "_dtype")

    def __init__(self, chain: Chain, dtype: torch.dtype) -> None:
        self._chain, self._dtype = chain, dtype

    def _then(self, stage: Linear | Stage) -> "_StandIn":
        return _StandIn((*self._chain, stage), self._dtype)

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        x = args[0]
        if type(x) is not cls:
            return NotImplemented  # lets `tensor * x` reach __rmul__
        if func is functional.linear and not kwargs:
            return x._linear(*args[1:])
        if func in _ACTIVATIONS and len(args) == 1 and (kwargs or {}) in _PLAIN_OPTIONS:
            return x._activate(_ACTIVATIONS[func])
        if func is functional.softplus and not kwargs:
            beta, threshold = args[1:] + (1.0, 20.0)[len(args) - 1 :]
            return x._activate(Smooth(stages.softplus, (beta, threshold)))
        if func is functional.dropout and not kwargs["training"]:
            return x
        raise _NotAnMLP

    def _linear(self, weight: Tensor, bias: Tensor | None = None) -> "_StandIn":
        if weight.dtype is self._dtype and weight.ndim == 2 and (bias is None or bias.ndim == 1):
            return self._then(Linear(weight, bias))
        raise _NotAnMLP

    def _activate(self, stage: Stage) -> "_StandIn":
        # Stages overwrite their input, which an activation before them has saved.
        return (self if _ends_fresh(self._chain) else self._then(Affine()))._then(stage)

    def _constant(self, value: Any) -> Tensor | float:
        if isinstance(value, int | float):
            return value
        fixed = type(value) is Tensor and not value.requires_grad and value.dtype is self._dtype
        if fixed and (value.ndim <= 1 or value.shape[:-1] == (1,)):
            return value
        raise _NotAnMLP

    def _affine(self, scale: Tensor | float, shift: Tensor | float) -> "_StandIn":
        if self._chain and isinstance(last := self._chain[-1], Affine):
            merged = Affine(last.scale * scale, last.shift * scale + shift)
            return _StandIn((*self._chain[:-1], merged), self._dtype)
        return self._then(Affine(scale, shift))

    def __add__(self, other: Any) -> "_StandIn":
        return self._affine(1.0, self._constant(other))

    def __sub__(self, other: Any) -> "_StandIn":
        return self._affine(1.0, -self._constant(other))

    def __rsub__(self, other: Any) -> "_StandIn":
        return self._affine(-1.0, self._constant(other))

    def __mul__(self, other: Any) -> "_StandIn":
        return self._affine(self._constant(other), 0.0)

    def __truediv__(self, other: Any) -> "_StandIn":
        return self._affine(1 / self._constant(other), 0.0)

    __radd__, __rmul__ = __add__, __mul__

    def tanh(self) -> "_StandIn":
        return self._activate(_TANH)

    def __bool__(self) -> bool:
        raise _NotAnMLP

    def __eq__(self, other: object) -> bool:
        raise _NotAnMLP


def _ends_fresh(chain: Chain) -> bool:
    return bool(chain) and isinstance(chain[-1], Linear | Affine)


def _call(module: Any, x: Any) -> Any:
    """`module(x)`. Torch's own layers, with nothing added to them, are quicker to read."""
    kind = type(module)
    if kind not in _STOCK or kind.forward is not _STOCK[kind] or type(x) is not _StandIn:
        return module(x)
    own = vars(module)
    if own["_forward_hooks"] or own["_forward_pre_hooks"]:
        return module(x)
    if "forward" in own and type(own["forward"]) is not Taped:
        return module(x)
    if kind is nn.Linear:
        params = own["_parameters"]
        plain = "weight" in params and "bias" in params and not ("weight" in own or "bias" in own)
        return x._linear(params["weight"], params["bias"]) if plain else module(x)
    if kind is nn.Tanh:
        return x.tanh()
    for child in own["_modules"].values():
        x = _call(child, x)
    return x


def _is_watched() -> bool:
    """Whether a global hook, a mode or a patch could change what torch's own layers do."""
    return bool(
        hooks._global_forward_hooks
        or not all(isinstance(hook, Observer) for hook in hooks._global_forward_pre_hooks.values())
        or torch._C._is_torch_function_mode_enabled()
        or (functional.linear, torch.tanh, nn.Module.__call__) != _STOCK_FUNCTIONS
    )


def trace(net: Callable[..., Any], dtype: torch.dtype) -> tuple[Affine | None, Chain] | None:
    """The model's input scaling, and its stages from the first linear layer on. None if no MLP."""
    try:
        x = _StandIn((), dtype)
        output = net(x) if _is_watched() else _call(net, x)
    except Exception:  # a real fault in the model will show again when it gets real points
        return None
    if type(output) is not _StandIn or not output._chain:
        return None
    chain = output._chain if _ends_fresh(output._chain) else (*output._chain, Affine())
    scaling = chain[0] if isinstance(chain[0], Affine) else None
    chain = chain[1:] if scaling else chain
    return (scaling, chain) if chain and isinstance(chain[0], Linear) else None
