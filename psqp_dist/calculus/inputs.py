"""The public helper for derivatives by the inputs."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.calculus.jets import gradients, push
from psqp_dist.calculus.passes import Pass
from psqp_dist.calculus.streams import Order, Streams, streams_for
from psqp_dist.calculus.tape import active_tape
from psqp_dist.calculus.tracing import Linear, trace

_CHUNK_BYTES = {"cpu": 2**21, "cuda": 2**28}  # of one layer's jet
_LEAST_ROWS = 256
_KEPT_CHUNKS = {"cpu": 16, "cuda": 4}  # later chunks are computed again in the backward pass


def derivatives(
    net: Callable[[Tensor], Tensor], points: Tensor, orders: Sequence[int | Sequence[int]]
) -> tuple[Tensor, ...]:
    """`net(points)`, followed by its derivatives by the input columns.

    For points (x, t)::

        u, u_x, u_t, u_xx = derivatives(net, points, [0, 1, (0, 0)])

    An MLP with tanh, sin, sigmoid, SiLU, GELU or softplus takes one forward pass for all
    derivatives up to the second. Other models, higher orders and autocast take nested
    `autograd.grad`. Either way the results can be differentiated further.

    Args:
        net: A model whose output row i depends on point i alone.
        points: Shape (N, inputs).
        orders: For each derivative, a column, or a tuple of the columns to differentiate by.
            With none, this is `net(points)` by quicker kernels.

    Returns:
        1 + len(orders) tensors, each shaped like `net(points)`.
    """
    if not isinstance(points, Tensor) or points.ndim != 2 or not points.is_floating_point():
        got = (
            f"{points.dtype} {tuple(points.shape)}" if isinstance(points, Tensor) else type(points)
        )
        raise ValueError(f"points must be a floating-point tensor (N, inputs); got {got}")
    hashable = tuple(tuple(order) if isinstance(order, list) else order for order in orders)
    wanted = _normalize(hashable, points.shape[1])
    net = getattr(net, "__dict__", {}).get("_modules", {}).get("_orig_mod", net)  # torch.compile
    return _by_jets(net, points, wanted) or _by_autograd(net, points, wanted)


@lru_cache(maxsize=256)
def _normalize(orders: tuple[Any, ...], inputs: int) -> tuple[Order, ...]:
    wanted = [order if isinstance(order, tuple) else (order,) for order in orders]
    for order in wanted:
        if not order or not all(isinstance(i, int) and -inputs <= i < inputs for i in order):
            raise ValueError(f"{order} does not name columns of points with {inputs} columns")
    return tuple(tuple(sorted(i % inputs for i in order)) for order in wanted)


@lru_cache(maxsize=256)
def _plan_streams(
    orders: tuple[Order, ...], inputs: int, dtype: torch.dtype, device: torch.device
) -> tuple[Streams, tuple[int, ...], Tensor] | None:
    """The streams that `orders` need, where each result lies, and the input's derivatives."""
    if max(map(len, orders), default=0) > 2:
        return None
    streams = streams_for(orders)
    with torch.inference_mode(False):
        seeds = torch.zeros(len(streams.orders) - 1, inputs, dtype=dtype, device=device)
        seeds[range(len(streams.columns)), streams.columns] = 1
    return streams, (0, *map(streams.orders.index, orders)), seeds


def _by_jets(
    net: Callable[[Tensor], Tensor], points: Tensor, orders: tuple[Order, ...]
) -> tuple[Tensor, ...] | None:
    device, dtype, (count, inputs) = points.device, points.dtype, points.shape
    if (
        torch._C._are_functorch_transforms_active()
        or torch.is_autocast_enabled(device.type)
        or torch.compiler.is_compiling()
        or isinstance(net, nn.parallel.DistributedDataParallel)  # it must see real outputs
        or not (planned := _plan_streams(orders, inputs, dtype, device))
        or not (traced := trace(net, dtype))
    ):
        return None
    (streams, positions, seeds), (scaling, chain) = planned, traced
    if scaling:
        points, seeds = scaling(points), seeds * scaling.scale
    layers = [stage for stage in chain if type(stage) is Linear]
    if (expected := layers[0].weight.shape[1]) != points.shape[1]:
        raise ValueError(f"net takes {expected} columns, but points has {points.shape[1]}")
    keep, tape = torch.is_grad_enabled(), active_tape.get()
    tape = tape if tape and tape.points == count else None
    plan = Pass(chain, layers, streams, seeds, keep, tape)
    whole = tape or count <= _LEAST_ROWS
    jet = push(plan, points) if whole else _in_chunks(plan, points)
    return tuple([jet[position] for position in positions])


def _in_chunks(plan: Pass, points: Tensor) -> tuple[Tensor, ...]:
    kind, widest = "cpu" if points.is_cpu else "cuda", max(len(w) for w, _ in plan.layers)
    row_bytes = len(plan.streams.orders) * widest * points.element_size()
    rows = max(_CHUNK_BYTES[kind] // row_bytes, _LEAST_ROWS)
    if len(points) <= rows:
        return push(plan, points)
    kept = _KEPT_CHUNKS[kind] if plan.keep else 0
    jets = [push(plan._replace(keep=i < kept), x) for i, x in enumerate(points.split(rows))]
    return tuple(map(torch.cat, zip(*jets, strict=True)))


def _by_autograd(
    net: Callable[[Tensor], Tensor], points: Tensor, orders: tuple[Order, ...]
) -> tuple[Tensor, ...]:
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "this model's derivatives need autograd: use no_grad, not inference_mode"
        )
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = points.view_as(points) if points.requires_grad else points.detach().requires_grad_()
        found: dict[Order, Tensor] = {(): net(x)}
        if found[()].shape[:1] != x.shape[:1]:
            raise ValueError(f"net returned {tuple(found[()].shape)} for {len(x)} points")
        for lower in sorted({order[:i] for order in orders for i in range(len(order))}, key=len):
            for column, derivative in enumerate(gradients(found[lower], x).unbind(-1)):
                found[(*lower, column)] = derivative
    results = (found[order] for order in ((), *orders))
    return tuple(results if keep_graph else (result.detach() for result in results))
