"""Collects, during a backward pass, the factors of each linear layer's weight gradient."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn


class Site(NamedTuple):
    """One use of a parameter. Point i adds Σₖ left[i, k] ⊗ right[i, k] to its gradient.

    Without `right`, it adds row i of `left`.
    """

    param: int
    left: Tensor  # (points, k, outputs), or (points, the parameter's size)
    right: Tensor | None  # (points, k, inputs)


class Tape:
    """While `mode` is set, taped layers report here and withhold their parameters' gradients.

    "record" collects `sites` and `signals`, the gradients that arrive at the layers. "check"
    collects the signals alone.
    """

    def __init__(self, numbers: dict[int, int], points: int) -> None:
        self.numbers = numbers  # id(parameter) → its number, for those that may be taped
        self.points = points
        self.mode: Literal["record", "check"] | None = None
        self.dense = False  # J will be formed anyway, so a layer may report rows and not factors
        self.sites: list[Site] = []
        self.signals: list[Tensor] = []  # each with a row for each point

    def takes(self, param: Tensor | None) -> bool:
        return self.mode is not None and id(param) in self.numbers

    def add(self, param: Tensor, left: Tensor, right: Tensor | None = None) -> None:
        if self.mode == "record":
            self.sites.append(Site(self.numbers[id(param)], left, right))

    def by_point(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.points, -1, tensor.shape[-1])

    @contextmanager
    def watching(self, layers: Iterable[nn.Linear]) -> Iterator[None]:
        """Tape `layers`, and any call of `derivatives`, in the forward passes of this block."""
        layers = list(layers)
        for layer in layers:
            vars(layer)["forward"] = Taped(self, layer)
        token = active_tape.set(self)
        try:
            yield
        finally:
            active_tape.reset(token)
            for layer in layers:
                del vars(layer)["forward"]


class Taped(NamedTuple):
    """Stands in for the `forward` of a linear layer."""

    tape: Tape
    layer: nn.Linear

    def __call__(self, input: Tensor) -> Tensor:
        tape, weight, bias = self.tape, self.layer.weight, self.layer.bias
        if (
            type(input) is Tensor
            and not weight.is_complex()
            and input.numel() > 0
            and (input.numel() // input.shape[-1]) % tape.points == 0
        ):
            return _Product.apply(tape, input, weight, bias, False)
        return nn.functional.linear(input, weight, bias)


active_tape: ContextVar[Tape | None] = ContextVar("active_tape", default=None)


class _Product(torch.autograd.Function):
    """x·Wᵀ + b, or x·W if transposed.

    Its backward pass is itself, transposed. So a residual that calls `autograd.grad` only adds
    more of these products to the graph, and every use of W is taped.
    """

    @staticmethod
    def forward(
        ctx: Any, tape: Tape, x: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.tape, ctx.weight, ctx.bias, ctx.transposed = tape, weight, bias, transposed
        output = x @ weight if transposed else nn.functional.linear(x, weight, bias)
        return output.detach()  # no longer a view, so in-place activations may follow

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tape, weight, bias = ctx.tape, ctx.weight, ctx.bias
        x, _ = ctx.saved_tensors
        left, right = (x, grad) if ctx.transposed else (grad, x)
        x_grad = weight_grad = bias_grad = None
        if tape.mode:
            tape.signals.append(tape.by_point(grad))
        if ctx.needs_input_grad[1]:
            x_grad = _Product.apply(tape, grad, weight, None, not ctx.transposed)
        if tape.takes(weight):
            tape.add(weight, tape.by_point(left), tape.by_point(right))
        elif ctx.needs_input_grad[2]:
            weight_grad = left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])
        if tape.takes(bias):
            tape.add(bias, tape.by_point(grad).sum(1))
        elif ctx.needs_input_grad[3]:
            bias_grad = grad.reshape(-1, grad.shape[-1]).sum(0)
        return None, x_grad, weight_grad, bias_grad, None
