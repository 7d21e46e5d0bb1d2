"""Optimizer state that is cut by coordinates: how it is joined, and cut again for other ranks."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.parallel.ranks import Ranks

Span = tuple[int, int]  # the start and stop of some real coordinates of one parameter
ParamState = dict[str, Any]  # an entry of `Optimizer.state`, as torch has it


class Held(NamedTuple):
    """One parameter's state for the coordinates `span`.

    Where the span is not the whole parameter, each tensor has one entry per coordinate.
    """

    span: Span
    state: ParamState


StateShard = dict[int, Held]  # by the parameter's index in the state dict


def overlap(first: Span, second: Span) -> Span | None:
    """The coordinates that two spans share, if any."""
    start = max(first[0], second[0])
    stop = min(first[1], second[1])
    return (start, stop) if start < stop else None


def copied(shard: StateShard, device: torch.device | None = None) -> StateShard:
    """With a copy of each tensor, on `device` or where it is."""

    def copy(value: object) -> object:
        return value.detach().to(device, copy=True) if isinstance(value, Tensor) else value

    return {
        index: Held(span, {name: copy(value) for name, value in state.items()})
        for index, (span, state) in shard.items()
    }


def resharded(own: StateShard, wanted: dict[int, Span], ranks: Ranks) -> StateShard:
    """Collective. The state of the `wanted` spans, on the CPU, from what all the ranks hold.

    Of ranks that hold the same span only the first sends it, and only if another wants some of it.
    """
    tables = ranks.gather_objects(({index: held.span for index, held in own.items()}, wanted))
    if not any(spans for spans, _ in tables):
        return {}
    earlier = [spans for spans, _ in tables[: ranks.rank]]
    others = [spans for rank, (_, spans) in enumerate(tables) if rank != ranks.rank]
    unique = {
        index: held
        for index, held in own.items()
        if not any(spans.get(index) == held.span for spans in earlier)
    }
    asked = {
        index: held
        for index, held in unique.items()
        if any(overlap(spans.get(index, (0, 0)), held.span) for spans in others)
    }
    senders = ranks.gather_objects(bool(asked))
    host = torch.device("cpu")

    def one_by_one() -> Iterator[StateShard]:
        for source, sends in enumerate(senders):
            if source == ranks.rank:
                kept = copied(unique, host)
                if sends:
                    ranks.broadcast_object({index: kept[index] for index in asked}, source)
                yield kept
            elif sends:
                yield ranks.broadcast_object({}, source)

    return assemble(one_by_one(), wanted)


def assemble(shards: Iterable[StateShard], wanted: dict[int, Span]) -> StateShard:
    """The state for each `wanted` span that `shards` cover. Only one shard is alive at a time."""
    parts: dict[int, list[Held]] = {}
    for shard in shards:
        for index in shard.keys() & wanted.keys():
            span = overlap(shard[index].span, wanted[index])
            if span:
                parts.setdefault(index, []).append(_trimmed(shard[index], span))
    found = {index: _joined(parts[index], wanted[index]) for index in sorted(parts)}
    return {index: held for index, held in found.items() if held}


def _trimmed(held: Held, span: Span) -> Held:
    if span == held.span:
        return held
    part = slice(span[0] - held.span[0], span[1] - held.span[0])
    state = {
        name: value.reshape(-1)[part].clone() if isinstance(value, Tensor) else value
        for name, value in held.state.items()
    }
    return Held(span, state)


def _joined(parts: list[Held], span: Span) -> Held | None:
    """The state of `span`, unless the parts leave a gap in it. They may overlap."""
    reached, stop = span
    chain = []
    for held in sorted(parts, key=lambda held: held.span):
        if held.span[0] <= reached < held.span[1]:
            chain.append(_trimmed(held, (reached, held.span[1])))
            reached = held.span[1]
    if reached < stop:
        return None
    state = dict(chain[0].state)
    for name, value in state.items():
        if isinstance(value, Tensor) and len(chain) > 1:
            state[name] = torch.cat([held.state[name] for held in chain])
    return Held(span, state)
