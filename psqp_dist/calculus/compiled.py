"""A jet's forward and backward pass by the fused CPU kernel.

What it finds `Unfit` is left to `eager.py`, which gives the same result or torch's own error.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from psqp_dist.calculus import stages
from psqp_dist.calculus.passes import Pass
from psqp_dist.calculus.stages import Affine, Smooth, Tanh
from psqp_dist.calculus.streams import Streams
from psqp_dist.calculus.tracing import Linear
from psqp_dist.native import access
from psqp_dist.native.access import Unfit, address, kernels_for

# The structs and the stage numbers of native/csrc/.
_SHAPE, _STAGE = struct.Struct("5q"), struct.Struct("2q2P2d")
_LINEAR, _AFFINE, _TANH = range(3)
_SMOOTH = {
    taylor: kind
    for kind, taylor in enumerate(
        (stages.sine, stages.sigmoid, stages.silu, stages.gelu, stages.softplus), _TANH + 1
    )
}


class Fused:
    """One pass, described to the kernel."""

    def __init__(self, plan: Pass, x: Tensor) -> None:
        if x.dtype not in (torch.float32, torch.float64):
            raise Unfit
        kernel = kernels_for(x)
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
                if fan_in * width > access.LARGEST_WEIGHT:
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
        self._saved_size = kernel.jets_saved_size(self._network) if plan.keep else 0

    def _fix(self, tensor: Tensor, *shape: int) -> int:
        """The address of a tensor that both directions read."""
        place = address(tensor, self._dtype, shape)
        self._fixed.append((tensor, place, tensor.nbytes))
        return place

    def _constant(self, value: Tensor | float, width: int) -> tuple[int, float]:
        """The address of a number for each column, or else the one number for all."""
        if isinstance(value, Tensor) and value.numel() != 1:
            return self._fix(value, *(1, width)[-value.ndim :]), 0.0
        return 0, float(value)

    def forward(self, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The streams of the output, and what `backward` needs."""
        x = x.contiguous()
        at_x = address(x, self._dtype, self._input)
        jet = [x.new_empty(*self._output) for _ in self._plan.streams.orders]
        saved = [x.new_empty(self._saved_size)] if self._plan.keep else []
        at_saved = saved[0].data_ptr() if saved else 0
        self._kernel.jets_forward(self._network, at_x, self._seeds, at_saved, _packed(jet))
        return jet, saved

    def backward(
        self, x: Tensor, saved: Sequence[Tensor], grad: Sequence[Tensor], needs_x: bool
    ) -> list[Tensor | None]:
        """As `eager.backward`. Since `forward`, hooks and engines may have moved any tensor."""
        kernel = kernels_for(x)
        for tensor, place, size in self._fixed:
            if tensor.data_ptr() != place or tensor.nbytes != size:
                # Not by `eager`, or the rounding would depend on where memory happened to be free.
                return Fused(self._plan, x).backward(x, saved, grad, needs_x)
        x, grad = x.contiguous(), [stream.contiguous() for stream in grad]
        for stream in grad:
            address(stream, self._dtype, self._output)
        at_x = address(x, self._dtype, self._input)
        at_saved = address(saved[0], self._dtype, (self._saved_size,)) if saved else 0
        x_grad = torch.empty_like(x) if needs_x else None
        grads, targets = self._targets(x)
        given = self._network, at_x, self._seeds, at_saved, _packed(grad)
        kernel.jets_backward(*given, _packed([x_grad, *targets]))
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


@lru_cache(maxsize=256)
def _packed_streams(streams: Streams) -> bytes:
    numbers = [len(streams.orders), len(streams.columns), streams.ends]
    numbers += [stream for pair in streams.pairs for stream in (pair.i, pair.j)]
    return struct.pack(f"{len(numbers)}q", *numbers)


def _packed(tensors: Sequence[Tensor | None]) -> bytes:
    """Their addresses. The caller must keep the tensors alive while the kernel runs."""
    return struct.pack(f"{len(tensors)}P", *[0 if t is None else t.data_ptr() for t in tensors])
