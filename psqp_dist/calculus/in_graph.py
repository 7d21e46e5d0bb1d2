"""Derivatives that `torch.compile` can trace, by forward-mode transforms.

On a few points a pass costs what its Python costs, and the compiler takes that away.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from psqp_dist.runtime import sizes

Function = Callable[[Tensor], tuple[Tensor, ...]]
Orders = tuple[tuple[int, ...], ...]


def are_few(points: Tensor) -> bool:
    """Whether these are so few points that the compiler beats our own kernels."""
    is_plain = type(points) is Tensor and points.ndim == 2
    return is_plain and 0 < len(points) <= sizes.COMPILED_POINTS.on(points.device)


def by_jvp(net: nn.Module, points: Tensor, orders: Orders) -> tuple[Tensor, ...]:
    """The output and its derivatives. They are autograd's only for some models: see `agrees`."""
    found: dict[tuple[int, ...], Tensor] = {(): net(points)} if not orders else {}
    for order in sorted(orders, key=len, reverse=True):
        if order not in found:
            results = _with_prefixes(net, order)(points)
            for length, result in enumerate(results):
                found[order[:length]] = result
    return tuple([found[order] for order in ((), *orders)])


def _with_prefixes(net: nn.Module, order: tuple[int, ...]) -> Function:
    """The function that gives the output, and its derivative of each prefix of `order`."""
    if not order:
        return lambda x: (net(x),)
    lower = _with_prefixes(net, order[:-1])

    def function(x: Tensor) -> tuple[Tensor, ...]:
        columns = torch.arange(x.shape[1], device=x.device)
        direction = (columns == order[-1] % x.shape[1]).to(x.dtype).expand_as(x).contiguous()
        values, slopes = torch.func.jvp(lower, (x,), (direction,))[:2]
        return *values, slopes[-1]

    return function


def agrees(net: nn.Module, points: Tensor, orders: Orders, expected: Sequence[object]) -> bool:
    """Whether `by_jvp` gives those results, and their gradients by the weights.

    It does not where points are coupled, through torch's fused normalizations, or with dropout.
    """
    params = [param for param in net.parameters() if param.requires_grad]
    if not params or not all(type(result) is Tensor for result in expected):
        return False
    found = by_jvp(net, points, orders)
    tolerance = torch.finfo(points.dtype).eps ** 0.6
    for ours, theirs in zip(expected, found, strict=True):
        assert isinstance(ours, Tensor)
        seed = torch.linspace(1, 2, ours.numel()).to(ours).view_as(ours)
        both = [_with_gradient(result, params, seed) for result in (ours, theirs)]
        for first, second in zip(*both, strict=True):
            if not (first - second).norm() <= tolerance * first.norm():
                return False
    return True


def _with_gradient(result: Tensor, params: Sequence[Tensor], seed: Tensor) -> tuple[Tensor, Tensor]:
    grads = torch.autograd.grad(result, params, seed, retain_graph=True, materialize_grads=True)
    return result, torch.cat([grad.reshape(-1) for grad in grads])
