"""Optimizer state cut by coordinates: how it is trimmed, and joined for another set of ranks."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Span = tuple[int, int]


class Held(NamedTuple):
    """One parameter's state for the real coordinates `span`.

    Where the span is not the whole parameter, each tensor has one entry per coordinate.
    """

    span: Span
    state: dict[str, Any]


Shard = dict[int, Held]  # by the parameter's index in the state dict


def overlap(first: Span, second: Span) -> Span | None:
    start, stop = max(first[0], second[0]), min(first[1], second[1])
    return (start, stop) if start < stop else None


def copied(shard: Shard, device: torch.device | None = None) -> Shard:
    def copy(value: Any) -> Any:
        return value.detach().to(device, copy=True) if isinstance(value, Tensor) else value

    return {
        index: Held(span, {name: copy(value) for name, value in state.items()})
        for index, (span, state) in shard.items()
    }


def _trimmed(held: Held, span: Span) -> Held:
    if span == held.span:
        return held
    part = slice(span[0] - held.span[0], span[1] - held.span[0])
    state = {k: v[part].clone() if isinstance(v, Tensor) else v for k, v in held.state.items()}
    return Held(span, state)


def assemble(shards: Iterable[Shard], wanted: dict[int, Span]) -> Shard:
    """The state for each `wanted` span that `shards` cover. Only one shard is alive at a time."""
    parts: dict[int, list[Held]] = {}
    for shard in shards:
        for index, held in shard.items():
            if index in wanted and (span := overlap(held.span, wanted[index])):
                parts.setdefault(index, []).append(_trimmed(held, span))
    found: Shard = {}
    for index, candidates in parts.items():
        reached, stop = wanted[index]
        chain = []
        for held in sorted(candidates, key=lambda held: held.span):
            if held.span[0] <= reached < held.span[1]:
                chain.append(_trimmed(held, (reached, held.span[1])))
                reached = held.span[1]
        if reached == stop:
            state = {
                name: torch.cat([held.state[name] for held in chain])
                if isinstance(value, Tensor) and len(chain) > 1
                else value
                for name, value in chain[0].state.items()
            }
            found[index] = Held(wanted[index], state)
    return found
