"""Derivatives that `torch.compile` can trace, by nested `torch.func.vjp`.

On a few points a pass costs what its Python costs, and the compiler takes that away.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.small_products import SmallLinearLayers

Function = Callable[[Tensor], tuple[Tensor, ...]]
Orders = tuple[tuple[int, ...], ...]

# The compiler must hand a module to a constant function. 2.7's cannot, and none between is tested.
_IS_TRACEABLE = torch.__version__ >= "2.13"
_MOST_OUTPUTS = 4  # of a point. The graph of an n-th derivative grows as their n-th power


def are_few(points: Tensor) -> bool:
    """Whether these are so few points that the compiler beats our own kernels."""
    is_plain = _IS_TRACEABLE and type(points) is Tensor and points.ndim == 2
    return is_plain and 0 < len(points) <= sizes.COMPILED_POINTS.on(points.device)


def by_vjp(net: nn.Module, points: Tensor, orders: Orders) -> tuple[Tensor, ...]:
    """The output and its derivatives. They are autograd's only for some models: see `agrees`."""
    found: dict[tuple[int, ...], Tensor] = {(): net(points)} if not orders else {}
    for order in sorted(orders, key=len, reverse=True):
        if order not in found:
            with SmallLinearLayers():
                found[()], *gradients = _with_gradients(net, order[:-1])(points)
            for other in orders:
                if other[:-1] == order[: len(other) - 1] and len(other) <= len(order):
                    found[other] = gradients[len(other) - 1][..., other[-1]].contiguous()
    return tuple([found[order] for order in ((), *orders)])


def _with_gradients(net: nn.Module, order: tuple[int, ...]) -> Function:
    """The function that gives the output, and the gradient of each derivative along `order`.

    Those are the output's own, and then that of each longer prefix. Columns lie on the last axis.
    """
    lower: Function = _with_gradients(net, order[:-1]) if order else lambda x: (net(x),)

    def last_and_all(x: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        results = lower(x)
        last = results[-1][..., order[-1]] if order else results[0]
        return last.reshape(len(x), -1), results

    def function(x: Tensor) -> tuple[Tensor, ...]:
        last, pull_back, *others = torch.func.vjp(last_and_all, x, has_aux=True)
        results = others[0]
        units = torch.eye(last.shape[1], dtype=last.dtype, device=last.device)
        slopes = [pull_back(unit.expand_as(last))[0] for unit in units]
        return *results, torch.stack(slopes, 1).view(*results[0].shape, -1)

    return function


def agrees(net: nn.Module, points: Tensor, orders: Orders, expected: Sequence[object]) -> bool:
    """Whether `by_vjp` gives those results, and their gradients by the weights.

    It does not through torch's fused normalizations, or with dropout. Nor is it tried on many
    outputs, each of which takes passes of its own.
    """
    params = [param for param in net.parameters() if param.requires_grad]
    results = [result for result in expected if type(result) is Tensor]
    if not params or len(results) < len(expected) or results[0][0].numel() > _MOST_OUTPUTS:
        return False
    seeds = [torch.linspace(1, 2, own.numel()).to(own).view_as(own) for own in results]
    with _ZeroTensors() as zero_tensors:
        pairs = zip(by_vjp(net, points, orders), seeds, strict=True)
        found = [_with_gradient(result, params, seed) for result, seed in pairs]
    tolerance = torch.finfo(points.dtype).eps ** 0.6
    for result, seed, theirs in zip(results, seeds, found, strict=True):
        for first, second in zip(_with_gradient(result, params, seed), theirs, strict=True):
            if not (first - second).norm() <= tolerance * first.norm():
                return False
    return not zero_tensors.are_made


class _ZeroTensors(internals.DispatchMode):
    """Notes tensors of zeros that have no memory, as from the second derivative of abs.

    Inductor would write to them. Forward mode makes them for every weight, and so cannot serve.
    """

    are_made = False

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        self.are_made |= "efficientzerotensor" in str(func)
        return func(*args, **(kwargs or {}))


def _with_gradient(result: Tensor, params: Sequence[Tensor], seed: Tensor) -> tuple[Tensor, Tensor]:
    grads = torch.autograd.grad(result, params, seed, retain_graph=True, materialize_grads=True)
    return result, torch.cat([grad.reshape(-1) for grad in grads])
