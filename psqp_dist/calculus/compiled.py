"""A jet's forward and backward pass by the fused CPU kernel in csrc/, where that can take it.

The kernel works on raw addresses, so every tensor is checked here. What fails a check is left to
`eager.py`, which gives the same result or torch's own error.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.calculus import stages
from psqp_dist.calculus.library import library
from psqp_dist.calculus.passes import Pass
from psqp_dist.calculus.stages import Affine, Smooth, Tanh
from psqp_dist.calculus.streams import Streams
from psqp_dist.calculus.tracing import Linear

_LARGEST_WEIGHT = 2**16  # past this it leaves the cache, and torch's packed products are quicker

# The structs and the stage numbers of csrc/.
_SHAPE, _STAGE = struct.Struct("5q"), struct.Struct("2q2P2d")
_LINEAR, _AFFINE, _TANH = range(3)
_SMOOTH = {
    taylor: kind
    for kind, taylor in enumerate(
        (stages.sine, stages.sigmoid, stages.silu, stages.gelu, stages.softplus), _TANH + 1
    )
}


class Unfit(Exception):
    """The kernel cannot take this pass. Nothing has been computed or reported."""


class Fused:
    """One pass, described to the kernel."""

    def __init__(self, plan: Pass, x: Tensor) -> None:
        if not x.is_cpu or x.dtype not in (torch.float32, torch.float64):
            raise Unfit
        if _is_traced() or not (kernel := library()):
            raise Unfit
        self._plan, self._kernel, self._dtype, self._input = plan, kernel, x.dtype, x.shape
        self._fixed: list[tuple[Tensor, int, int]] = []  # each with its address and its bytes
        (points, width), derivatives = x.shape, len(plan.streams.orders) - 1
        self._seeds = self._fix(plan.seeds, derivatives, width) if derivatives else 0
        parts = [
            _SHAPE.pack(x.itemsize, torch.get_num_threads(), points, width, len(plan.chain)),
            _packed_streams(plan.streams),
        ]
        for stage in plan.chain:
            if type(stage) is Linear:
                weight, bias = stage
                fan_in, width = width, weight.shape[0]
                if fan_in * width > _LARGEST_WEIGHT:
                    raise Unfit
                at_bias = 0 if bias is None else self._fix(bias, width)
                fields = _LINEAR, width, self._fix(weight, width, fan_in), at_bias, 0.0, 0.0
            elif type(stage) is Tanh:
                fields = _TANH, width, 0, 0, 0.0, 0.0
            elif type(stage) is Affine:
                at_scale, scale = self._constant(stage.scale, width)
                at_shift, shift = self._constant(stage.shift, width)
                fields = _AFFINE, width, at_scale, at_shift, scale, shift
            else:
                assert type(stage) is Smooth
                first, second = stage.constants or (0.0, 0.0)
                fields = _SMOOTH[stage.taylor], width, 0, 0, first, second
            parts.append(_STAGE.pack(*fields))
        self._network, self._output = b"".join(parts), (points, width)
        self._saved_size = _check(kernel.jets_saved_size(self._network)) if plan.keep else 0

    def _fix(self, tensor: Tensor, *shape: int) -> int:
        """The address of a tensor that both directions read."""
        address = _address(tensor, self._dtype, shape)
        self._fixed.append((tensor, address, tensor.nbytes))
        return address

    def _constant(self, value: Tensor | float, width: int) -> tuple[int, float]:
        """The address of a number for each column, or else the one number for all."""
        if isinstance(value, Tensor) and value.numel() != 1:
            return self._fix(value, *(1, width)[-value.ndim :]), 0.0
        return 0, float(value)

    def forward(self, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The streams of the output, and what `backward` needs."""
        x = x.contiguous()
        at_x = _address(x, self._dtype, self._input)
        jet = [x.new_empty(*self._output) for _ in self._plan.streams.orders]
        saved = [x.new_empty(self._saved_size)] if self._plan.keep else []
        at_saved = saved[0].data_ptr() if saved else 0
        _check(self._kernel.jets_forward(self._network, at_x, self._seeds, at_saved, _packed(jet)))
        return jet, saved

    def backward(
        self, x: Tensor, saved: Sequence[Tensor], grad: Sequence[Tensor], needs_x: bool
    ) -> list[Tensor | None]:
        """As `eager.backward`. Since `forward`, hooks and engines may have moved any tensor."""
        if _is_traced():
            raise Unfit
        for tensor, address, size in self._fixed:
            if tensor.data_ptr() != address or tensor.nbytes != size:
                raise Unfit
        x, grad = x.contiguous(), [stream.contiguous() for stream in grad]
        for stream in grad:
            _address(stream, self._dtype, self._output)
        at_x = _address(x, self._dtype, self._input)
        at_saved = _address(saved[0], self._dtype, (self._saved_size,)) if saved else 0
        x_grad = torch.empty_like(x) if needs_x else None
        grads, targets = self._targets(x)
        given = self._network, at_x, self._seeds, at_saved, _packed(grad)
        _check(self._kernel.jets_backward(*given, _packed([x_grad, *targets])))
        return [x_grad, *grads]

    def _targets(self, x: Tensor) -> tuple[list[Tensor | None], list[Tensor | None]]:
        """Room for the parameters' gradients, and all that the kernel fills, six for each layer."""
        streams, tape = self._plan.streams, self._plan.tape
        points, outputs = self._output
        k = streams.ends + 1 if streams.folds(outputs) else len(streams.orders)
        grads: list[Tensor | None] = []
        targets: list[Tensor | None] = []
        for weight, bias in self._plan.layers:
            weight_grad = bias_grad = weight_rows = bias_rows = left = right = None
            if not (tape and tape.takes(weight)):
                weight_grad = torch.empty_like(weight) if weight.requires_grad else None
            elif tape.dense:
                tape.add(weight, weight_rows := x.new_empty(points, weight.numel()))
            else:  # the first layer's input has no second derivatives
                pairs = k if grads else min(k, 1 + len(streams.columns))
                left, right = (x.new_empty(points, pairs, size) for size in weight.shape)
                tape.add(weight, left, right)
            if bias is not None and tape and tape.takes(bias):
                tape.add(bias, bias_rows := x.new_empty(points, bias.numel()))
            elif bias is not None and bias.requires_grad:
                bias_grad = torch.empty_like(bias)
            grads += weight_grad, bias_grad
            targets += weight_grad, bias_grad, weight_rows, bias_rows, left, right
        return grads, targets


def _is_traced() -> bool:
    """Whether something follows torch's operations, and would miss what the kernel does."""
    return torch._C._len_torch_dispatch_stack() > 0


@lru_cache(maxsize=256)
def _packed_streams(streams: Streams) -> bytes:
    numbers = [len(streams.orders), len(streams.columns), streams.ends]
    numbers += [stream for pair in streams.pairs for stream in (pair.i, pair.j)]
    return struct.pack(f"{len(numbers)}q", *numbers)


def _address(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> int:
    try:
        if (
            type(tensor) in (Tensor, nn.Parameter)
            and tensor.dtype is dtype
            and tensor.shape == shape
            and tensor.is_cpu
            and tensor.is_contiguous()
            and not tensor.is_neg()
            and (address := tensor.data_ptr())
        ):
            return address
    except RuntimeError:  # it has no plain memory
        pass
    raise Unfit


def _packed(tensors: Sequence[Tensor | None]) -> bytes:
    """Their addresses. The caller must keep the tensors alive while the kernel runs."""
    return struct.pack(f"{len(tensors)}P", *[0 if t is None else t.data_ptr() for t in tensors])


def _check(result: Any) -> int:
    if result < 0:
        raise MemoryError("there is no memory left for the input derivatives")
    return result
