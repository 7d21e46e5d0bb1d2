"""The rules for products of two tensors."""

from collections.abc import Sequence

from psqp_dist.calculus.symbols import NoRule, Symbol, rearranged

# Letters for the dimensions that "..." stands for, counted from the last.
_BATCH_LETTERS = "76543210"


def linear(input: Symbol, weight: Symbol, bias: Symbol | None = None) -> Symbol:
    """As `torch.nn.functional.linear`."""
    order = (1, 0) if weight.ndim == 2 else (0,)
    return input.times(weight, order) + (bias or 0)


def matmul(a: Symbol, b: Symbol) -> Symbol:
    """As `torch.matmul`."""
    if b.outside and b.ndim <= 2:
        return a.times(b, tuple(range(b.ndim)))
    if min(a.ndim, b.ndim) < 2:
        raise NoRule("of a vector")
    return _contracted("...ij,...jk->...ik", a, b)


def einsum(equation: str, a: Symbol | Sequence[Symbol], b: Symbol | None = None) -> Symbol:
    """As `torch.einsum` of two tensors, which may come as a list."""
    if not isinstance(a, Symbol):
        a, b = a
    if b is None:
        raise NoRule("of one tensor")
    return _contracted(equation, a, b)


def _contracted(equation: str, a: Symbol, b: Symbol) -> Symbol:
    left, right, out = _spelled_out(equation, a.ndim, b.ndim)
    if a.outside:
        a, b = b, a
        left, right = right, left
    summed = "".join(letter for letter in left if letter not in out)

    if b.outside and set(left) & set(right) == set(summed):  # a matrix that all points share
        kept = "".join(letter for letter in left if letter not in summed)
        new = "".join(letter for letter in right if letter not in summed)
        order = tuple(map(right.index, summed + new))
        product = _permuted(a, left, kept + summed).times(b, order, len(summed))
        return _permuted(product, kept + new, out)

    if b.outside and a.axis is not None and left[a.axis] in right:  # a constant for each point
        axis = right.index(left[a.axis])
        b = Symbol(b.graph, b.along(axis, a.shape[a.axis]).number, b.shape, axis)
    letters = "".join(dict.fromkeys(out + left + right))
    product = _permuted(a, left, letters) * _permuted(b, right, letters)
    if letters == out:
        return product
    return product.sum(range(len(out), len(letters)))


def _spelled_out(equation: str, left_ndim: int, right_ndim: int) -> tuple[str, str, str]:
    """The letters of the two operands and of the result, with none left as "..."."""

    def spelled(word: str, count: int) -> str:
        return word.replace("...", _BATCH_LETTERS[len(_BATCH_LETTERS) - count :])

    operands, out = equation.replace(" ", "").split("->")
    left, right = operands.split(",")
    left_count = left_ndim - len(left.replace("...", ""))
    right_count = right_ndim - len(right.replace("...", ""))
    out = spelled(out, max(left_count, right_count))
    return spelled(left, left_count), spelled(right, right_count), out


def _permuted(x: Symbol, own: str, wanted: str) -> Symbol:
    """x, whose dimensions are `own`, with those `wanted`. It has size 1 where it had none."""
    if x.axis is None:
        raise NoRule("with a batch of weights")
    order = [own.index(letter) for letter in wanted if letter in own]
    shape = tuple(x.shape[own.index(letter)] if letter in own else 1 for letter in wanted)
    (permuted,) = rearranged(lambda probe: probe.permute(order), [x])
    return Symbol(x.graph, permuted.number, shape, wanted.index(own[x.axis]))
