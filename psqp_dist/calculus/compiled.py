"""Runs a program by the CPU kernel, or raises `Unfit` and leaves it to `eager.py`."""

import struct
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus.algebra import Matrix
from psqp_dist.calculus.eager import as_matrix, as_weight
from psqp_dist.calculus.passes import Program, uniform
from psqp_dist.native.access import Unfit, address, kernels_for
from psqp_dist.runtime import sizes

_END, _LOAD, _STORE, _TERM, _PRODUCT, _MOVE, _OUTER = range(7)  # as in native/csrc/machine.h
_TILE = 16


class _Code(NamedTuple):
    """The kernel's tensors are the matrices, the sums, what is fed, and the other results."""

    words: bytes
    kept_rows: int
    largest: int  # of the matrices
    sums: dict[int, Matrix]  # by position among the results
    widths: dict[int, int]  # of the other results


def run(
    program: Program,
    fed: Mapping[int, Tensor],
    weights: Mapping[int, Tensor],
    like: Tensor,
    kept: Sequence[Tensor] | None = None,
) -> tuple[list[Tensor], list[Tensor]]:
    """As `eager.run`, but all that is kept lies in one tensor."""
    kernels, code = kernels_for(like), _assemble(program, kept is not None)
    count, dtype = like.shape[0], like.dtype
    address(like, dtype)  # so that what is made like it has plain memory too
    if code.largest > sizes.KERNEL_WEIGHT:
        raise Unfit
    size = -(-count // _TILE) * _TILE * code.kept_rows
    memory = (kept[0] if kept else like.new_empty(size)) if size else None
    if memory is not None and (memory.shape != (size,) or not memory.is_contiguous()):
        raise Unfit
    job = [like.itemsize, torch.get_num_threads(), count]
    job.append(0 if memory is None else address(memory, dtype))
    alive, results = [], {}
    for matrix in program.matrices:
        tensor, (down, across) = weights[matrix.slot], _strides(matrix)
        if len(matrix.order) > 2 or tensor.dtype is not dtype or not tensor.is_contiguous():
            alive.append(tensor := as_matrix(matrix, tensor, like))
            down, across = tensor.stride()
        if tensor.numel() != matrix.rows * matrix.columns:
            raise Unfit
        job += address(tensor, dtype), matrix.rows, matrix.columns, down, across
    for position, matrix in code.sums.items():
        results[position] = tensor = like.new_empty(weights[matrix.slot].shape)
        if tensor.numel() != matrix.rows * matrix.columns:
            raise Unfit
        job += tensor.data_ptr(), matrix.rows, matrix.columns, *_strides(matrix)
        if len(matrix.order) > 2:
            results[position] = as_weight(tensor.view(matrix.rows, -1), matrix, tensor.shape)
    for number in program.fed:
        tensor, shape = fed[number], (count, program.nodes[number].width)
        if tensor.shape != shape:
            raise Unfit
        job += address(tensor, dtype), *shape, *tensor.stride()
    for position, width in code.widths.items():
        results[position] = tensor = like.new_empty(count, width)
        job += tensor.data_ptr(), count, width, width, 1
    kernels.run(code.words, struct.pack(f"{len(job)}q", *job))
    return [results[i] for i in range(len(results))], [] if memory is None else [memory]


def _strides(matrix: Matrix) -> tuple[int, int]:
    """Those of a matrix whose tensor is contiguous, and at most transposed."""
    return (1, matrix.rows) if (len(matrix.order) == 2) != matrix.flipped else (matrix.columns, 1)


@lru_cache(maxsize=256)
def _assemble(program: Program, restores: bool) -> _Code:
    nodes, alike = program.nodes, uniform(program)
    groups = dict(enumerate(program.results))
    sums = {i: nodes[n].detail for i, (n, *_) in groups.items() if nodes[n].op == "outer"}
    widths = {i: sum(nodes[n].width for n in groups[i]) for i in groups if i not in sums}
    tensors = [*program.matrices, *(("sum", groups[i][0]) for i in sums), *program.fed]
    numbers = {tensor: number for number, tensor in enumerate(tensors)}
    stores = defaultdict(list)
    for number, position in enumerate(widths, len(tensors)):
        column = 0
        for node in groups[position]:
            stores[node].append([number, column])
            column += nodes[node].width

    places, kept_rows, rows = {}, 0, 0  # a negative place is in the lasting memory
    for node in program.kept:
        places[node], kept_rows = ~kept_rows, kept_rows + nodes[node].width
    handed = {*program.fed, *(program.kept if restores else ())}
    reads = {step: () if step in handed else nodes[step].args for step in program.steps}
    last_use = {arg: step for step in program.steps for arg in (step, *reads[step])}
    free: dict[int, list[int]] = defaultdict(list)  # by width
    once: list[int] = []
    each: list[int] = []
    for step in program.steps:
        op, width, args, detail = nodes[step]
        words = once if step in alike else each
        if step not in places and free[width] and step not in alike:
            places[step] = free[width].pop()
        elif step not in places:
            places[step], rows = rows, rows + width
        out = [places[step], width]
        if step in program.fed:
            words += _LOAD, *out, numbers[step]
        elif step in handed:
            pass
        elif op == "poly":
            for adds, (scale, factors) in enumerate(detail or [(0.0, ())]):
                words += (
                    _TERM,
                    *out,
                    *struct.unpack("q", struct.pack("d", scale)),
                    adds,
                    len(factors),
                )
                words += [w for f in factors for w in (places[f], nodes[f].width > 1)]
        elif op == "product":
            words += _PRODUCT, *out, places[args[0]], numbers[detail]
        elif op == "move":
            words += _TERM, *out, 0, 0, 0
            for arg, pairs in zip(args, detail, strict=True):
                words += _MOVE, *out, places[arg], len(pairs), *(i for pair in pairs for i in pair)
        else:
            for left, right in zip(args[::2], args[1::2], strict=True):
                words += _OUTER, places[right], nodes[right].width
                words += places[left], numbers["sum", step]
        for store in stores[step]:
            each += _STORE, *out, *store
        for node in dict.fromkeys((*reads[step], step)):
            if last_use[node] == step and node not in alike and places[node] >= 0:
                free[nodes[node].width].append(places[node])
    words = [rows, kept_rows, len(program.matrices), len(sums), *once, _END, *each, _END]
    largest = max((m.rows * m.columns for m in (*program.matrices, *sums.values())), default=1)
    return _Code(struct.pack(f"{len(words)}q", *words), kept_rows, largest, sums, widths)
