"""Collects, during one backward pass, each point's own gradient of the weights that it meets."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn import functional

from psqp_dist import internals
from psqp_dist.calculus.recording import Watcher, dressed_as
from psqp_dist.calculus.walks import reaches
from psqp_dist.native.access import PLAIN
from psqp_dist.settings import end_autocast


class Site(NamedTuple):
    """One use of a weight. Point i adds Σₖ left[i, k] ⊗ right[i, k] to its gradient.

    Without `right`, it adds row i of `left`.
    """

    weight: Tensor  # a parameter, or a tensor computed from parameters alone
    left: Tensor  # (points, k, the weight's rows), or (points, the weight's size)
    right: Tensor | None  # (points, k, the weight's columns)


class Tape(Watcher):
    """While `mode` is set, taped operations report here and withhold their weights' gradients.

    "record" collects `sites` and `signals`, the gradients that arrive at the operations. "check"
    collects the signals alone.
    """

    def __init__(self, numbers: dict[int, int], points: Sequence[Tensor]) -> None:
        super().__init__()
        self.numbers = numbers  # id(parameter) → its number, for those that may be taped
        self.points, self._device = len(points[0]), points[0].device
        self.checkpointed = False  # an operation may run again in the backward pass
        self.mode: Literal["record", "check"] | None = None
        self.sites: list[Site] = []
        self.signals: list[Tensor] = []  # each with a row for each point
        self.remarks: dict[str, None] = {}  # on what was slow
        # The autograd nodes of the points, and of the taped operations.
        self.nodes: set[Any] = {get_gradient_edge(t).node for t in points if t.requires_grad}
        self._reach: dict[Any, bool] = {}

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        taped = _OPERATIONS.get(func)
        if taped and not kwargs and torch.is_grad_enabled():
            with internals.unwatched():
                end_autocast(self._device)
                self.checkpointed |= internals.saves_by_hooks()
                tensors = [arg for arg in args if isinstance(arg, Tensor)]
                real = all(t.is_floating_point() and t.layout is torch.strided for t in tensors)
                result = taped(self, func, *args) if real else None
            if result is not None:
                plain = all(type(tensor) in PLAIN for tensor in tensors)
                return result if plain else dressed_as(func(*args), result)
        return func(*args, **(kwargs or {}))

    @contextmanager
    def running(self) -> Iterator[None]:
        token = active_tape.set(self)
        try:
            with self:
                yield
        finally:
            active_tape.reset(token)

    def close(self) -> None:
        """Let go of the graph. It refers to the tape, and Python cannot see such a cycle."""
        for held in (self.nodes, self._reach, self.sites, self.signals):
            held.clear()

    def divides(self, rows: int) -> bool:
        return rows > 0 and rows % self.points == 0

    def by_point(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.points, -1, tensor.shape[-1])

    def needs(self, tensor: Tensor) -> bool:
        """Whether the gradient by `tensor` may lead to a parameter."""
        return tensor.grad_fn is not None or id(tensor) in self.numbers

    def is_weight(self, tensor: Tensor) -> bool:
        if (node := tensor.grad_fn) is None:
            return id(tensor) in self.numbers
        return not reaches(node, self.nodes, self._reach)

    def takes(self, tensor: Tensor | None) -> bool:
        return self.mode is not None and tensor is not None and self.is_weight(tensor)

    def add(self, weight: Tensor, left: Tensor, right: Tensor | None = None) -> None:
        if self.mode != "record":
            return
        source = internals.base(weight)
        if right is not None and id(source) in self.numbers and source.ndim == 2:
            shape, strides = source.shape[::-1], source.stride()[::-1]
            if (weight.shape, weight.stride()) == (shape, strides):  # the parameter's .T
                weight, left, right = source, right, left
        self.sites.append(Site(weight, left, right))


active_tape: ContextVar[Tape | None] = ContextVar("active_tape", default=None)


def _product(tape: Tape, x: Tensor, weight: Tensor, bias: Tensor | None, plain: bool) -> Any:
    fits = weight.ndim == 2 and x.ndim > 1 and (bias is None or bias.ndim == 1)
    if not fits or not tape.divides(x.shape[:-1].numel()) or id(x) in tape.numbers:
        return None
    taped = tape.is_weight(weight) or (bias is not None and tape.is_weight(bias))
    return _Product.apply(tape, x, weight, bias, plain) if taped else None


def _elementwise(tape: Tape, func: Any, *operands: Any) -> Any:
    """An operation of two tensors, of which a weight is broadcast over the points."""
    if len(operands) != 2 or not all(isinstance(operand, Tensor) for operand in operands):
        return None
    for position, (weight, other) in enumerate([operands, operands[::-1]]):
        spreads = weight.ndim < other.ndim or (weight.ndim == other.ndim > 0 and len(weight) == 1)
        fits = spreads and weight.requires_grad and weight.device == other.device
        fits = fits and weight.dtype is other.dtype and tape.divides(len(other))
        if fits and tape.is_weight(weight) and not tape.is_weight(other):
            spread = _Spread.apply(tape, weight, other.ndim, len(other))
            return func(other, spread) if position else func(spread, other)
    return None


_OPERATIONS: dict[Any, Any] = {
    functional.linear: lambda tape, _, x, weight, bias=None: _product(tape, x, weight, bias, False),
    torch.addmm: lambda tape, _, bias, x, weight: _product(tape, x, weight, bias, True),
    **dict.fromkeys(
        (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__),
        lambda tape, _, x, weight: _product(tape, x, weight, None, True),
    ),
    **{
        getattr(space, name): _elementwise
        for space in (torch, Tensor)
        for name in ("add", "sub", "mul", "div")
    },
}


class _Spread(torch.autograd.Function):
    """A weight with a copy for each row, so that each row's gradient stays apart."""

    @staticmethod
    def forward(ctx: Any, tape: Tape, weight: Tensor, ndim: int, rows: int) -> Tensor:
        ctx.tape, ctx.weight = tape, weight
        tape.nodes.add(ctx)
        shape = (*[1] * ndim, *weight.shape)[-ndim:]
        return weight.detach().expand(rows, *shape[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tape, weight = ctx.tape, ctx.weight
        if not tape.mode:
            return None, grad.sum(0).reshape(weight.shape), None, None
        tape.signals.append(rows := tape.by_point(grad.reshape(len(grad), -1)))
        tape.add(weight, rows.sum(1))
        return None, None, None, None


class _Product(torch.autograd.Function):
    """x·Wᵀ + b, or x·W + b if `plain`.

    Its backward pass is itself, transposed. So a residual that calls `autograd.grad` only adds
    more of these products to the graph, and every use of W is taped.
    """

    @staticmethod
    def forward(
        ctx: Any, tape: Tape, x: Tensor, weight: Tensor, bias: Tensor | None, plain: bool
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.tape, ctx.weight, ctx.bias, ctx.plain = tape, weight, bias, plain
        tape.nodes.add(ctx)
        output = functional.linear(x, weight.T if plain else weight, bias)
        return output.detach()  # no longer a view, so in-place activations may follow

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tape, weight, bias = ctx.tape, ctx.weight, ctx.bias
        x, _ = ctx.saved_tensors
        left, right = (x, grad) if ctx.plain else (grad, x)
        x_grad = weight_grad = bias_grad = None
        with internals.unwatched():
            if tape.mode:
                tape.signals.append(tape.by_point(grad))
            if ctx.needs_input_grad[1] and (not tape.mode or tape.needs(x)):
                x_grad = _Product.apply(tape, grad, weight, None, not ctx.plain)
            if tape.takes(weight):
                tape.add(weight, tape.by_point(left), tape.by_point(right))
            elif ctx.needs_input_grad[2]:
                weight_grad = left.flatten(0, -2).T @ right.flatten(0, -2)
            if tape.takes(bias):
                tape.add(bias, tape.by_point(grad).sum(1))
            elif ctx.needs_input_grad[3]:
                bias_grad = grad.flatten(0, -2).sum(0)
        return None, x_grad, weight_grad, bias_grad, None
