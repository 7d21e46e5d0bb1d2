"""Runs a pass in torch operations: on any device, under vmap, and differentiably."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus import curves
from psqp_dist.calculus.formulas import (
    ONE,
    ColumnMove,
    ColumnPairs,
    Curve,
    Formula,
    Matrix,
    MatrixProduct,
    Monomial,
    OuterSum,
    Polynomial,
)
from psqp_dist.calculus.passes import Pass
from psqp_dist.runtime.constants import constant


def as_matrix(matrix: Matrix, tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor behind a matrix as that matrix, with the dtype and the device of `like`."""
    if tensor.dtype is not like.dtype or tensor.device != like.device:
        tensor = tensor.to(like)
    if matrix.order:
        tensor = tensor.permute(matrix.order)
    shape = (matrix.columns, matrix.rows) if matrix.flipped else (matrix.rows, matrix.columns)
    if tensor.shape != shape:
        tensor = tensor.reshape(shape)
    return tensor.T if matrix.flipped else tensor


def as_weight(grad: Tensor, matrix: Matrix, shape: torch.Size) -> Tensor:
    """The gradient (…, rows, columns) of a matrix, in the `shape` of the tensor behind it."""
    lead = grad.shape[:-2]
    order = matrix.order or range(len(shape))
    back = [*range(len(lead)), *(len(lead) + order.index(dim) for dim in range(len(shape)))]
    return grad.reshape((*lead, *(shape[dim] for dim in order))).permute(back)


def run(
    job: Pass,
    fed: Mapping[int, Tensor],
    weights: Mapping[int, Tensor],
    like: Tensor,
    kept: Sequence[Tensor] | None = None,
) -> tuple[list[Tensor], list[Tensor]]:
    """The results of a pass, and what it keeps.

    A value keeps a single row or column for as long as it is the same along that dimension.

    Args:
        fed: The values of the formulas that are handed in.
        weights: The tensors behind the matrices, by slot.
        like: A tensor with the dtype, the device and a row for each point.
        kept: For a backward pass, what the forward pass kept.
    """
    formulas = job.formulas
    values = {number: fed[number] for number in job.fed}
    if kept:
        values.update(zip(job.kept, kept, strict=True))
    steps = [step for step in job.steps if step not in values]
    last_use = {arg: step for step in steps for arg in formulas[step].args}
    lasting = {*job.kept, *chain.from_iterable(job.results)}

    def wide(number: int, rows: int = -1) -> Tensor:
        return values[number].expand(rows, formulas[number].width)

    for step in steps:
        formula = formulas[step]
        args = formula.args
        if isinstance(formula, Polynomial):
            value = _polynomial(formula.monomials, values, like)
        elif isinstance(formula, MatrixProduct):
            matrix = as_matrix(formula.matrix, weights[formula.matrix.slot], like)
            value = _product(formulas[args[0]], wide(args[0]), matrix).reshape(-1, formula.width)
        elif isinstance(formula, Curve):
            value = curves.evaluate(formula.name, wide(args[0]), *formula.constants)
        elif isinstance(formula, ColumnMove) and args == (ONE,):
            value = _unit(formula.pairs[0], formula.width, like.dtype, like.device)
        elif isinstance(formula, ColumnMove):
            value = _moved(formula, [wide(arg) for arg in args])
        else:
            assert isinstance(formula, OuterSum)
            total = _outer_sum([wide(arg) for arg in args], formula.matrix)
            value = as_weight(total, formula.matrix, weights[formula.matrix.slot].shape)
        values[step] = value
        for arg in set(args) - lasting:
            if last_use[arg] == step:
                del values[arg]

    results = []
    for group in job.results:
        if isinstance(formulas[group[0]], OuterSum):
            results.append(values[group[0]])
        elif len(group) == 1:
            results.append(wide(group[0], len(like)))
        else:
            results.append(torch.cat([wide(number, len(like)) for number in group], 1))
    return results, [values[number] for number in job.kept] if kept is None else []


