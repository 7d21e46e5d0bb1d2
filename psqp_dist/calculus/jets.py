"""A value and its input derivatives pushed through an MLP together, with its backward pass."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus.kernels import full_precision, linear
from psqp_dist.calculus.stages import Streams
from psqp_dist.calculus.tape import Tape
from psqp_dist.calculus.tracing import Chain, Linear


class Pass(NamedTuple):
    chain: Chain  # starts with a linear layer
    streams: Streams
    seeds: Tensor  # (streams − 1, inputs): the input's derivatives, the same at every point
    keep: bool  # save the activations, or compute them again for the backward pass
    tape: Tape | None


def push(plan: Pass, x: Tensor) -> Tensor:
    """The jet (streams, points, outputs) of the network at x (points, inputs)."""
    params = [param for stage in plan.chain if isinstance(stage, Linear) for param in stage]
    return _Jet.apply(plan, x, *params)


def _forward(plan: Pass, x: Tensor) -> tuple[Tensor, list[Any]]:
    """The output jet, and two saved tensors for each stage after the first."""
    weight, bias = plan.chain[0]  # type: ignore[misc]
    jet = x.new_empty(len(plan.seeds) + 1, len(x), len(weight))
    if bias is None:
        torch.mm(x, weight.T, out=jet[0])
    else:
        torch.add(linear(x, weight), bias, out=jet[0])
    jet[1:] = linear(plan.seeds, weight).unsqueeze(1)
    saved: list[Any] = []
    for stage in plan.chain[1:]:
        if isinstance(stage, Linear):
            saved += jet, None
            jet = linear(jet, stage.weight)
            if stage.bias is not None:
                jet[0].add_(stage.bias)
        else:
            jet, pair = stage.forward(jet, plan.streams.pairs)
            saved += pair
    return jet, saved


def _backward(
    plan: Pass, x: Tensor, saved: list[Any], grad: Tensor, needs_x: bool
) -> list[Tensor | None]:
    """The gradients by x, and by each weight and bias that the tape does not take."""
    tape = plan.tape
    grads: list[Tensor | None] = []
    for position in range(len(plan.chain) - 1, -1, -1):
        stage = plan.chain[position]
        if not isinstance(stage, Linear):
            first, second = saved[2 * position - 2 : 2 * position]
            grad = stage.backward(grad, first, second, plan.streams.pairs)
            continue
        weight, bias = stage
        weight_grad = bias_grad = None
        if bias is not None and tape and tape.takes(bias):
            tape.add(bias, grad[0].unsqueeze(1), None)
        elif bias is not None and bias.requires_grad:
            bias_grad = grad[0].sum(0)
        if tape and tape.takes(weight):
            inputs = saved[2 * position - 2] if position else _input_jet(plan, x)
            tape.add(weight, grad[: len(inputs)].transpose(0, 1), inputs.transpose(0, 1))
        elif weight.requires_grad and position:
            inputs = saved[2 * position - 2]
            weight_grad = grad.flatten(0, 1).T @ inputs.flatten(0, 1)
        elif weight.requires_grad:
            weight_grad = torch.mm(grad[0].T, x).addmm_(grad[1:].sum(1).T, plan.seeds)
        grads += bias_grad, weight_grad
        if position:
            grad = linear(grad, weight.T)
    grads.append(grad[0] @ weight if needs_x else None)
    return grads[::-1]


def _input_jet(plan: Pass, x: Tensor) -> Tensor:
    """The streams of the input that are not zero."""
    firsts = plan.seeds[: len(plan.streams.columns), None]
    return torch.cat([x[None], firsts.expand(-1, len(x), -1)])


def _differentiable(plan: Pass, x: Tensor) -> Tensor:
    """The output jet by autograd, for gradients that will themselves be differentiated."""
    value = x = x if x.requires_grad else x.detach().requires_grad_()
    for stage in plan.chain:
        value = stage(value)
    jet = [value]
    sources = [(0, i) for i in range(len(plan.streams.columns))]
    for stream, seed in sources + [(i, j - 1) for _, i, j in plan.streams.pairs]:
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
        jet, saved = _forward(plan, x)
        ctx.plan, ctx.params = plan, params
        # The parameters are saved so that autograd notices if they change before the backward.
        ctx.save_for_backward(x, *params, *(saved if plan.keep else ()))
        return jet.detach()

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
        saved = saved[len(params) :] if plan.keep else _forward(plan, x)[1]
        with full_precision(x.device):
            return None, *_backward(plan, x, saved, grad, needs_x)


def _aliased(layer: Linear) -> Linear:
    weight, bias = layer
    return Linear(weight.view_as(weight), None if bias is None else bias.view_as(bias))
