"""The autograd functions that report to a collector: products, broadcast weights and lookups."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.runtime import internals


class Linear(NamedTuple):
    """x·Wᵀ + b, or x·W + b if `transposed`."""

    transposed: bool
    batch: int  # as in `Collector.by_point`

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(x, weight.T if self.transposed else weight, bias)

    def adjoint(self, x: Tensor, grad: Tensor, weight: Tensor) -> "Linear":
        return Linear(not self.transposed, self.batch)

    def by_point(self, collector: Collector, tensor: Tensor) -> Tensor:
        """As (points, k, channels)."""
        return collector.by_point(tensor, self.batch)

    def report(self, collector: Collector, weight: Tensor, output: Tensor, source: Tensor) -> None:
        """`output` is on the side of the weight's rows, and `source` on that of its columns."""
        collector.add(weight, self.by_point(collector, output), self.by_point(collector, source))

    def weight_gradient(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        return output.flatten(0, -2).T @ source.flatten(0, -2)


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
        axes = zip(x.shape[2:], grad.shape[2:], weight.shape[2:], *self[:3], strict=True)
        rest = tuple(
            0 if self.transposed else size - (out - 1) * stride + 2 * pad - gap * (kernel - 1) - 1
            for size, out, kernel, stride, pad, gap in axes
        )
        return self._replace(transposed=not self.transposed, output_padding=rest)

    def by_point(self, collector: Collector, tensor: Tensor) -> Tensor:
        return tensor.flatten(2).mT.reshape(collector.points, -1, tensor.shape[1])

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

    def _rows(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        """The weight's gradient for each member of the batch."""
        sides = output.flatten(2), self._patches(weight, source)
        left, right = (side.unflatten(1, (self.groups, -1)) for side in sides)
        return (left @ right.mT).flatten(1)

    def report(self, collector: Collector, weight: Tensor, output: Tensor, source: Tensor) -> None:
        terms = output.numel() // output.shape[1] // collector.points
        size = terms * (len(weight) + weight.shape[1:].numel())
        if self.groups == 1 and 2 * size < weight.numel():  # their products cost more than dense
            patches = self.by_point(collector, self._patches(weight, source))
            return collector.add(weight, self.by_point(collector, output), patches)
        patch = source[0].numel() * weight.shape[2:].numel()
        height = max((2**20 if source.is_cpu else 2**27) // patch, 1)
        pairs = zip(output.split(height), source.split(height), strict=True)
        rows = torch.cat([self._rows(weight, *pair) for pair in pairs])
        return collector.add(weight, _summed(rows.view(collector.points, -1, weight.numel())))

    def weight_gradient(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        return self._rows(weight, output, source).sum(0).view(weight.shape)


def _summed(terms: Tensor) -> Tensor:
    return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)


class Product(torch.autograd.Function):
    """A linear layer or a convolution.

    Its backward pass is itself, transposed. So a residual that calls `autograd.grad` only adds
    more of these products to the graph, and every use of the weight is captured.
    """

    @staticmethod
    def forward(
        ctx: Any, collector: Collector, layer: Any, x: Tensor, weight: Tensor, bias: Any
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.collector, ctx.layer, ctx.weight, ctx.bias = collector, layer, weight, bias
        collector.nodes.add(ctx)
        return layer(x, weight, bias).detach()  # no view, so in-place activations may follow

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        collector, layer, weight, bias = ctx.collector, ctx.layer, ctx.weight, ctx.bias
        x, _ = ctx.saved_tensors
        sides = (x, grad) if layer.transposed else (grad, x)
        x_grad = weight_grad = bias_grad = None
        with internals.unwatched():
            if collector.mode:
                collector.signal(rows := layer.by_point(collector, grad))
            if ctx.needs_input_grad[2] and (not collector.mode or collector.needs(x)):
                x_grad = Product.apply(
                    collector, layer.adjoint(x, grad, weight), grad, weight, None
                )
            if not collector.takes(weight):
                if ctx.needs_input_grad[3]:
                    weight_grad = layer.weight_gradient(weight, *sides)
            elif collector.mode == "record":
                layer.report(collector, weight, *sides)
            if not collector.takes(bias):
                if ctx.needs_input_grad[4]:
                    bias_grad = layer.by_point(collector, grad).sum((0, 1))
            elif collector.mode == "record":
                collector.add(bias, _summed(rows))
        return None, None, x_grad, weight_grad, bias_grad


class Lookup(NamedTuple):
    """Rows of an embedding."""

    table: Tensor
    indices: Tensor
    padding: int | None  # the row that gets no gradient

    def masked(self, indices: Tensor, grad: Tensor) -> Tensor:
        return grad if self.padding is None else grad * (indices != self.padding)[..., None]

    def report(self, collector: Collector, indices: Tensor, grad: Tensor) -> None:
        collector.add(self.table, indices.long(), self.masked(indices, grad))


class Look(torch.autograd.Function):
    """A lookup whose indices belong to the points."""

    @staticmethod
    def forward(ctx: Any, collector: Collector, lookup: Lookup, table: Tensor) -> Tensor:
        ctx.collector, ctx.lookup = collector, lookup
        ctx.set_materialize_grads(False)
        collector.nodes.add(ctx)
        return functional.embedding(lookup.indices, table).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        collector, (table, indices, _) = ctx.collector, ctx.lookup
        if grad is not None and not collector.mode:
            rows = ctx.lookup.masked(indices, grad).reshape(-1, table.shape[1])
            return None, None, grad.new_zeros(table.shape).index_add(0, indices.flatten(), rows)
        if grad is not None:
            collector.signal(rows := collector.by_point(grad))
            ctx.lookup.report(collector, collector.by_point(indices[..., None])[..., 0], rows)
        return None, None, None


class Spread(torch.autograd.Function):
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
        ctx.collector, ctx.weight, ctx.about = collector, weight, (shape, over, axes, lookup)
        collector.nodes.add(ctx)
        sizes = [over[axis] if axis in axes else size for axis, size in enumerate(shape)]
        return weight.detach().reshape(shape).expand(sizes)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        collector, weight, (shape, over, axes, lookup) = ctx.collector, ctx.weight, ctx.about
        if not collector.mode:
            return None, grad.sum_to_size(shape).reshape(weight.shape), *[None] * 4
        if axes[0] or (len(axes) == 2 and collector.axis(over)):
            grad = grad.transpose(0, 1)
        collector.signal(rows := grad.reshape(collector.points, -1, weight.numel()))
        if lookup:
            indices = lookup.indices.reshape(1, -1).expand(collector.points, -1)
            lookup.report(collector, indices, _summed(rows).view(*indices.shape, -1))
        else:
            collector.add(weight, _summed(rows))
        return (None,) * 6
