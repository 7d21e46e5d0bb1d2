"""A jet's forward and backward pass in torch operations, for any device, dtype and size."""

from typing import Any

import torch
from torch import Tensor

from psqp_dist.calculus.kernels import linear, outer_sum
from psqp_dist.calculus.passes import Pass
from psqp_dist.calculus.streams import Fold
from psqp_dist.calculus.tracing import Linear


def forward(plan: Pass, x: Tensor) -> tuple[Tensor, list[Any]]:
    """The output jet, and two saved tensors for each stage after the first."""
    first = plan.chain[0]
    assert isinstance(first, Linear)
    jet = x.new_empty(len(plan.streams.orders), len(x), first.weight.shape[0])
    jet[0] = linear(x, first.weight) if first.bias is None else linear(x, first.weight) + first.bias
    jet[1:] = linear(plan.seeds, first.weight)[:, None]
    saved: list[Tensor | None] = []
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


def backward(
    plan: Pass, x: Tensor, saved: list[Any], grad: Tensor, needs_x: bool
) -> list[Tensor | None]:
    """The gradients by x, and by each weight and bias that the tape does not take."""
    tape, fold = plan.tape, Fold(plan.streams, grad)
    grad = fold.grad
    grads: list[Tensor | None] = []
    for position in range(len(plan.chain) - 1, -1, -1):
        stage = plan.chain[position]
        if not isinstance(stage, Linear):
            grad = stage.backward(grad, saved[2 * position - 2], saved[2 * position - 1], fold)
            continue
        weight, bias = stage
        weight_grad = bias_grad = None
        if bias is not None and tape and tape.takes(bias):
            tape.add(bias, grad[0])
        elif bias is not None and bias.requires_grad:
            bias_grad = grad[0].sum(0)
        if tape and tape.takes(weight):
            inputs = fold(saved[2 * position - 2] if position else _input_jet(plan, x))
            if not position:  # its second derivatives are zero
                inputs = inputs[: 1 + len(plan.streams.columns)]
            tape.add(weight, grad[: len(inputs)].transpose(0, 1), torch.stack(inputs, 1))
        elif weight.requires_grad and position:
            weight_grad = outer_sum(grad.unbind(), fold(saved[2 * position - 2]))
        elif weight.requires_grad:
            weight_grad = outer_sum([grad[0], fold.sums(grad)], [x, plan.seeds])
        grads += bias_grad, weight_grad
        if position:
            grad = linear(grad, weight.T)
    grads.append(grad[0] @ weight if needs_x else None)
    return grads[::-1]


def _input_jet(plan: Pass, x: Tensor) -> Tensor:
    return torch.cat([x[None], plan.seeds[:, None].expand(-1, *x.shape)])
