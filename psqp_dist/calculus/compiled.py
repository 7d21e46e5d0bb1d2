"""Runs a pass by the CPU kernel, or raises `Unfit` and leaves it to `eager.py`."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from psqp_dist.calculus.assembly import assemble, packed
from psqp_dist.calculus.eager import as_matrix, as_weight
from psqp_dist.calculus.formulas import Matrix
from psqp_dist.calculus.passes import Pass
from psqp_dist.native.access import Unfit, address, kernels_for
from psqp_dist.runtime import sizes

_TILE = 16  # points, as in native/csrc/tiles.h


def run(
    job: Pass,
    fed: Mapping[int, Tensor],
    weights: Mapping[int, Tensor],
    like: Tensor,
    kept: Sequence[Tensor] | None = None,
) -> tuple[list[Tensor], list[Tensor]]:
    """As `eager.run`, but all that is kept lies in one tensor."""
    kernels = kernels_for(like)
    code = assemble(job, kept is not None)
    count = like.shape[0]
    dtype = like.dtype
    address(like, dtype)  # so that what is made like it has plain memory too
    if code.largest > sizes.KERNEL_WEIGHT:
        raise Unfit
    memory = _kept_memory(math.ceil(count / _TILE) * _TILE * code.kept_rows, like, kept)

    # A header, and then for each tensor its address, its shape and its strides.
    words = [like.itemsize, torch.get_num_threads(), count]
    words.append(0 if memory is None else address(memory, dtype))
    copies = []  # which must outlast the kernel
    for matrix in job.matrices:
        tensor = weights[matrix.slot]
        strides = _strides(matrix)
        if len(matrix.order) > 2 or tensor.dtype is not dtype or not tensor.is_contiguous():
            tensor = as_matrix(matrix, tensor, like)
            strides = tensor.stride()
            copies.append(tensor)
        if tensor.numel() != matrix.rows * matrix.columns:
            raise Unfit
        words += address(tensor, dtype), matrix.rows, matrix.columns, *strides

    results = {}
    for position, matrix in code.sums.items():
        tensor = like.new_empty(weights[matrix.slot].shape)
        if tensor.numel() != matrix.rows * matrix.columns:
            raise Unfit
        words += tensor.data_ptr(), matrix.rows, matrix.columns, *_strides(matrix)
        if len(matrix.order) > 2:
            tensor = as_weight(tensor.view(matrix.rows, -1), matrix, tensor.shape)
        results[position] = tensor
    for number in job.fed:
        tensor = fed[number]
        shape = count, job.formulas[number].width
        if tensor.shape != shape:
            raise Unfit
        words += address(tensor, dtype), *shape, *tensor.stride()
    for position, width in code.widths.items():
        results[position] = like.new_empty(count, width)
        words += results[position].data_ptr(), count, width, width, 1

    if kernels.run(code.words, packed(words)) < 0:
        raise MemoryError("the CPU kernel of derivatives has run out of memory")
    return [results[i] for i in range(len(results))], [] if memory is None else [memory]


def _kept_memory(size: int, like: Tensor, kept: Sequence[Tensor] | None) -> Tensor | None:
    """What a forward pass has kept, or new memory for it."""
    if size == 0:
        return None
    if not kept:
        return like.new_empty(size)
    if kept[0].shape != (size,) or not kept[0].is_contiguous():
        raise Unfit
    return kept[0]


def _strides(matrix: Matrix) -> tuple[int, ...]:
    """Those of a matrix whose tensor is contiguous, and at most transposed."""
    is_permuted = len(matrix.order) == 2
    return (1, matrix.rows) if is_permuted != matrix.flipped else (matrix.columns, 1)
