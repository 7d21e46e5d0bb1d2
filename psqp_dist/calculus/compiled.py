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


class _Unfit(Exception):
    pass


def forward(plan: Pass, x: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """The output jet and what `backward` needs, or None if the kernel cannot take this pass."""
    if not x.is_cpu or x.dtype not in (torch.float32, torch.float64) or not (kernel := library()):
        return None
    x = x.contiguous()
    try:
        network, shape, *inputs = _describe(plan, x)
    except _Unfit:
        return None
    jet = x.new_empty(shape)
    saved = x.new_empty(_check(kernel.jets_saved_size(network))) if plan.keep else None
    _check(kernel.jets_forward(network, *inputs, _fresh(saved), jet.data_ptr()))
    return jet, [] if saved is None else [saved]


def backward(
    plan: Pass, x: Tensor, saved: Sequence[Tensor], grad: Tensor, needs_x: bool
) -> list[Tensor | None] | None:
    """As `eager.backward`, after `forward`. None if the kernel cannot take it, as under vmap."""
    kernel, x, grad = library(), x.contiguous(), grad.contiguous()
    assert kernel
    try:
        # Anew, since hooks and sharding engines move tensors between the passes.
        network, shape, *inputs = _describe(plan, x)
        size = (kernel.jets_saved_size(network),)
        inputs += _address(saved[0], x.dtype, size) if saved else 0, _address(grad, x.dtype, shape)
    except _Unfit:
        return None
    points, streams = shape[1], plan.streams
    k = streams.ends + 1 if streams.folds(shape[2]) else len(streams.orders)
    tape = plan.tape if plan.tape and plan.tape.mode else None
    x_grad = torch.empty_like(x) if needs_x else None
    grads = [x_grad]
    targets: list[Tensor | None] = []  # which also keeps them alive while the kernel writes
    for position, stage in enumerate(plan.chain):
        weight_grad = bias_grad = weight_rows = bias_rows = left = right = None
        if type(stage) is Linear:
            weight, bias = stage
            if not (tape and tape.takes(weight)):
                weight_grad = torch.empty_like(weight) if weight.requires_grad else None
            elif tape.dense:
                tape.add(weight, weight_rows := x.new_empty(points, weight.numel()))
            else:  # the input's second derivatives are zero
                pairs = k if position else min(k, 1 + len(streams.columns))
                left, right = (x.new_empty(points, pairs, size) for size in weight.shape)
                tape.add(weight, left, right)
            if bias is not None and tape and tape.takes(bias):
                tape.add(bias, bias_rows := x.new_empty(points, bias.numel()))
            elif bias is not None and bias.requires_grad:
                bias_grad = torch.empty_like(bias)
            grads += weight_grad, bias_grad
        targets += weight_grad, bias_grad, weight_rows, bias_rows, left, right
    wanted = struct.pack(f"{len(targets)}P", *[0 if t is None else t.data_ptr() for t in targets])
    _check(kernel.jets_backward(network, *inputs, wanted, _fresh(x_grad)))
    return grads


def _describe(plan: Pass, x: Tensor) -> tuple[bytes, tuple[int, int, int], int, int]:
    """The network as the kernel reads it, its jet's shape, and the addresses of x and the seeds."""
    if torch._C._len_torch_dispatch_stack():  # a tracer would not see what the kernel does
        raise _Unfit
    dtype, (points, width), streams = x.dtype, x.shape, len(plan.streams.orders)
    at_x = _address(x, dtype, x.shape)
    at_seeds = _address(plan.seeds, dtype, (streams - 1, width)) if streams > 1 else 0
    parts = [
        _SHAPE.pack(dtype.itemsize, torch.get_num_threads(), points, width, len(plan.chain)),
        _packed_streams(plan.streams),
    ]
    for stage in plan.chain:
        if type(stage) is Linear:
            weight, bias = stage
            fan_in, width = width, weight.shape[0]
            if fan_in * width > _LARGEST_WEIGHT:
                raise _Unfit
            at_weight = _address(weight, dtype, (width, fan_in))
            at_bias = 0 if bias is None else _address(bias, dtype, (width,))
            parts.append(_STAGE.pack(_LINEAR, width, at_weight, at_bias, 0, 0))
        elif type(stage) is Tanh:
            parts.append(_STAGE.pack(_TANH, width, 0, 0, 0, 0))
        elif type(stage) is Affine:
            at_scale, scale = _constant(stage.scale, dtype, width)
            at_shift, shift = _constant(stage.shift, dtype, width)
            parts.append(_STAGE.pack(_AFFINE, width, at_scale, at_shift, scale, shift))
        else:
            assert type(stage) is Smooth
            parts.append(
                _STAGE.pack(_SMOOTH[stage.taylor], width, 0, 0, *stage.constants or (0, 0))
            )
    return b"".join(parts), (streams, points, width), at_x, at_seeds


@lru_cache(maxsize=256)
def _packed_streams(streams: Streams) -> bytes:
    numbers = [len(streams.orders), len(streams.columns), streams.ends]
    numbers += [stream for pair in streams.pairs for stream in (pair.i, pair.j)]
    return struct.pack(f"{len(numbers)}q", *numbers)


def _constant(value: Tensor | float, dtype: torch.dtype, width: int) -> tuple[int, float]:
    """The address of a number for each column, or else the one number for all."""
    if isinstance(value, Tensor) and value.numel() != 1:
        return _address(value, dtype, (width,) if value.ndim == 1 else (1, width)), 0.0
    return 0, float(value)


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
    raise _Unfit


def _fresh(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _check(result: Any) -> int:
    if result < 0:
        raise MemoryError("there is no memory left for the input derivatives")
    return result
