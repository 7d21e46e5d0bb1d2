"""The autograd functions that report to a collector: products, broadcast weights and lookups."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.jacobian.capture.layers import Convolution, Layer, Linear, summed
from psqp_dist.runtime import internals


def product(
    collector: Collector, layer: Layer, x: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """The layer's result, captured.

    Its derivatives by x are more such products. So a residual that calls `autograd.grad` or
    `torch.func` only adds to them, and every use of the weight is captured.
    """
    if is_transformed():
        return _TransformedProduct.apply(collector, layer, x, weight, bias)
    if not torch.is_grad_enabled():  # as in a last backward pass
        return layer(x, weight, bias)
    return _Product.apply(collector, layer, x, weight, bias)


def is_transformed() -> bool:
    """Whether this runs within a transform of `torch.func`, or with dual tensors."""
    return internals.transforms_active() or internals.forward_mode_active()


def _save(
    ctx: Any, collector: Collector, layer: Layer, x: Tensor, weight: Tensor, bias: Tensor | None
) -> None:
    ctx.save_for_backward(x, weight)
    ctx.about = collector, layer, weight, bias
    collector.note(ctx, (weight, bias))


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    collector, layer, weight, bias = ctx.about
    x, _ = ctx.saved_tensors
    _, _, x_needs, weight_needs, bias_needs = ctx.needs_input_grad
    source = _conjugate(x)
    sides = (source, grad) if layer.transposed else (grad, source)
    x_grad = weight_grad = bias_grad = None
    with internals.unwatched():
        collects = collector.mode is not None and collector.divides(layer.rows(x))
        records = collects and collector.mode == "record"
        if collects:
            rows = layer.by_point(collector, grad)
            collector.signal(rows)
        if x_needs and (not collector.mode or collector.needs(x)):
            adjoint = layer.adjoint(x, grad, weight)
            x_grad = _conjugate(product(collector, adjoint, _conjugate(grad), weight, None))
        if not (collects and collector.is_weight(weight)):
            weight_grad = layer.weight_gradient(weight, *sides) if weight_needs else None
        elif records:
            layer.report(collector, weight, *sides)
        if not (collects and collector.is_weight(bias)):
            bias_grad = _bias_gradient(layer, grad) if bias_needs else None
        elif records:
            collector.add(bias, summed(rows))
    return None, None, x_grad, weight_grad, bias_grad


def _conjugate(tensor: Tensor) -> Tensor:
    return tensor.conj_physical() if tensor.is_complex() else tensor


def _bias_gradient(layer: Layer, grad: Tensor) -> Tensor:
    channels = grad.movedim(1, -1) if isinstance(layer, Convolution) else grad
    return channels.reshape(-1, channels.shape[-1]).sum(0)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, collector: Collector, layer: Layer, x: Tensor, weight: Tensor, bias: Tensor | None
    ) -> Tensor:
        _save(ctx, collector, layer, x, weight, bias)
        return layer(x, weight, bias).detach()  # no view, so in-place activations may follow

    backward = staticmethod(_backward)


class _TransformedProduct(torch.autograd.Function):
    """In the form that `torch.func` takes, which is dearer to call. Only x is ever transformed.

    Each transform hands it on to the one outside it, so it is captured beneath them all.
    """

    @staticmethod
    def forward(
        collector: Collector, layer: Linear, x: Tensor, weight: Tensor, bias: Tensor | None
    ) -> Tensor:
        return layer(x, weight, bias).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs)

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        collector, layer, weight, _ = ctx.about
        with internals.unwatched():
            return product(collector, layer, tangents[2], weight, None)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        collector, layer, x, weight, bias = inputs
        return product(collector, layer, x.movedim(in_dims[2], 0), weight, bias), 0


class Lookup(NamedTuple):
    """Rows of an embedding."""

    table: Tensor
    indices: Tensor
    padding: int | None  # the row that gets no gradient

    def masked(self, indices: Tensor, grad: Tensor) -> Tensor:
        """The gradient, with zeros for the padding."""
        return grad if self.padding is None else grad * (indices != self.padding)[..., None]

    def report(self, collector: Collector, indices: Tensor, grad: Tensor) -> None:
        """Note this use of the table."""
        collector.add(self.table, indices.long(), self.masked(indices, grad))


class CapturedLookup(torch.autograd.Function):
    """A lookup whose indices belong to the points."""

    @staticmethod
    def forward(ctx: Any, collector: Collector, lookup: Lookup, table: Tensor) -> Tensor:
        """The rows of the table."""
        ctx.about = collector, lookup
        ctx.set_materialize_grads(False)
        collector.nodes.add(ctx)
        return functional.embedding(lookup.indices, table).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        """Report to the collector, or give the table its gradient."""
        collector, lookup = ctx.about
        table, indices, _ = lookup
        if grad is not None and not collector.mode:
            rows = lookup.masked(indices, grad).reshape(-1, table.shape[1])
            return None, None, grad.new_zeros(table.shape).index_add(0, indices.flatten(), rows)
        if grad is not None:
            rows = collector.by_point(grad)
            collector.signal(rows)
            lookup.report(collector, collector.by_point(indices[..., None])[..., 0], rows)
        return None, None, None


class CapturedBroadcast(torch.autograd.Function):
    """A weight with a copy for each row, so that each row's gradient stays apart.

    It is seen in `shape`, and has copies along those of the first two axes of `over` that are in
    `axes`. With `lookup`, it is rows of an embedding that all points share, such as positions.
    """

    @staticmethod
    def forward(
        ctx: Any,
        collector: Collector,
        weight: Tensor,
        shape: tuple[int, ...],
        over: torch.Size,
        axes: list[int],
        lookup: Lookup | None,
    ) -> Tensor:
        """The copies, which share their memory."""
        ctx.about = collector, weight, shape, over, axes, lookup
        collector.nodes.add(ctx)
        if axes[0] == 0:
            collector.rowwise.add(ctx)
        expanded = [over[axis] if axis in axes else size for axis, size in enumerate(shape)]
        return weight.detach().reshape(shape).expand(expanded)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """Report to the collector, or give the weight its gradient."""
        collector, weight, shape, over, axes, lookup = ctx.about
        if not collector.mode:
            return None, grad.sum_to_size(shape).reshape(weight.shape), *[None] * 4
        if axes[0] or (len(axes) == 2 and collector.axis(over)):
            grad = grad.transpose(0, 1)
        groups = collector.groups(grad.numel() // weight.numel())
        rows = grad.reshape(groups, -1, weight.numel())
        collector.signal(rows)
        if lookup:
            indices = lookup.indices.reshape(1, -1).expand(groups, -1)
            lookup.report(collector, indices, summed(rows).view(*indices.shape, -1))
        else:
            collector.add(weight, summed(rows))
        return (None,) * 6
