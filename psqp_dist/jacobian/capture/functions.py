"""The autograd functions that report to a collector: products, broadcast weights and lookups."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.runtime import internals, sizes


class Linear(NamedTuple):
    """x·Wᵀ + b, or x·W + b if `transposed`."""

    transposed: bool
    batch: int  # as in `Collector.by_point`

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(x, weight.T if self.transposed else weight, bias)

    def adjoint(self, x: Tensor, grad: Tensor, weight: Tensor) -> "Linear":
        """The layer that takes `grad` to the gradient by x."""
        return Linear(not self.transposed, self.batch)

    def by_point(self, collector: Collector, tensor: Tensor) -> Tensor:
        """As (points, k, channels)."""
        return collector.by_point(tensor, self.batch)

    def report(self, collector: Collector, weight: Tensor, output: Tensor, source: Tensor) -> None:
        """Note this use of the weight. `output` goes with its rows, `source` with its columns."""
        collector.add(weight, self.by_point(collector, output), self.by_point(collector, source))

    def weight_gradient(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        """The gradient of all the points together."""
        return output.reshape(-1, weight.shape[0]).T @ source.reshape(-1, weight.shape[1])

    def rows(self, x: Tensor) -> int:
        """How many the layer takes from x."""
        return x.shape[:-1].numel()


class Convolution(NamedTuple):
    """The last arguments of `torch.convolution`, with the members of `Linear`."""

    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]
    transposed: bool
    output_padding: tuple[int, ...]
    groups: int

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return torch.convolution(x, weight, bias, *self)

    def adjoint(self, x: Tensor, grad: Tensor, weight: Tensor) -> "Convolution":
        """The layer that takes `grad` to the gradient by x."""
        axes = zip(x.shape[2:], grad.shape[2:], weight.shape[2:], *self[:3], strict=True)
        rest = tuple(
            0 if self.transposed else size - (out - 1) * stride + 2 * pad - gap * (kernel - 1) - 1
            for size, out, kernel, stride, pad, gap in axes
        )
        return self._replace(transposed=not self.transposed, output_padding=rest)

    def by_point(self, collector: Collector, tensor: Tensor) -> Tensor:
        """As (points, k, channels)."""
        return tensor.flatten(2).mT.reshape(collector.groups(len(tensor)), -1, tensor.shape[1])

    def _patches(self, weight: Tensor, source: Tensor) -> Tensor:
        """As (batch, channels · kernel, positions)."""
        source = functional.pad(source, [pad for pad in self.padding[::-1] for _ in range(2)])
        for axis, (kernel, stride, gap) in enumerate(
            zip(weight.shape[2:], self.stride, self.dilation, strict=True), 2
        ):
            source = source.unfold(axis, gap * (kernel - 1) + 1, stride)[..., ::gap]
        first = weight.ndim  # of the kernel's axes
        order = 0, 1, *range(first, source.ndim), *range(2, first)
        return source.permute(order).reshape(len(source), -1, source.shape[2:first].numel())

    def _gradients(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        """The weight's gradient for each member of the batch."""
        sides = output.flatten(2), self._patches(weight, source)
        left, right = (side.unflatten(1, (self.groups, -1)) for side in sides)
        return (left @ right.mT).flatten(1)

    def report(self, collector: Collector, weight: Tensor, output: Tensor, source: Tensor) -> None:
        """Note this use of the weight, as factors or densely, whichever is cheaper."""
        groups = collector.groups(len(output))
        terms = output.numel() // output.shape[1] // groups
        size = terms * (len(weight) + weight.shape[1:].numel())
        if self.groups == 1 and 2 * size < weight.numel():  # their products cost more than dense
            patches = self.by_point(collector, self._patches(weight, source))
            return collector.add(weight, self.by_point(collector, output), patches)
        patch = source[0].numel() * weight.shape[2:].numel()
        height = max(sizes.PATCHES.on(source.device) // patch, 1)
        pairs = zip(output.split(height), source.split(height), strict=True)
        rows = torch.cat([self._gradients(weight, *pair) for pair in pairs])
        return collector.add(weight, _summed(rows.view(groups, -1, weight.numel())))

    def weight_gradient(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        """The gradient of all the points together."""
        return self._gradients(weight, output, source).sum(0).view(weight.shape)

    def rows(self, x: Tensor) -> int:
        """How many the layer takes from x."""
        return len(x)


Layer = Linear | Convolution


def _summed(terms: Tensor) -> Tensor:
    return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)


def product(
    collector: Collector, layer: Layer, x: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """The layer's result, captured.

    Its derivatives by x are more such products. So a residual that calls `autograd.grad` or
    `torch.func` only adds to them, and every use of the weight is captured.
    """
    function = _TransformedProduct if is_transformed() else _Product
    return function.apply(collector, layer, x, weight, bias)


def is_transformed() -> bool:
    """Whether this runs within a transform of `torch.func`, or with dual tensors."""
    return internals.transforms_active() or internals.forward_mode_active()


def _save(
    ctx: Any, collector: Collector, layer: Layer, x: Tensor, weight: Tensor, bias: Tensor | None
) -> None:
    ctx.save_for_backward(x, weight)
    ctx.about = collector, layer, weight, bias
    collector.nodes.add(ctx)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    collector, layer, weight, bias = ctx.about
    x, _ = ctx.saved_tensors
    _, _, x_needs, weight_needs, bias_needs = ctx.needs_input_grad
    sides = (x, grad) if layer.transposed else (grad, x)
    x_grad = weight_grad = bias_grad = None
    with internals.unwatched():
        collects = collector.mode is not None and collector.divides(layer.rows(x))
        records = collects and collector.mode == "record"
        if collects:
            rows = layer.by_point(collector, grad)
            collector.signal(rows)
        if x_needs and (not collector.mode or collector.needs(x)):
            x_grad = product(collector, layer.adjoint(x, grad, weight), grad, weight, None)
        if not (collects and collector.is_weight(weight)):
            weight_grad = layer.weight_gradient(weight, *sides) if weight_needs else None
        elif records:
            layer.report(collector, weight, *sides)
        if not (collects and collector.is_weight(bias)):
            bias_grad = _bias_gradient(layer, grad) if bias_needs else None
        elif records:
            collector.add(bias, _summed(rows))
    return None, None, x_grad, weight_grad, bias_grad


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
            lookup.report(collector, indices, _summed(rows).view(*indices.shape, -1))
        else:
            collector.add(weight, _summed(rows))
        return (None,) * 6
