"""Right derivatives of any order through torch's fused normalizations.

For LayerNorm, InstanceNorm and a training BatchNorm, torch holds the mean and the variance constant
from the third backward derivative on, and in any derivative of a forward one. It mostly says
nothing. The weights' gradient of u_xx is such a case.
"""

import inspect
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.runtime import internals
from psqp_dist.runtime.autograd_graph import nodes_behind
from psqp_dist.runtime.modes import Watcher

_MARK = "psqp_mended"
_NORMS = {functional.layer_norm, functional.instance_norm, functional.batch_norm}


def mend_norms(outputs: Iterable[Tensor]) -> None:
    """Have those behind `outputs` use plain operations in a backward pass that makes a graph."""
    with internals.unwatched():
        for node in nodes_behind(outputs):
            if "Norm" in node.name() and _MARK not in node.metadata:
                node.metadata[_MARK] = True
                if norm := internals.fused_norm(node):
                    node.register_hook(partial(_backward, norm))


class HigherOrderMode(Watcher):
    """Mends them for the code inside it. `needed` says whether that takes any derivatives."""

    needed = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is torch.autograd.grad:
            self.needed = True
            mend_norms(output for output in args[0] if isinstance(output, Tensor))
        elif func in _NORMS and internals.forward_mode_active():
            self.needed = True
            return _forward(func, inspect.signature(func).bind(*args, **(kwargs or {})))
        return func(*args, **(kwargs or {}))


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _forward(func: Any, call: inspect.BoundArguments) -> Tensor:
    fused: Tensor = func(*call.args, **call.kwargs)  # which checks, and keeps running statistics
    call.apply_defaults()
    given = call.arguments
    x, by_batch = _widened(given["input"]), bool(given.get("training"))
    if func is functional.layer_norm:
        shape = tuple(given["normalized_shape"])
        dims = tuple(range(-len(shape), 0))
    elif by_batch or given.get("use_input_stats"):
        shape, dims = (-1, *[1] * (x.ndim - 2)), (*[0] * by_batch, *range(2, x.ndim))
    else:
        return fused
    y = x - x.mean(dims, keepdim=True)
    y = y * (y.square().mean(dims, keepdim=True) + given["eps"]).rsqrt()
    y = y if given["weight"] is None else y * given["weight"].reshape(shape)
    return (y if given["bias"] is None else y + given["bias"].reshape(shape)).to(fused.dtype)


def _backward(
    norm: internals.FusedNorm, fused: Sequence[Tensor | None], seeds: Sequence[Tensor | None]
) -> tuple[Tensor | None, ...] | None:
    """The gradients of the input, the weight and the bias, in place of those that are `fused`."""
    if not torch.is_grad_enabled() or seeds[0] is None:
        return None
    x, seed = _widened(norm.x), _widened(seeds[0])
    mean = partial(torch.mean, dim=norm.dims, keepdim=True)
    centred = x - mean(x)
    variance = mean(centred.square())
    # Not every node keeps its ε, but each keeps 1/√(variance + ε).
    scale = (variance - variance.detach() + norm.scale.view_as(variance).to(x) ** -2).rsqrt()
    unit = centred * scale
    slope = seed if norm.weight is None else seed * norm.weight.reshape(norm.weight_shape)
    found = (
        lambda: scale * (slope - mean(slope) - unit * mean(slope * unit)),
        lambda: (seed * unit).sum_to_size(norm.weight_shape),
        lambda: seed.sum_to_size(norm.weight_shape),
    )
    return tuple(
        None if old is None else new().reshape(old.shape).to(old.dtype)
        for old, new in zip(fused, found, strict=True)
    )
