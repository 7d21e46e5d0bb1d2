"""Turns recorded calls into a graph of formulas, one rule after another."""

from typing import Any, NamedTuple

import torch

from psqp_dist.calculus import rules
from psqp_dist.calculus.algebra import Graph, Node, Slope
from psqp_dist.calculus.recording import About, Call, melt
from psqp_dist.calculus.symbols import NoRule, Symbol, rearranged


class Formulas(NamedTuple):
    """A model at one point. It does not depend on the number of points."""

    nodes: tuple[Node, ...]
    known: tuple[tuple[int, tuple[int | Slope, int]], ...]
    outputs: tuple[int, ...]
    trained: frozenset[int]  # the slots from outside that require gradients


def translate(
    calls: tuple[Call, ...], about: tuple[About, ...], outputs: tuple[int, ...]
) -> Formulas:
    """The formulas of the slots `outputs`. It may raise `NoRule`."""
    graph, (count, width) = Graph(), about[0].shape
    graph.dtype = about[0].dtype
    symbols = {0: Symbol(graph, graph.given(0, 0, width), (count, width), 0, 0)}

    def symbol(slot: int) -> Symbol:
        return symbols.get(slot) or Symbol(graph, None, tuple(about[slot].shape), None, slot)

    for call, slots in _between(calls, outputs):
        name = rules.NAMES[call.function][0]
        try:
            results = _apply(call, name, {slot: symbol(slot) for slot in slots}, about)
            for slot, result in zip(call.results, results, strict=True):
                if about[slot].dtype is not about[0].dtype:
                    raise NoRule(f"it gives {about[slot].dtype}, as under autocast")
                if result.shape != about[slot].shape or result.axis is None:
                    raise NoRule("it mixes the points")
                if graph.nodes[result.node].args:  # a constant, such as 0·x + 1, stays one
                    graph.known.setdefault(result.node, (slot, result.axis))
                symbols[slot] = Symbol(graph, result.node, result.shape, result.axis, slot)
        except NoRule as error:
            raise NoRule(f"{name.strip('_')} ({error})") from None
        except Exception:  # the rule did not expect these arguments, and autograd needs no rule
            raise NoRule(f"{name.strip('_')} with these arguments") from None
    if any(symbol(slot).axis != 0 for slot in outputs):
        raise NoRule("an output whose rows are not those of the points")
    inside = {slot for slot, found in symbols.items() if slot}
    trained = {s for s, tensor in enumerate(about) if tensor.requires_grad and s not in inside}
    nodes = tuple(symbols[slot].node for slot in outputs)
    return Formulas(tuple(graph.nodes), tuple(graph.known.items()), nodes, frozenset(trained))


def _between(calls: tuple[Call, ...], outputs: tuple[int, ...]) -> list[tuple[Call, list[int]]]:
    """The calls that lead from the input to the outputs, each with the slots that it reads."""
    reached, forward = {0}, []
    for call in calls:
        slots: list[int] = []
        melt((call.args, call.kwargs), slots.append)
        if not reached.isdisjoint(slots):
            reached.update(call.results)
            forward.append((call, slots))
    needed, found = set(outputs), []
    for call, slots in reversed(forward):
        if not needed.isdisjoint(call.results):
            needed.update(slots)
            found.append((call, slots))
    return found[::-1]


def _apply(
    call: Call, name: str, symbols: dict[int, Symbol], about: tuple[About, ...]
) -> list[Symbol]:
    args, pairs = melt((call.args, call.kwargs), symbols.__getitem__)
    shape = tuple(about[call.results[0]].shape)
    if name in rules.MOVING:
        return _moved(call, name, symbols, about)
    if name in rules.RESHAPING:
        return [args[0].reshape(shape)]
    if name in rules.EXPANDING:
        return [args[0].expand(shape, args[0].axis + len(shape) - args[0].ndim)]
    handed_over = name in rules.STRAIGHT or name in rules.SMOOTH
    try:
        if name in rules.FORMULAS:
            return [rules.FORMULAS[name](*args, **dict(pairs))]
    except NoRule:
        if not handed_over:
            raise
    z, *others = (symbols[slot] for slot in symbols if about[slot].requires_grad)
    if others or z.axis is None:
        raise NoRule("of several tensors")
    slope = Slope(call.results[0], z.slot, 0, name in rules.STRAIGHT)
    return [z.like(z.graph.handed_over(z.node, slope, z.axis))]


def _moved(
    call: Call, name: str, symbols: dict[int, Symbol], about: tuple[About, ...]
) -> list[Symbol]:
    moved = [slot for slot in symbols if about[slot].dtype.is_floating_point]

    def function(*probes: torch.Tensor) -> Any:
        def tensor(slot: int) -> torch.Tensor:
            if slot in moved:
                return probes[moved.index(slot)].clone()
            if about[slot].indices is None:
                raise NoRule("by a mask or by many indices")
            return torch.tensor(about[slot].indices, device="cpu").view(about[slot].shape)

        args, pairs = melt((call.args, call.kwargs), tensor)
        if name == "__setitem__" and not isinstance(args[2], torch.Tensor):
            raise NoRule("of a number")
        result = call.function(*args, **dict(pairs))
        return args[0] if result is None else result

    return rearranged(function, [symbols[slot] for slot in moved])
