"""The products with a weight that have factors: linear layers and convolutions, also spectral."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.runtime import sizes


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
        if self._is_pointwise(weight):  # for which a plain product is at least twice as quick
            matrix = weight.flatten(1).T if self.transposed else weight.flatten(1)
            found = matrix.expand(len(x), -1, -1) @ x.flatten(2)
            return (found if bias is None else found.add_(bias[:, None])).unflatten(2, x.shape[2:])
        # Unlike `torch.convolution`, these take complex numbers.
        stride, padding, dilation, transposed, more, groups = self
        if transposed:
            function = getattr(torch, f"conv_transpose{len(stride)}d")
            return function(x, weight, bias, stride, padding, more, groups, dilation)
        function = getattr(torch, f"conv{len(stride)}d")
        return function(x, weight, bias, stride, padding, dilation, groups)

    def _is_pointwise(self, weight: Tensor) -> bool:
        return {self.groups, *self.stride, *weight.shape[2:]} == {1} and not any(self.padding)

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
        if any(self.padding):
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
        return collector.add(weight, summed(rows.view(groups, -1, weight.numel())))

    def weight_gradient(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        """The gradient of all the points together."""
        return self._gradients(weight, output, source).sum(0).view(weight.shape)

    def rows(self, x: Tensor) -> int:
        """How many the layer takes from x."""
        return len(x)


class Spectral(NamedTuple):
    """A matrix for each mode, with the members of `Linear`.

    x is (batch, inputs, *modes). The weight is (outputs, inputs, *modes), or (inputs, outputs,
    *modes) if `transposed`. There is no bias.
    """

    transposed: bool

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        # A batch of complex products is several times as quick if each is contiguous.
        matrices = weight if self.transposed else weight.transpose(0, 1)
        rows, matrices = (side.flatten(2).permute(2, 0, 1).contiguous() for side in (x, matrices))
        return (rows @ matrices).permute(1, 2, 0).unflatten(2, x.shape[2:]).contiguous()

    def adjoint(self, x: Tensor, grad: Tensor, weight: Tensor) -> "Spectral":
        """The layer that takes `grad` to the gradient by x."""
        return Spectral(not self.transposed)

    def by_point(self, collector: Collector, tensor: Tensor) -> Tensor:
        """As (points, k, channels, modes)."""
        return tensor.flatten(2).unflatten(0, (collector.groups(len(tensor)), -1))

    def report(self, collector: Collector, weight: Tensor, output: Tensor, source: Tensor) -> None:
        """Note this use of the weight. `output` goes with its rows, `source` with its columns."""
        collector.add(weight, self.by_point(collector, output), self.by_point(collector, source))

    def weight_gradient(self, weight: Tensor, output: Tensor, source: Tensor) -> Tensor:
        """The gradient of all the points together."""
        return torch.einsum("br...,bc...->rc...", output, source)

    def rows(self, x: Tensor) -> int:
        """How many the layer takes from x."""
        return len(x)


Layer = Linear | Convolution | Spectral


def summed(terms: Tensor) -> Tensor:
    """The sum over the second axis, with no copy if there is one term."""
    return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)
