"""How each operation that uses a weight is captured."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.jacobian.capture.einsum import Contraction, contraction
from psqp_dist.jacobian.capture.functions import CapturedBroadcast, CapturedLookup, Lookup, product
from psqp_dist.jacobian.capture.layers import Convolution, Layer, Linear, Spectral
from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import TorchFunction

Handler = Callable[..., Tensor | None]

_MOST_ROWS = 2**24  # of an embedding, whose indices travel as float32


class Handlers:
    """Each takes its operation and that one's arguments, and returns None to leave it as it is.

    Attributes:
        sequences: Inside attention, its number of sequences.
    """

    def __init__(self, collector: Collector) -> None:
        self.collector = collector
        self.sequences = 0
        self._lookups: dict[int, tuple[Tensor, Lookup]] = {}  # by the id of their results

    def _product(
        self, layer: Layer, x: Tensor, weight: Tensor, bias: Tensor | None
    ) -> Tensor | None:
        collector = self.collector
        fits = (
            collector.divides(layer.rows(x))
            and id(x) not in collector.numbers
            and (bias is None or bias.ndim == 1)
        )
        if fits and (collector.is_weight(weight) or collector.is_weight(bias)):
            return product(collector, layer, x, weight, bias)
        return None

    def _linear(
        self, x: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool
    ) -> Tensor | None:
        if weight.ndim != 2 or x.ndim < 2:
            return None
        return self._product(Linear(transposed, self.sequences), x, weight, bias)

    def linear(
        self, func: TorchFunction, input: Tensor, weight: Tensor, bias: Tensor | None = None
    ) -> Tensor | None:
        """x·Wᵀ + b."""
        return self._linear(input, weight, bias, False)

    def transformed_linear(
        self, func: TorchFunction, input: Tensor, weight: Tensor, bias: Tensor | None = None
    ) -> Tensor | None:
        """The same under `torch.func`, which hides the rows and whatever is made from a weight."""
        numbers = self.collector.numbers
        if id(weight) not in numbers or weight.ndim != 2 or id(input) in numbers:
            return None
        if bias is None or (id(bias) in numbers and bias.ndim == 1):
            return product(self.collector, Linear(False, 0), input, weight, bias)
        return product(self.collector, Linear(False, 0), input, weight, None) + bias

    def transformed_matmul(
        self, func: TorchFunction, input: Tensor, other: Any = None, mat2: Any = None
    ) -> Tensor | None:
        """x·W under `torch.func`."""
        weight = mat2 if other is None else other
        numbers = self.collector.numbers
        if id(weight) not in numbers or weight.ndim != 2 or id(input) in numbers:
            return None
        return product(self.collector, Linear(True, 0), input, weight, None)

    def addmm(
        self,
        func: TorchFunction,
        input: Tensor,
        mat1: Tensor,
        mat2: Tensor,
        *,
        beta: float = 1,
        alpha: float = 1,
    ) -> Tensor | None:
        """β·input + α·mat1·mat2."""
        if beta == 1 == alpha and input.shape == mat2.shape[1:]:
            return self._linear(mat1, mat2, input, True)
        result = self.matmul(func, mat1, mat2)
        if result is None:
            return None
        result = alpha * result
        shift = beta * input if beta else 0
        summed = self.elementwise(torch.add, result, shift)
        return result + shift if summed is None else summed

    def matmul(
        self, func: TorchFunction, input: Tensor, other: Any = None, mat2: Any = None
    ) -> Tensor | None:
        """A product with a weight on either side."""
        other = mat2 if other is None else other
        is_weight = self.collector.is_weight
        if not isinstance(other, Tensor):
            return None
        if input.ndim == 2 and is_weight(input):
            if other.ndim < 2 or is_weight(other):
                return None
            found = self._linear(other.mT, input, None, False)
            return None if found is None else found.mT.contiguous()
        if other.ndim == 1 and is_weight(other):
            found = self._linear(input, other[None], None, False)
            return None if found is None else found[..., 0]
        return self._linear(input, other, None, True)

    def einsum(self, func: TorchFunction, equation: object, *operands: Any) -> Tensor | None:
        """A product with a matrix, or with one for each mode, as in a spectral convolution."""
        if not isinstance(equation, str) or not all(isinstance(own, Tensor) for own in operands):
            return None
        for place in (1, 0):
            letters = contraction(equation, operands, place)
            if letters is None:
                continue
            weight, x = operands[place], operands[1 - place]
            if self.collector.is_weight(weight) and not self.collector.is_weight(x):
                found = self._contracted(letters, x, weight)
                ordered = letters.batch + letters.new + letters.modes
                return None if found is None else func(f"{ordered}->{letters.result}", found)
        return None

    def _contracted(self, letters: Contraction, x: Tensor, weight: Tensor) -> Tensor | None:
        """The product, with its axes in the order of the batch, the new letter and the modes."""
        _, own, _, batch, shared, new, modes = letters
        x = torch.einsum(f"{letters.x}->{batch}{shared}{modes}", x)
        transposed = own.index(shared) < own.index(new)
        if not modes:
            return self._linear(x, weight, None, transposed)
        if not own.endswith(modes):
            matrix = shared + new if transposed else new + shared
            weight = torch.einsum(f"{own}->{matrix}{modes}", weight)
        found = self._product(Spectral(transposed), x.flatten(0, len(batch) - 1), weight, None)
        return None if found is None else found.unflatten(0, x.shape[: len(batch)])

    def convolution(
        self,
        func: TorchFunction,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Tensor | None:
        """A convolution in one to three dimensions, or its transpose."""
        transposed = "transpose" in func.__name__
        count = int(func.__name__[-2])
        names = ["output_padding", "groups", "dilation"] if transposed else ["dilation", "groups"]
        given = dict(zip(["stride", "padding", *names], args, strict=False)) | kwargs

        def each(name: str, default: int) -> tuple[int, ...]:
            value = given.get(name, default)
            values = tuple(value) if isinstance(value, Sequence) else (value,)
            return values * count if len(values) == 1 else values

        stride = each("stride", 1)
        dilation = each("dilation", 1)
        more = each("output_padding", 0)
        if not input.ndim == weight.ndim == count + 2 or any(map(int.__ge__, more, stride)):
            return None
        if isinstance(given.get("padding"), str):
            spans = zip(weight.shape[2:], dilation, strict=False)
            totals = [
                gap * (kernel - 1) if given["padding"] == "same" else 0 for kernel, gap in spans
            ]
            given["padding"] = [total // 2 for total in totals]
            if any(total % 2 for total in totals):
                input = functional.pad(input, [pad for t in totals[::-1] for pad in (0, t % 2)])
        padding = each("padding", 0)
        groups = given.get("groups", 1)
        layer = Convolution(stride, padding, dilation, transposed, more, groups)
        return self._product(layer, input, weight, bias)

    def embedding(
        self, func: TorchFunction, input: Tensor, weight: Tensor, **options: Any
    ) -> Tensor | None:
        """Rows of a table."""
        collector = self.collector
        padding = options.get("padding_idx")
        if options.get("max_norm") is not None or options.get("scale_grad_by_freq"):
            return None
        if weight.ndim != 2 or len(weight) > _MOST_ROWS or not collector.is_weight(weight):
            return None
        if weight.is_complex():
            return None
        lookup = Lookup(weight, input, padding and padding % len(weight))
        shape = input.shape
        # Other square indices are those of relative positions.
        several = len(shape) > 1 and collector.divides(shape[0]) and shape[0] != shape[1]
        batched = several or (len(shape) > 1 and collector.points in shape[:2])
        if shape == (collector.points,) or (batched and (shape[0] > 1 or collector.points == 1)):
            result = CapturedLookup.apply(collector, lookup, weight)
        else:
            result = functional.embedding(input, weight, padding)
        self._lookups[id(result)] = result, lookup
        return result

    def index(self, func: TorchFunction, table: Tensor, indices: object) -> Tensor | None:
        """table[indices], which is an embedding too."""
        if id(table) not in self.collector.numbers or not isinstance(indices, Tensor):
            return None
        if indices.dtype is not torch.int64 or indices.device != table.device or table.ndim != 2:
            return None
        return self.embedding(func, torch.where(indices < 0, indices + len(table), indices), table)

    def assignment(
        self, func: TorchFunction, target: Tensor, index: object, value: object
    ) -> Tensor | None:
        """target[slices] = value, as in a spectral layer. Its node does not tell where it wrote."""
        slices = index if isinstance(index, tuple | list) else [index]
        if not all(isinstance(own, slice) for own in slices) or internals.base(target) is not None:
            return None
        if not (isinstance(value, Tensor) and value.requires_grad and value.ndim == target.ndim):
            return None
        if type(target) is not Tensor or type(value) is not Tensor:
            return None
        func(target, index, value)
        self.collector.rowwise.add(get_gradient_edge(target).node)
        return target  # which Python drops

    def _broadcast(self, weight: Tensor, shape: Sequence[int], x: Tensor) -> Tensor | None:
        """`weight` in `shape`, ready to meet x, if it is a weight and broadcast over the points."""
        collector = self.collector
        shape = (*[1] * (x.ndim - len(shape)), *shape)
        if not weight.requires_grad or not 0 < len(shape) == x.ndim or weight.device != x.device:
            return None
        first = shape[0] == 1 and collector.divides(len(x))
        second = x.ndim > 2 and shape[1] == 1 and x.shape[1] == collector.points > 1
        source = internals.base(weight)
        rows, lookup = self._lookups.get(id(weight if source is None else source), (weight, None))
        if lookup and not (weight.is_contiguous() and weight.numel() == rows.numel()):
            lookup = None
        axes = [0] if first else []
        if second and (first or not lookup or len(x) != collector.points):
            axes.append(1)
        if not axes or not (lookup or collector.is_weight(weight)) or collector.is_weight(x):
            return None
        return CapturedBroadcast.apply(collector, weight, shape, x.shape, axes, lookup)

    def elementwise(self, func: TorchFunction, *operands: Any, **kwargs: Any) -> Tensor | None:
        """An operation of two tensors, of which a weight is broadcast over the points."""
        if len(operands) != 2 or not all(isinstance(operand, Tensor) for operand in operands):
            return None
        if operands[0].shape == operands[1].shape and self.collector.points > 1:
            return None
        for position, (weight, x) in enumerate([operands, operands[::-1]]):
            promotes_alike = weight.ndim or weight.dtype is x.dtype
            copies = self._broadcast(weight, weight.shape, x) if promotes_alike else None
            if copies is not None:
                return func(x, copies, **kwargs) if position else func(copies, x, **kwargs)
        return None

    def expand(
        self, func: TorchFunction, weight: Tensor, *args: Any, **kwargs: Any
    ) -> Tensor | None:
        """A weight for each point, such as a class token."""
        like = func(weight.detach(), *args, **kwargs)
        if like.shape[:1] != (self.collector.points,):
            return None
        copies = self._broadcast(weight, weight.shape, like)
        return None if copies is None else copies.expand(like.shape)

    def _by_channel(self, weight: Tensor, x: Tensor) -> Tensor | None:
        return self._broadcast(weight, (weight.numel(), *[1] * (x.ndim - 2)), x)

    def normalization(self, func: TorchFunction, *args: Any, **kwargs: Any) -> Tensor | None:
        """A normalization without its weight and bias, which are then applied apart."""
        given = dict(zip(_names(func), args, strict=False)) | kwargs
        x = given["input"]
        if given.get("training"):  # BatchNorm then mixes the points
            return None
        own = {}
        for name in ("weight", "bias"):
            weight = given.pop(name, None)
            if weight is not None and "normalized_shape" in given:
                own[name] = weight, self._broadcast(weight, weight.shape, x)
            elif weight is not None:
                own[name] = weight.reshape(-1, *[1] * (x.ndim - 2)), self._by_channel(weight, x)
        if all(copies is None for _, copies in own.values()):
            return None
        result = func(**given)
        for name, (weight, copies) in own.items():
            operand = weight if copies is None else copies
            result = result * operand if name == "weight" else result + operand
        return result.to(x.dtype)

    def prelu(self, func: TorchFunction, input: Tensor, weight: Tensor) -> Tensor | None:
        """A rectifier with a trained slope."""
        slope = self._by_channel(weight, input)
        return None if slope is None else torch.where(input > 0, input, slope * input)


@functools.cache
def _names(func: TorchFunction) -> list[str]:
    return list(inspect.signature(func).parameters)


def _by_function(*table: tuple[Sequence[object], str, Handler]) -> dict[TorchFunction, Handler]:
    return {
        getattr(space, name): handler
        for spaces, names, handler in table
        for space in spaces
        for name in names.split()
    }


HANDLERS = _by_function(
    ([functional], "linear", Handlers.linear),
    ([torch, Tensor], "addmm", Handlers.addmm),
    ([torch, Tensor], "matmul mm", Handlers.matmul),
    ([Tensor], "__matmul__", Handlers.matmul),
    ([torch], "einsum", Handlers.einsum),
    ([torch], "conv1d conv2d conv3d", Handlers.convolution),
    ([torch], "conv_transpose1d conv_transpose2d conv_transpose3d", Handlers.convolution),
    ([functional], "embedding", Handlers.embedding),
    ([Tensor], "expand", Handlers.expand),
    ([Tensor], "__getitem__", Handlers.index),
    ([Tensor], "__setitem__", Handlers.assignment),
    ([torch, Tensor], "add sub mul div", Handlers.elementwise),
    ([functional], "layer_norm rms_norm group_norm", Handlers.normalization),
    ([functional], "batch_norm instance_norm", Handlers.normalization),
    ([functional], "prelu", Handlers.prelu),
)
TRANSFORMED_HANDLERS = _by_function(
    ([functional], "linear", Handlers.transformed_linear),
    ([torch, Tensor], "matmul mm", Handlers.transformed_matmul),
    ([Tensor], "__matmul__", Handlers.transformed_matmul),
)
