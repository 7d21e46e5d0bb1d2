"""Whether, at every taped layer, row i of the incoming gradient belongs to point i alone."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from psqp_dist.calculus.jets import points_behind

_DISTINCT = 48
_ARITHMETIC = ("Add", "Sub", "Rsub", "Mul", "Div", "Addcmul", "Neg", "Pow")
_FUNCTIONS = ("Sqrt", "Exp", "Log", "Sin", "Cos", "Tanh")
_ELEMENTWISE = {f"{name}Backward{n}" for name in _ARITHMETIC + _FUNCTIONS for n in range(3)}


def is_proved(values: Tensor) -> bool:
    """Whether `values` (points, k) come from `derivatives` by elementwise operations alone.

    Those cannot lower a rank, so all that lies between is a matrix too, with its rows in place.
    """
    waiting: list[Any] = [values.grad_fn]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen or not node.next_functions:
            continue
        seen.add(node)
        if type(node).__name__ in _ELEMENTWISE:
            waiting += [source for source, _ in node.next_functions]
        elif sources := points_behind(node):
            waiting += sources
        else:
            return False
    return True


@lru_cache(maxsize=64)
def powers_of_two(points: int, turn: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A weight for each point, (points, 1). Past 48 some repeat, in other places each turn.

    A backward pass with these weights must scale each point's own rows and no others. Powers of
    two add no rounding, so the test is sharp.
    """
    generator = torch.Generator().manual_seed(turn)
    codes = torch.randperm(max(points, _DISTINCT), generator=generator, device="cpu")[:points]
    codes = codes % _DISTINCT
    weights = (1 - 2 * (codes % 2)) * 2.0 ** (codes // 2).double()
    return weights.to(device, dtype).unsqueeze(1)


def mismatch(plain: list[Tensor], weighted: list[Tensor], weights: Tensor) -> Tensor:
    """Whether the signals of a pass with `weights` fail that test."""
    expected, found = (
        signals[0].flatten(1)
        if len(signals) == 1
        else torch.cat([s.flatten(1) for s in signals], 1)
        for signals in (plain, weighted)
    )
    limits = torch.finfo(expected.dtype)
    error = (found / weights).sub_(expected).abs_().amax(1)
    # The slack covers underflow, and GPU kernels that add in no fixed order.
    return (error > expected.abs().amax(1).mul_(64 * limits.eps).add_(limits.tiny**0.5)).any()
