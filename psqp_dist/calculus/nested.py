"""Derivatives by nested backward passes, which serve any model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psqp_dist.calculus.passes import Order
from psqp_dist.runtime.autograd_graph import nodes_behind
from psqp_dist.runtime.higher_order import mend_norms

Found = dict[Order, list[Tensor]]  # for each order, one tensor for each output


def _lower(orders: Sequence[Order], length: int) -> list[Order]:
    return sorted({order[:length] for order in orders if len(order) > length})


def _by_columns(output: Tensor, pull: Callable[[Tensor], Tensor]) -> Sequence[Tensor]:
    """For each column of the points, the derivative of `output`, given its backward pass."""
    width = output.shape[1:].numel()
    units = torch.eye(width, dtype=output.dtype, device=output.device)
    grads = [pull(unit.view(output.shape[1:]).expand(output.shape)) for unit in units]
    whole = grads[0].unsqueeze(1) if width == 1 else torch.stack(grads, 1)
    return [column.reshape(output.shape) for column in whole.unbind(2)]


def by_autograd(x: Tensor, outputs: list[Tensor], orders: Sequence[Order]) -> Found:
    """From outputs that were computed from x."""

    def pull(output: Tensor, seed: Tensor) -> Tensor:
        grad = None
        if output.requires_grad:
            (grad,) = torch.autograd.grad(output, x, seed, create_graph=True, allow_unused=True)
        return (torch.zeros_like(x) if grad is None else grad).as_subclass(Tensor)

    mend_norms(outputs)
    found: Found = {(): outputs}
    for length in range(max(map(len, orders))):
        for order in _lower(orders, length):
            columns = [_by_columns(output, partial(pull, output)) for output in found[order]]
            found |= {(*order, i): [*each] for i, each in enumerate(zip(*columns, strict=True))}
    return found


def by_transforms(
    function: Callable[[Tensor], list[Tensor]], x: Tensor, orders: Sequence[Order], length: int
) -> Found:
    """The same up to `length` by `torch.func`, which alone works inside `vmap` and its kin."""
    if not length:
        outputs = function(x)
        if any("DifferentiableGraph" in node.name() for node in nodes_behind(outputs)):
            raise RuntimeError(
                "this TorchScript model has optimized itself, and would lose gradients under "
                "torch.func. Pass all the points as one batch, or use the unscripted model."
            )
        return {(): outputs}
    lower = _lower(orders, length - 1)

    def inner(x: Tensor) -> tuple[list[Tensor], Found]:
        found = by_transforms(function, x, orders, length - 1)
        return [output for order in lower for output in found[order]], found

    outputs, pull_back, found = torch.func.vjp(inner, x, has_aux=True)  # type: ignore[misc]

    def pull(position: int, seed: Tensor) -> Any:
        seeds = [seed if i == position else torch.zeros_like(t) for i, t in enumerate(outputs)]
        return pull_back(seeds)[0]

    columns = iter([_by_columns(t, partial(pull, i)) for i, t in enumerate(outputs)])
    for order in lower:
        own = [next(columns) for _ in found[order]]
        found |= {(*order, i): [*each] for i, each in enumerate(zip(*own, strict=True))}
    return found
