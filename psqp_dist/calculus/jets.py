"""A value and its input derivatives pushed through an MLP together, with its backward pass."""

from typing import Any

import torch
from torch import Tensor

from psqp_dist.calculus import eager
from psqp_dist.calculus.compiled import Fused
from psqp_dist.calculus.kernels import full_precision
from psqp_dist.calculus.passes import Pass
from psqp_dist.calculus.tracing import Linear
from psqp_dist.native.access import Unfit


def push(plan: Pass, x: Tensor) -> tuple[Tensor, ...]:
    """Each stream (points, outputs) of the network's jet at x (points, inputs)."""
    return _Jet.apply(plan, x, *[param for layer in plan.layers for param in layer])


def points_behind(node: Any) -> list[Any]:
    """If autograd's `node` gives the streams of a jet, the node of its points, in a list.

    The list is empty for any other node, and if the network's weights were themselves computed.
    """
    if getattr(node, "_forward_cls", None) is not _Jet:
        return []
    points, *params = (origin for origin, _ in node.next_functions)
    return [] if any(param and param.next_functions for param in params) else [points]


def _differentiable(plan: Pass, x: Tensor) -> Tensor:
    """The output jet by autograd, for gradients that will themselves be differentiated."""
    value = x = x if x.requires_grad else x.detach().requires_grad_()
    for stage in plan.chain:
        value = stage(value)
    jet = [value]
    sources = [(0, i) for i in range(len(plan.streams.columns))]
    for stream, seed in sources + [(i, j - 1) for _, i, j, _ in plan.streams.pairs]:
        jet.append(gradients(jet[stream], x) @ plan.seeds[seed])
    return torch.stack(jet)


def gradients(outputs: Tensor, x: Tensor) -> Tensor:
    """Each point's outputs differentiated by its own inputs: (*outputs.shape, inputs)."""
    columns = []
    for column in outputs.reshape(len(x), outputs.shape[1:].numel()).unbind(1):
        grad = None
        if column.requires_grad:
            (grad,) = torch.autograd.grad(column.sum(), x, create_graph=True, allow_unused=True)
        columns.append(torch.zeros_like(x) if grad is None else grad)
    return torch.stack(columns, 1).reshape(*outputs.shape, x.shape[1])


class _Jet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Pass, x: Tensor, *params: Tensor | None) -> tuple[Tensor, ...]:
        ctx.plan, ctx.params = plan, params
        try:
            ctx.fused = Fused(plan, x)
            jet, saved = ctx.fused.forward(x)
        except Unfit:
            ctx.fused = None
            stacked, saved = eager.forward(plan, x)
            jet = [stream.detach() for stream in stacked]  # no views, so they may be overwritten
        # The parameters are saved so that autograd notices if they change before the backward.
        ctx.save_for_backward(x, *params, *(saved if plan.keep else ()))
        return tuple(jet)

    @staticmethod
    def backward(ctx: Any, *grad: Tensor) -> tuple[Tensor | None, ...]:
        plan, params = ctx.plan, ctx.params
        x, *saved = ctx.saved_tensors
        needs_x = ctx.needs_input_grad[1]
        if torch.is_grad_enabled():
            # Views tell the uses of a shared weight apart; autograd adds their gradients later.
            chain = tuple(_aliased(s) if isinstance(s, Linear) else s for s in plan.chain)
            x = x.view_as(x)
            inputs: list[Any] = [x, *(param for s in chain if isinstance(s, Linear) for param in s)]
            needed = ctx.needs_input_grad[1:]
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            jet = _differentiable(plan._replace(chain=chain), x)
            seed = torch.stack(grad)
            found = iter(
                torch.autograd.grad(jet, wanted, seed, create_graph=True, allow_unused=True)
            )
            return None, *(next(found) if need else None for need in needed)
        if plan.tape and plan.tape.mode:
            plan.tape.signals += grad
            upstream = x.grad_fn and torch._C._will_engine_execute_node(x.grad_fn)
            needs_x = bool(upstream) or plan.tape.takes(x)
            if plan.tape.mode == "check" and not needs_x:
                return (None,) * (2 + len(params))  # inside, no point can reach another
        saved = saved[len(params) :]
        if ctx.fused:
            try:
                return None, *ctx.fused.backward(x, saved, grad, needs_x)
            except Unfit:  # as under vmap
                pass
        with full_precision(x.device):
            saved = saved if plan.keep and not ctx.fused else eager.forward(plan, x)[1]
            return None, *eager.backward(plan, x, saved, torch.stack(grad), needs_x)


def _aliased(layer: Linear) -> Linear:
    weight, bias = layer
    return Linear(weight.view_as(weight), None if bias is None else bias.view_as(bias))
