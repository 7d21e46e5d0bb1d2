"""Puts captured functions in the place of the operations that use a weight.

Each handler takes its operation's own arguments, and returns None to leave it as it is.
"""

import functools
import inspect
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector, active_collector
from psqp_dist.jacobian.capture.functions import Convolution, Linear, Look, Lookup, Product, Spread
from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import PLAIN, Watcher, dressed_as
from psqp_dist.runtime.settings import end_autocast

_MOST_ROWS = 2**24  # of an embedding, whose indices travel as float32


class Capture(Watcher):
    def __init__(self, collector: Collector, device: torch.device) -> None:
        super().__init__()
        self.collector, self._device = collector, device
        self._lookups: dict[int, tuple[Tensor, Lookup]] = {}  # by the id of their results
        self._batch = 0  # inside attention, its number of sequences

    @contextmanager
    def running(self) -> Iterator[None]:
        token = active_collector.set(self.collector)
        try:
            with self:
                yield
        finally:
            active_collector.reset(token)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs, handler = kwargs or {}, _HANDLERS.get(func)
        if func is functional.multi_head_attention_forward:
            return self._attention(*args, **kwargs)
        if handler and torch.is_grad_enabled() and "out" not in kwargs:
            with internals.unwatched():
                end_autocast(self._device)
                self.collector.checkpointed |= internals.saves_by_hooks()
                tensors = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)]
                real = all(not t.is_complex() and t.layout is torch.strided for t in tensors)
                result = handler(self, func, *args, **kwargs) if real else None
            if result is not None:
                plain = all(type(tensor) in PLAIN for tensor in tensors)
                return result if plain else dressed_as(func(*args, **kwargs), result)
        return func(*args, **kwargs)

    def _attention(self, query: Tensor, *args: Any, **kwargs: Any) -> Any:
        """A mode sees torch's attention as one call, in which the points are on the second axis."""
        self._batch = query.shape[1] if query.ndim == 3 else 0
        self.collector.sequence_first |= min(query.shape[:2]) > 1 and query.is_contiguous()
        try:
            with self:
                return internals.attention_inside(query, *args, **kwargs)
        finally:
            self._batch = 0

    def _product(self, layer: Any, rows: int, x: Tensor, weight: Tensor, bias: Any) -> Any:
        collector = self.collector
        fits = (
            collector.divides(rows)
            and id(x) not in collector.numbers
            and (bias is None or bias.ndim == 1)
        )
        if fits and (collector.is_weight(weight) or collector.is_weight(bias)):
            return Product.apply(collector, layer, x, weight, bias)
        return None

    def _linear(self, x: Tensor, weight: Tensor, bias: Any, transposed: bool) -> Any:
        if weight.ndim != 2 or x.ndim < 2:
            return None
        layer = Linear(transposed, self._batch)
        return self._product(layer, x.shape[:-1].numel(), x, weight, bias)

    def linear(self, func: Any, input: Tensor, weight: Tensor, bias: Any = None) -> Any:
        return self._linear(input, weight, bias, False)

    def addmm(
        self, func: Any, input: Tensor, mat1: Tensor, mat2: Tensor, *, beta: Any = 1, alpha: Any = 1
    ) -> Any:
        if beta == 1 == alpha and input.shape == mat2.shape[1:]:
            return self._linear(mat1, mat2, input, True)
        if (product := self.matmul(func, mat1, mat2)) is None:
            return None
        product, shift = alpha * product, beta * input if beta else 0
        summed = self.elementwise(torch.add, product, shift)
        return product + shift if summed is None else summed

    def matmul(self, func: Any, input: Tensor, other: Any = None, mat2: Any = None) -> Any:
        other, is_weight = mat2 if other is None else other, self.collector.is_weight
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

    def einsum(self, func: Any, equation: Any, *operands: Any) -> Any:
        """Of a matrix and a tensor that share one letter."""
        parts = isinstance(equation, str) and re.split(",|->", equation.replace(" ", ""))
        if not parts or len(parts) != 3 or len(operands) != 2:
            return None
        for place in (1, 0):
            (own, weight), (rest, x) = ((parts[i], operands[i]) for i in (place, 1 - place))
            shared = [letter for letter in own if letter in rest]
            if len(own) != 2 or len(shared) != 1 or shared[0] in parts[2] or own[0] == own[1]:
                continue
            kept, new = rest.replace(shared[0], ""), own.replace(shared[0], "")
            if self.collector.is_weight(weight) and not self.collector.is_weight(x):
                x = func(f"{rest}->{kept}{shared[0]}", x)
                if x.shape[-1] == weight.shape[own.index(shared[0])]:
                    found = self._linear(x, weight, None, own[0] == shared[0])
                    return None if found is None else func(f"{kept}{new}->{parts[2]}", found)
        return None

    def convolution(
        self, func: Any, input: Tensor, weight: Tensor, bias: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        transposed, count = "transpose" in func.__name__, int(func.__name__[-2])
        names = ["output_padding", "groups", "dilation"] if transposed else ["dilation", "groups"]
        given = dict(zip(["stride", "padding", *names], args, strict=False)) | kwargs

        def each(name: str, default: int) -> tuple[int, ...]:
            value = given.get(name, default)
            values = tuple(value) if isinstance(value, Sequence) else (value,)
            return values * count if len(values) == 1 else values

        stride, dilation, more = each("stride", 1), each("dilation", 1), each("output_padding", 0)
        if not input.ndim == weight.ndim == count + 2 or any(map(int.__ge__, more, stride)):
            return None
        if isinstance(word := given.get("padding"), str):
            spans = zip(weight.shape[2:], dilation, strict=False)
            totals = [gap * (kernel - 1) * (word == "same") for kernel, gap in spans]
            given["padding"] = [total // 2 for total in totals]
            if any(total % 2 for total in totals):
                input = functional.pad(input, [pad for t in totals[::-1] for pad in (0, t % 2)])
        padding, groups = each("padding", 0), given.get("groups", 1)
        layer = Convolution(stride, padding, dilation, transposed, more, groups)
        return self._product(layer, len(input), input, weight, bias)

    def embedding(self, func: Any, input: Tensor, weight: Tensor, **options: Any) -> Any:
        collector, padding = self.collector, options.get("padding_idx")
        if options.get("max_norm") is not None or options.get("scale_grad_by_freq"):
            return None
        if weight.ndim != 2 or len(weight) > _MOST_ROWS or not collector.is_weight(weight):
            return None
        lookup, shape = Lookup(weight, input, padding and padding % len(weight)), input.shape
        # Other square indices are those of relative positions.
        several = len(shape) > 1 and collector.divides(shape[0]) and shape[0] != shape[1]
        batched = several or (len(shape) > 1 and collector.points in shape[:2])
        if shape == (collector.points,) or (batched and (shape[0] > 1 or collector.points == 1)):
            result = Look.apply(collector, lookup, weight)
        else:
            result = functional.embedding(input, weight, padding)
        self._lookups[id(result)] = result, lookup
        return result

    def index(self, func: Any, table: Tensor, indices: Any) -> Any:
        if id(table) not in self.collector.numbers or not isinstance(indices, Tensor):
            return None
        if indices.dtype is not torch.int64 or indices.device != table.device or table.ndim != 2:
            return None
        return self.embedding(func, indices + len(table) * (indices < 0), table)

    def _spread(self, weight: Tensor, shape: Sequence[int], x: Tensor) -> Tensor | None:
        """`weight` in `shape`, ready to meet x, if it is a weight and broadcast over the points."""
        collector, shape = self.collector, (*[1] * (x.ndim - len(shape)), *shape)
        if not weight.requires_grad or not 0 < len(shape) == x.ndim or weight.device != x.device:
            return None
        first = shape[0] == 1 and collector.divides(len(x))
        second = x.ndim > 2 and shape[1] == 1 and x.shape[1] == collector.points > 1
        source = internals.base(weight)
        rows, lookup = self._lookups.get(id(weight if source is None else source), (weight, None))
        if lookup and not (weight.is_contiguous() and weight.numel() == rows.numel()):
            lookup = None
        axes = [0] * first + [1] * (second and (first or not lookup or len(x) != collector.points))
        if not axes or not (lookup or collector.is_weight(weight)) or collector.is_weight(x):
            return None
        return Spread.apply(collector, weight, shape, x.shape, axes, lookup)

    def elementwise(self, func: Any, *operands: Any, **kwargs: Any) -> Any:
        """An operation of two tensors, of which a weight is broadcast over the points."""
        if len(operands) != 2 or not all(isinstance(operand, Tensor) for operand in operands):
            return None
        for position, (weight, x) in enumerate([operands, operands[::-1]]):
            promotes_alike = weight.ndim or weight.dtype is x.dtype
            if promotes_alike and (spread := self._spread(weight, weight.shape, x)) is not None:
                return func(x, spread, **kwargs) if position else func(spread, x, **kwargs)
        return None

    def expand(self, func: Any, weight: Tensor, *args: Any, **kwargs: Any) -> Any:
        """A weight for each point, such as a class token."""
        like = func(weight.detach(), *args, **kwargs)
        if like.shape[:1] != (self.collector.points,):
            return None
        spread = self._spread(weight, weight.shape, like)
        return None if spread is None else spread.expand(like.shape)

    def _by_channel(self, weight: Tensor, x: Tensor) -> Tensor | None:
        return self._spread(weight, (weight.numel(), *[1] * (x.ndim - 2)), x)

    def normalization(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(_names(func), args, strict=False)) | kwargs
        x, own = given["input"], {}
        if given.get("training"):  # BatchNorm then mixes the points
            return None
        for name in ("weight", "bias"):
            if (weight := given.pop(name, None)) is not None:
                last = "normalized_shape" in given
                spread = (
                    self._spread(weight, weight.shape, x) if last else self._by_channel(weight, x)
                )
                own[name] = weight if last else weight.reshape(-1, *[1] * (x.ndim - 2)), spread
        if all(spread is None for _, spread in own.values()):
            return None
        result = func(**given)
        for name, (weight, spread) in own.items():
            operand = weight if spread is None else spread
            result = result * operand if name == "weight" else result + operand
        return result.to(x.dtype)

    def prelu(self, func: Any, input: Tensor, weight: Tensor) -> Any:
        slope = self._by_channel(weight, input)
        return None if slope is None else torch.where(input > 0, input, slope * input)


@functools.cache
def _names(func: Any) -> list[str]:
    return list(inspect.signature(func).parameters)


_TABLE: list[tuple[list[Any], str, Any]] = [
    ([functional], "linear", Capture.linear),
    ([torch, Tensor], "addmm", Capture.addmm),
    ([torch, Tensor], "matmul mm", Capture.matmul),
    ([Tensor], "__matmul__", Capture.matmul),
    ([torch], "einsum", Capture.einsum),
    ([torch], "conv1d conv2d conv3d", Capture.convolution),
    ([torch], "conv_transpose1d conv_transpose2d conv_transpose3d", Capture.convolution),
    ([functional], "embedding", Capture.embedding),
    ([Tensor], "expand", Capture.expand),
    ([Tensor], "__getitem__", Capture.index),
    ([torch, Tensor], "add sub mul div", Capture.elementwise),
    ([functional], "layer_norm rms_norm group_norm", Capture.normalization),
    ([functional], "batch_norm instance_norm", Capture.normalization),
    ([functional], "prelu", Capture.prelu),
]
_HANDLERS = {
    getattr(space, name): handler
    for spaces, names, handler in _TABLE
    for space in spaces
    for name in names.split()
}
