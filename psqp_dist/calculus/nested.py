"""Derivatives by nested backward passes, which serve any model."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from psqp_dist.calculus.passes import Order
from psqp_dist.runtime.autograd_graph import nodes_behind
from psqp_dist.runtime.higher_order import mend_fused

ByOrder = dict[Order, list[Tensor]]  # for each order, one tensor for each output


def by_autograd(x: Tensor, outputs: list[Tensor], orders: Sequence[Order]) -> ByOrder:
    """The derivatives of outputs that were computed from x, of these orders and of lower ones."""

    def pull(output: Tensor, seed: Tensor) -> Tensor:
        grad = None
        if output.requires_grad:
            (grad,) = torch.autograd.grad(output, x, seed, create_graph=True, allow_unused=True)
        return (torch.zeros_like(x) if grad is None else grad).as_subclass(Tensor)

    mend_fused(outputs)
    found: ByOrder = {(): outputs}
    for length in range(max(map(len, orders))):
        for order in _prefixes(orders, length):
            slopes = [_by_columns(x, output, partial(pull, output)) for output in found[order]]
            found |= _extended(order, slopes)
    return found


def by_transforms(
    function: Callable[[Tensor], list[Tensor]], x: Tensor, orders: Sequence[Order], length: int
) -> ByOrder:
    """The same up to `length` by `torch.func`, which alone works inside `vmap` and its kin."""
    if length == 0:
        outputs = function(x)
        if any("DifferentiableGraph" in node.name() for node in nodes_behind(outputs)):
            raise RuntimeError(
                "this TorchScript model has optimized itself, and would lose gradients under "
                "torch.func. Pass all the points as one batch, or use the unscripted model."
            )
        return {(): outputs}
    lower = _prefixes(orders, length - 1)

    def inner(x: Tensor) -> tuple[list[Tensor], ByOrder]:
        found = by_transforms(function, x, orders, length - 1)
        return [output for order in lower for output in found[order]], found

    outputs, pull_back, found = torch.func.vjp(inner, x, has_aux=True)  # type: ignore[misc]

    def pull(position: int, seed: Tensor) -> Tensor:
        seeds = [seed if i == position else torch.zeros_like(t) for i, t in enumerate(outputs)]
        return pull_back(seeds)[0]

    slopes = iter([_by_columns(x, output, partial(pull, i)) for i, output in enumerate(outputs)])
    for order in lower:
        found |= _extended(order, [next(slopes) for _ in found[order]])
    return found


def _prefixes(orders: Sequence[Order], length: int) -> list[Order]:
    """The orders of that length which must be differentiated further."""
    return sorted({order[:length] for order in orders if len(order) > length})


def _by_columns(x: Tensor, output: Tensor, pull: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """For each column of x, the derivative of `output`, given its backward pass."""
    width = output.shape[1:].numel()
    if width == 0:
        return [output.clone() for _ in range(x.shape[1])]
    units = torch.eye(width, dtype=output.dtype, device=output.device)
    grads = [pull(unit.view(output.shape[1:]).expand(output.shape)) for unit in units]
    whole = grads[0].unsqueeze(1) if width == 1 else torch.stack(grads, 1)
    return [column.reshape(output.shape) for column in whole.unbind(2)]


def _extended(order: Order, slopes: Sequence[list[Tensor]]) -> ByOrder:
    """The orders one longer than `order`, from each output's derivatives by every column."""
    by_column = zip(*slopes, strict=True)
    return {(*order, column): list(outputs) for column, outputs in enumerate(by_column)}
