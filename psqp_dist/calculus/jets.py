"""A value and its input derivatives pushed through an MLP together, with its backward pass."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from psqp_dist.calculus.kernels import (
    Values,
    as_tensor,
    empty,
    full_precision,
    joined,
    like,
    linear,
    outer_sum,
)
from psqp_dist.calculus.streams import Fold, Streams
from psqp_dist.calculus.tape import Tape
from psqp_dist.calculus.tracing import Chain, Linear


class Pass(NamedTuple):
    chain: Chain  # starts with a linear layer
    streams: Streams
    seeds: Tensor  # (streams − 1, inputs): the input's derivatives, the same at every point
    keep: bool  # save the activations, or compute them again for the backward pass
    tape: Tape | None
    in_numpy: bool


def push(plan: Pass, x: Tensor) -> Tensor:
    """The jet (streams, points, outputs) of the network at x (points, inputs)."""
    params = [param for stage in plan.chain if isinstance(stage, Linear) for param in stage]
    return _Jet.apply(plan, x, *params)


def _forward(plan: Pass, x: Values) -> tuple[Values, list[Values]]:
    """The output jet, and two saved arrays for each stage after the first."""
    weight, bias = (like(x, param) for param in plan.chain[0])  # type: ignore[union-attr]
    jet = empty(x, len(plan.streams.orders), len(x), weight.shape[0])
    jet[0] = linear(x, weight) if bias is None else linear(x, weight) + bias
    jet[1:] = linear(like(x, plan.seeds), weight)[:, None]
    saved: list[Values] = []
    for stage in plan.chain[1:]:
        if isinstance(stage, Linear):
            saved += jet, None
            jet = linear(jet, like(x, stage.weight))
            if stage.bias is not None:
                value = jet[0]
                value += like(x, stage.bias)
        else:
            jet, pair = stage.forward(jet, plan.streams.pairs)
            saved += pair
    return jet, saved


def _backward(
    plan: Pass, x: Values, saved: list[Values], grad: Values, needs_x: bool
) -> list[Tensor | None]:
    """The gradients by x, and by each weight and bias that the tape does not take."""
    tape, fold = plan.tape, Fold(plan.streams, grad)
    grad = fold.grad
    grads: list[Values] = []
    for position in range(len(plan.chain) - 1, -1, -1):
        stage = plan.chain[position]
        if not isinstance(stage, Linear):
            grad = stage.backward(grad, saved[2 * position - 2], saved[2 * position - 1], fold)
            continue
        weight, bias = stage
        weight_grad = bias_grad = None
        if bias is not None and tape and tape.takes(bias):
            tape.add(bias, as_tensor(grad[0][:, None]), None)
        elif bias is not None and bias.requires_grad:
            bias_grad = grad[0].sum(0)
        if tape and tape.takes(weight):
            inputs = fold(saved[2 * position - 2] if position else _input_jet(plan, x))
            if not position:  # its second derivatives are zero
                inputs = inputs[: 1 + len(plan.streams.columns)]
            right = joined([stream[None] for stream in inputs])
            tape.add(weight, *(as_tensor(f.swapaxes(0, 1)) for f in (grad[: len(right)], right)))
        elif weight.requires_grad and position:
            weight_grad = outer_sum(grad, fold(saved[2 * position - 2]))
        elif weight.requires_grad:
            weight_grad = outer_sum([grad[0], fold.sums(grad)], [x, like(x, plan.seeds)])
        grads += bias_grad, weight_grad
        if position:
            grad = linear(grad, like(x, weight).T)
    grads.append(grad[0] @ like(x, weight) if needs_x else None)
    return [as_tensor(grad) for grad in reversed(grads)]


def _input_jet(plan: Pass, x: Values) -> Values:
    jet = empty(x, len(plan.streams.orders), *x.shape)
    jet[0], jet[1:] = x, like(x, plan.seeds)[:, None]
    return jet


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
    def forward(ctx: Any, plan: Pass, x: Tensor, *params: Tensor | None) -> Tensor:
        ctx.plan, ctx.params = plan, params
        with np.errstate(all="ignore"):  # like torch, pass NaN on in silence
            jet, saved = _forward(plan, _numpy(x) if plan.in_numpy else x)
        # The parameters are saved so that autograd notices if they change before the backward.
        ctx.save_for_backward(x, *params, *map(as_tensor, saved if plan.keep else ()))
        return as_tensor(jet).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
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
            found = iter(
                torch.autograd.grad(jet, wanted, grad, create_graph=True, allow_unused=True)
            )
            return None, *(next(found) if need else None for need in needed)
        if plan.tape and plan.tape.mode:
            plan.tape.signals.append(grad.transpose(0, 1))
            upstream = x.grad_fn and torch._C._will_engine_execute_node(x.grad_fn)
            needs_x = bool(upstream) or plan.tape.takes(x)
            if plan.tape.mode == "check" and not needs_x:
                return (None,) * (2 + len(params))  # inside, no point can reach another
        grad = _numpy(grad) if plan.in_numpy else grad
        x, *saved = (like(grad, tensor) for tensor in (x, *saved[len(params) :]))
        with full_precision(plan.seeds.device), np.errstate(all="ignore"):
            saved = saved if plan.keep else _forward(plan, x)[1]
            return None, *_backward(plan, x, saved, grad, needs_x)


def _numpy(tensor: Tensor) -> Values:
    try:
        return tensor.numpy()
    except RuntimeError:  # it has no plain memory to share, as under vmap
        return tensor


def _aliased(layer: Linear) -> Linear:
    weight, bias = layer
    return Linear(weight.view_as(weight), None if bias is None else bias.view_as(bias))
