"""Turns recorded calls into a graph of formulas, one rule after another."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus import rules
from psqp_dist.calculus.algebra import FormulaGraph
from psqp_dist.calculus.calls import Call, TensorFacts
from psqp_dist.calculus.formulas import Formula, Origin, Slope
from psqp_dist.calculus.symbols import ALONG_POINTS, NoRule, Symbol, rearranged


class Translation(NamedTuple):
    """A model at one point. It does not depend on the number of points."""

    formulas: tuple[Formula, ...]
    known: tuple[tuple[int, Origin], ...]
    outputs: tuple[int, ...]
    trained: frozenset[int]  # the slots from outside that require gradients
    constants: tuple[int, ...]  # the slots such as 0·x, which are constant only if x is finite


def translate(
    calls: Sequence[Call], facts: Sequence[TensorFacts], outputs: tuple[int, ...]
) -> Translation:
    """The formulas of the slots `outputs`. It may raise `NoRule`."""
    graph = FormulaGraph()
    count, width = facts[0].shape
    symbols = {0: Symbol(graph, graph.given(0, 0, width), (count, width), 0, slot=0)}
    constants = []

    def symbol(slot: int) -> Symbol:
        return symbols.get(slot) or Symbol(graph, None, tuple(facts[slot].shape), None, slot)

    for call in _between(calls, outputs):
        name = rules.NAMES[call.function].name
        try:
            results = _apply(call, name, {slot: symbol(slot) for slot in call.slots()}, facts)
            for slot, result in zip(call.results, results, strict=True):
                if facts[slot].dtype is not facts[0].dtype:
                    raise NoRule(f"it gives {facts[slot].dtype}, as under autocast")
                if result.shape != facts[slot].shape or result.axis is None:
                    raise NoRule(ALONG_POINTS)
                if graph.formulas[result.number].args:
                    graph.known.setdefault(result.number, Origin(slot, result.axis))
                elif not graph.is_known(result.number):
                    constants.append(slot)
                symbols[slot] = Symbol(graph, result.number, result.shape, result.axis, slot)
        except NoRule as error:
            raise NoRule(f"{name.strip('_')} ({error})") from None
        except Exception:  # the rule did not expect these arguments, and autograd needs no rule
            raise NoRule(f"{name.strip('_')} with these arguments") from None
    if any(symbol(slot).axis != 0 for slot in outputs):
        raise NoRule("an output whose rows are not those of the points")
    outside = {0, *range(len(facts)) - symbols.keys()}
    return Translation(
        tuple(graph.formulas),
        tuple(graph.known.items()),
        tuple(symbols[slot].number for slot in outputs),
        frozenset(slot for slot in outside if facts[slot].requires_grad),
        tuple(constants),
    )


def _between(calls: Sequence[Call], outputs: tuple[int, ...]) -> list[Call]:
    """The calls that lead from the points to the outputs."""
    reached = {0}
    from_points = []
    for call in calls:
        if not reached.isdisjoint(call.slots()):
            reached.update(call.results)
            from_points.append(call)
    needed = set(outputs)
    found = []
    for call in reversed(from_points):
        if not needed.isdisjoint(call.results):
            needed.update(call.slots())
            found.append(call)
    return found[::-1]


def _apply(
    call: Call, name: str, symbols: dict[int, Symbol], facts: Sequence[TensorFacts]
) -> list[Symbol]:
    """The results of one call, given a symbol for each slot that it reads."""
    if name in rules.MOVING:
        return _moved(call, name, symbols, facts)
    args, kwargs = call.melted(symbols.__getitem__)
    shape = tuple(facts[call.results[0]].shape)
    if name in rules.RESHAPING or name in rules.EXPANDING:
        x = args[0]
        if not isinstance(x, Symbol) or x.axis is None:
            raise NoRule("of a constant")
        if name in rules.RESHAPING:
            return [x.reshape(shape)]
        return [x.expand(shape, x.axis + len(shape) - x.ndim)]
    if name == "rms_norm":
        args.insert(0, _default_eps(facts[0].dtype))
    if name in rules.FORMULAS:
        try:
            return [rules.FORMULAS[name](*args, **kwargs)]
        except NoRule:
            if name not in rules.SMOOTH:
                raise
    z, *others = (symbols[slot] for slot in symbols if facts[slot].requires_grad)
    if others or z.axis is None:
        raise NoRule("of several tensors")
    slope = Slope(call.results[0], z.slot, 0, name in rules.PIECEWISE_LINEAR)
    return [z.like(z.graph.autograd_curve(z.number, slope, z.axis))]


def _default_eps(dtype: torch.dtype) -> float | None:
    """That of RMSNorm. In half precision it differs between torch's versions."""
    return torch.finfo(dtype).eps if dtype in (torch.float32, torch.float64) else None


def _moved(
    call: Call, name: str, symbols: dict[int, Symbol], facts: Sequence[TensorFacts]
) -> list[Symbol]:
    """The results of a call that only moves entries. Its other tensors are indices."""
    moved = [slot for slot in symbols if facts[slot].dtype.is_floating_point]
    # Integers that are joined to the entries would be mistaken for the probes' own numbers.
    if name in rules.JOINING and len(moved) < len(symbols):
        raise NoRule("of integers")

    def function(*probes: Tensor) -> Tensor | Sequence[Tensor]:
        def stand_in(slot: int) -> Tensor:
            if slot in moved:
                return probes[moved.index(slot)].clone()
            if facts[slot].indices is None:
                raise NoRule("by a mask or by many indices")
            return torch.tensor(facts[slot].indices, device="cpu").view(facts[slot].shape)

        args, kwargs = call.melted(stand_in)
        if name != "__setitem__":
            return call.function(*args, **kwargs)
        target, _, value = args
        if not isinstance(target, Tensor) or not isinstance(value, Tensor):
            raise NoRule("of a number")
        if call.slots()[-1] not in moved:
            raise NoRule("of integers")
        call.function(*args)
        return target

    return rearranged(function, [symbols[slot] for slot in moved])
