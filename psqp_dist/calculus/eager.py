"""Runs a program in torch operations: on any device, under vmap, and differentiably."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from psqp_dist.calculus import curves
from psqp_dist.calculus.algebra import ONE, Matrix, Node, Pairs, Term
from psqp_dist.calculus.passes import Program
from psqp_dist.runtime.constants import constant


def as_matrix(matrix: Matrix, tensor: Tensor, like: Tensor) -> Tensor:
    if tensor.dtype is not like.dtype or tensor.device != like.device:
        tensor = tensor.to(like)
    tensor = tensor.permute(matrix.order) if matrix.order else tensor
    shape = (matrix.columns, matrix.rows) if matrix.flipped else (matrix.rows, matrix.columns)
    tensor = tensor if tensor.shape == shape else tensor.reshape(shape)
    return tensor.T if matrix.flipped else tensor


def as_weight(grad: Tensor, matrix: Matrix, shape: torch.Size) -> Tensor:
    """The gradient (…, rows, columns) of a matrix, in the `shape` of the tensor behind it."""
    lead, order = grad.shape[:-2], matrix.order or range(len(shape))
    back = [*range(len(lead)), *(len(lead) + order.index(dim) for dim in range(len(shape)))]
    return grad.reshape((*lead, *(shape[dim] for dim in order))).permute(back)


def run(
    program: Program,
    fed: Mapping[int, Tensor],
    weights: Mapping[int, Tensor],
    like: Tensor,
    kept: Sequence[Tensor] | None = None,
) -> tuple[list[Tensor], list[Tensor]]:
    """The results, and what is to be kept. `like` has the dtype, the device and a row for a point.

    A value keeps a single row or column for as long as it is the same along that dimension.
    """
    nodes, count = program.nodes, len(like)
    values = {number: fed[number] for number in program.fed}
    values |= zip(program.kept, kept, strict=True) if kept else {}
    last_use = {
        arg: step for step in program.steps if step not in values for arg in nodes[step].args
    }
    lasting = {*program.kept, *sum(program.results, ())}

    def wide(number: int, rows: int = -1) -> Tensor:
        return values[number].expand(rows, nodes[number].width)

    for step in [step for step in program.steps if step not in values]:
        op, width, args, detail = nodes[step]
        if op == "poly":
            values[step] = _poly(detail, values, like)
        elif op == "curve":
            values[step] = curves.evaluate(detail[0], wide(args[0]), *detail[1:])
        elif op == "move" and args == (ONE,):
            values[step] = _unit(detail[0], width, like.dtype, like.device)
        elif op == "move":
            values[step] = _moved(nodes[step], [wide(arg) for arg in args])
        elif op == "product":
            matrix, source = as_matrix(detail, weights[detail.slot], like), nodes[args[0]]
            values[step] = _product(source, wide(args[0]), matrix).reshape(-1, width)
        else:
            pairs = [(wide(a), wide(b)) for a, b in zip(args[::2], args[1::2], strict=True)]
            values[step] = as_weight(_outer(pairs, detail), detail, weights[detail.slot].shape)
        for arg in set(args) - lasting:
            if last_use[arg] == step:
                del values[arg]
    results = [
        values[group[0]]
        if nodes[group[0]].op == "outer"
        else torch.cat([wide(number, count) for number in group], 1)
        if len(group) > 1
        else wide(group[0], count)
        for group in program.results
    ]
    return results, [values[number] for number in program.kept] if kept is None else []


def _poly(terms: Sequence[Term], values: Mapping[int, Tensor], like: Tensor) -> Tensor:
    """In few operations: one for a term of two factors, and one for a factor that terms share."""
    parts = []
    while shared := _shared_factor(tuple(terms)):
        factor, inner, terms = shared
        parts.append((1.0, [values[factor], _poly(inner, values, like)]))
    parts += [(scale, [values[number] for number in numbers]) for scale, numbers in terms]
    total = zero = constant(0.0, like)
    for scale, factors in sorted(
        parts, key=lambda part: (len(part[1]) > 0, part[0] != 1, len(part[1]))
    ):
        factors.sort(key=Tensor.numel)
        while len(factors) > 2:
            factors[:2] = [factors[0] * factors[1]]
        if not factors:  # which comes first
            total = constant(scale, like)
        elif total is zero and scale == 1:
            total = factors[0] * factors[1] if len(factors) == 2 else factors[0]
        elif len(factors) == 2:
            total = torch.addcmul(total, factors[0], factors[1], value=scale)
        else:
            total = torch.add(total, factors[0], alpha=scale)
    return total


@lru_cache(maxsize=4096)
def _shared_factor(terms: tuple[Term, ...]) -> tuple[int, list[Term], list[Term]] | None:
    """The commonest factor of the long terms, those terms without it, and the other terms."""
    long = [term for term in terms if len(term[1]) > 2]
    for factor, count in Counter(f for _, factors in long for f in sorted({*factors})).most_common(
        1
    ):
        if count > 1:
            own = [(s, f) for s, f in terms if factor in f and len(f) > 1]
            inner = [(s, f[: f.index(factor)] + f[f.index(factor) + 1 :]) for s, f in own]
            return factor, inner, [term for term in terms if term not in own]
    return None


def _product(source: Node, value: Tensor, matrix: Tensor) -> Tensor:
    """ONE and a unit vector only pick a row."""
    if source.op == "poly" and source.width == 1 and source.detail == ((1.0, ()),):
        return matrix
    is_unit = source.op == "move" and source.args == (ONE,) and len(source.detail[0]) == 1
    if is_unit and source.width == len(matrix):
        return matrix[source.detail[0][0][0]]
    return value.reshape(-1, len(matrix)) @ matrix


def _moved(node: Node, parts: list[Tensor]) -> Tensor:
    height, device = max(map(len, parts)), parts[0].device
    targets = tuple(target for pairs in node.detail for target, _ in pairs)
    for i, pairs in enumerate(node.detail):
        sources = tuple(source for _, source in pairs)
        if sources == tuple(range(sources[0], sources[0] + len(sources))):
            parts[i] = parts[i].narrow(1, sources[0], len(sources)).expand(height, -1)
        else:
            parts[i] = parts[i].index_select(1, _index(sources, device)).expand(height, -1)
    whole = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
    if targets == tuple(range(node.width)):
        return whole
    if node.width == 1:
        return whole.sum(1, keepdim=True)
    return whole.new_zeros(height, node.width).index_add(1, _index(targets, device), whole)


def _outer(pairs: list[tuple[Tensor, Tensor]], matrix: Matrix) -> Tensor:
    total = None
    for left, right in pairs:
        if len(left) != len(right):  # one is alike at all points, so the other is summed first
            left, right = (t.sum(0, keepdim=True) if len(t) > 1 else t for t in (left, right))
        left, right = left.reshape(-1, matrix.rows), right.reshape(-1, matrix.columns)
        if matrix.is_row:
            return right
        total = right.T @ left if total is None else torch.addmm(total, right.T, left)
    assert total is not None
    return total.T  # which lies in memory as a linear layer's weight does


@lru_cache(maxsize=256)
def _unit(pairs: Pairs, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    counts = Counter(target for target, _ in pairs)
    with torch.inference_mode(False):
        return torch.tensor([[counts[column] for column in range(width)]], dtype=dtype).to(device)


@lru_cache(maxsize=256)
def _index(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(numbers, device=device)
