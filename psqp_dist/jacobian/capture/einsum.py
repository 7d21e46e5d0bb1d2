"""Reads an einsum of two operands as a product with a matrix, or with one for each mode."""

import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Contraction(NamedTuple):
    """The letters of x, of the weight and of the result, and the same letters by their roles.

    Attributes:
        batch: Those that the weight lacks.
        shared: The one that is summed over.
        new: The one that x lacks.
        modes: Those that all three have.
    """

    x: str
    weight: str
    result: str
    batch: str
    shared: str
    new: str
    modes: str


def contraction(equation: str, operands: Sequence[Tensor], place: int) -> Contraction | None:
    """The roles if operand number `place` is the weight, or None if it is no such product."""
    parts = _spelled_out(equation, operands)
    if parts is None or any(len(set(part)) < len(part) for part in parts):
        return None
    x, weight, result = parts[1 - place], parts[place], parts[2]
    batch = "".join(letter for letter in x if letter not in weight)
    shared = "".join(letter for letter in weight if letter in x and letter not in result)
    new = "".join(letter for letter in weight if letter not in x)
    modes = "".join(letter for letter in weight if letter in x and letter in result)
    if len(shared) != 1 or len(new) != 1 or not batch or not set(result) <= set(x + weight):
        return None
    x_sizes = dict(zip(x, operands[1 - place].shape, strict=True))
    weight_sizes = dict(zip(weight, operands[place].shape, strict=True))
    if any(x_sizes[letter] != weight_sizes[letter] for letter in shared + modes):  # they broadcast
        return None
    return Contraction(x, weight, result, batch, shared, new, modes)


def _spelled_out(equation: str, operands: Sequence[Tensor]) -> list[str] | None:
    """The letters of both operands and of the result, with unused ones in place of "..."."""
    parts = re.split(",|->", equation.replace(" ", ""))
    if len(parts) != 3 or len(operands) != 2 or "->" not in equation:
        return None
    unused = "".join(letter for letter in string.ascii_letters if letter not in equation)
    counts = [
        operand.ndim - len(part) + len("...") if "..." in part else 0
        for part, operand in zip(parts, operands, strict=False)
    ]
    counts.append(max(counts))
    parts = [part.replace("...", unused[:n][::-1]) for part, n in zip(parts, counts, strict=True)]
    fits = all(len(part) == operand.ndim for part, operand in zip(parts, operands, strict=False))
    return parts if fits else None
