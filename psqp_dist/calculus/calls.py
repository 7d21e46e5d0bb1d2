"""Recorded calls, in a form that can be a cache's key. Only calls that mean the same are equal."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from psqp_dist.calculus.symbols import NoRule
from psqp_dist.runtime.modes import TorchFunction

# Values of these types equal no value of another that torch would read otherwise.
_UNAMBIGUOUS = {int, str, type(None), type(...), torch.dtype, torch.memory_format}


class _Slot:
    """Stands for a tensor. There is one for each number, so they compare by identity."""

    def __init__(self, number: int) -> None:
        self.number = number


_slot = functools.cache(_Slot)


class _Tagged(NamedTuple):
    """A value with its type. To Python True is 1 is 1.0, and 0.0 is −0.0, but not to torch."""

    kind: type
    content: tuple[Hashable, ...]


class Call(NamedTuple):
    """An operation with a rule. Its arguments are frozen, and its results are slots."""

    function: TorchFunction
    args: Hashable
    kwargs: Hashable  # as pairs
    results: tuple[int, ...]

    def slots(self) -> list[int]:
        """Those that it reads, in the order of its arguments."""
        return list(_slots_in((self.args, self.kwargs)))

    def melted(self, stand_in: Callable[[int], object]) -> tuple[list[object], dict[str, object]]:
        """Its positional and keyword arguments, with `stand_in(slot)` for each tensor."""
        melted = _melt((self.args, self.kwargs), stand_in)
        assert isinstance(melted, tuple)
        return list(melted[0]), dict(melted[1])


class TensorFacts(NamedTuple):
    """All that a rule may know of a tensor."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    requires_grad: bool
    indices: tuple[int, ...] | None  # the entries of a short integer vector


def freeze(value: object, slot_of: Callable[[Tensor], int]) -> Hashable:
    """A hashable form of some arguments, with a slot for each tensor. It may raise `NoRule`."""
    if isinstance(value, Tensor):
        return _slot(slot_of(value))
    if isinstance(value, tuple):
        return tuple([freeze(item, slot_of) for item in value])
    if type(value) in _UNAMBIGUOUS:
        return value
    if isinstance(value, bool):
        return _Tagged(bool, (value,))
    if isinstance(value, float):
        return _Tagged(float, (value.hex(),))
    if isinstance(value, list):
        return _Tagged(list, tuple([freeze(item, slot_of) for item in value]))
    if isinstance(value, slice):
        bounds = value.start, value.stop, value.step
        return _Tagged(slice, tuple([freeze(bound, slot_of) for bound in bounds]))
    if isinstance(value, int):
        return int(value)
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        number = value.item()
        if isinstance(number, int | float):
            return freeze(number, slot_of)
    raise NoRule(f"an argument of type {type(value).__name__}")


def _slots_in(frozen: Hashable) -> Iterator[int]:
    """The slots of the tensors among frozen arguments."""
    if isinstance(frozen, _Slot):
        yield frozen.number
    elif isinstance(frozen, tuple):
        for item in frozen:
            yield from _slots_in(item)


def _melt(frozen: Hashable, stand_in: Callable[[int], object]) -> object:
    if isinstance(frozen, _Slot):
        return stand_in(frozen.number)
    if isinstance(frozen, _Tagged):
        items = [_melt(item, stand_in) for item in frozen.content]
        if frozen.kind is list:
            return items
        if frozen.kind is slice:
            return slice(*items)
        return float.fromhex(str(items[0])) if frozen.kind is float else items[0]
    if isinstance(frozen, tuple):
        return tuple(_melt(item, stand_in) for item in frozen)
    return frozen