def _polynomial(
    monomials: tuple[Monomial, ...], values: Mapping[int, Tensor], like: Tensor
) -> Tensor:
    """In few operations: one for a product of two factors, and one for a factor that is shared."""
    products: list[tuple[float, list[Tensor]]] = []
    shared = _shared_factor(monomials)
    while shared:
        products.append((1.0, [values[shared.factor], _polynomial(shared.inner, values, like)]))
        monomials = shared.others
        shared = _shared_factor(monomials)
    products += [(scale, [values[number] for number in factors]) for scale, factors in monomials]
    # The constant comes first, and then a product with scale 1, since neither needs an addition.
    products.sort(key=lambda product: (len(product[1]) > 0, product[0] != 1, len(product[1])))

    zero = constant(0.0, like)
    total = zero
    for scale, factors in products:
        factors.sort(key=Tensor.numel)
        while len(factors) > 2:
            factors[:2] = [factors[0] * factors[1]]
        if not factors:
            total = constant(scale, like)
        elif total is zero and scale == 1:
            total = factors[0] * factors[1] if len(factors) == 2 else factors[0]
        elif len(factors) == 2:
            total = torch.addcmul(total, factors[0], factors[1], value=scale)
        else:
            total = torch.add(total, factors[0], alpha=scale)
    return total


class _Factoring(NamedTuple):
    """A polynomial as factor · inner + others."""

    factor: int
    inner: tuple[Monomial, ...]
    others: tuple[Monomial, ...]


@lru_cache(maxsize=4096)
def _shared_factor(monomials: tuple[Monomial, ...]) -> _Factoring | None:
    """Takes out the commonest factor of the long monomials, if several of them have it."""
    counts: Counter[int] = Counter()
    for _, factors in monomials:
        if len(factors) > 2:
            counts.update(sorted(set(factors)))
    if max(counts.values(), default=0) < 2:
        return None
    ((factor, _),) = counts.most_common(1)
    inner = []
    others = []
    for scale, factors in monomials:
        if factor in factors and len(factors) > 1:
            place = factors.index(factor)
            inner.append((scale, factors[:place] + factors[place + 1 :]))
        else:
            others.append((scale, factors))
    return _Factoring(factor, tuple(inner), tuple(others))


def _product(source: Formula, value: Tensor, matrix: Tensor) -> Tensor:
    """The `value` of the formula `source`, times a matrix. ONE and a unit vector pick a row."""
    if isinstance(source, Polynomial) and source.width == 1 and source.monomials == ((1.0, ()),):
        return matrix
    is_constant = source.args == (ONE,) and source.width == len(matrix)
    if is_constant and isinstance(source, ColumnMove) and len(source.pairs[0]) == 1:
        ((row, _),) = source.pairs[0]
        return matrix[row]
    return value.reshape(-1, len(matrix)) @ matrix


def _moved(move: ColumnMove, args: list[Tensor]) -> Tensor:
    height = max(map(len, args))
    device = args[0].device
    picked = []
    for arg, pairs in zip(args, move.pairs, strict=True):
        sources = tuple(source for _, source in pairs)
        if sources == tuple(range(sources[0], sources[0] + len(sources))):
            columns = arg.narrow(1, sources[0], len(sources))
        else:
            columns = arg.index_select(1, _index(sources, device))
        picked.append(columns.expand(height, -1))
    whole = picked[0] if len(picked) == 1 else torch.cat(picked, 1)
    targets = tuple(target for pairs in move.pairs for target, _ in pairs)
    if targets == tuple(range(move.width)):
        return whole
    if move.width == 1:
        return whole.sum(1, keepdim=True)
    return whole.new_zeros(height, move.width).index_add(1, _index(targets, device), whole)


def _outer_sum(args: list[Tensor], matrix: Matrix) -> Tensor:
    total = None
    for left, right in zip(args[::2], args[1::2], strict=True):
        # If one is alike at all points, the other is summed first.
        if len(left) > len(right):
            left = left.sum(0, keepdim=True)
        elif len(right) > len(left):
            right = right.sum(0, keepdim=True)
        left = left.reshape(-1, matrix.rows)
        right = right.reshape(-1, matrix.columns)
        if matrix.is_row:
            return right
        total = right.T @ left if total is None else torch.addmm(total, right.T, left)
    assert total is not None
    return total.T  # which lies in memory as a linear layer's weight does


@lru_cache(maxsize=256)
def _unit(pairs: ColumnPairs, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    counts = Counter(target for target, _ in pairs)
    with torch.inference_mode(False):
        return torch.tensor([[counts[column] for column in range(width)]], dtype=dtype).to(device)


@lru_cache(maxsize=256)
def _index(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(numbers, device=device)
