"""The format of an optimizer's state dict, and how one is read.

It is torch's own, with a record of all else as one string in the first parameter group. torch's
checkpoints keep nothing beside the state and the groups, and would take a dict apart and load only
the keys that a fresh optimizer has. Format 1 had the record as a dict, in the section "psqp".
"""

import json
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from torch import Tensor

from psqp_dist.parallel.resharding import Held, ParamState, Span, StateShard
from psqp_dist.parallel.state_tensors import entries_of, span_of
from psqp_dist.runtime import internals
from psqp_dist.step.projected import Group
from psqp_dist.step.state import BoundsState, Scalars

STATE_FORMAT = 2

StateDict = dict[str, Any]  # as torch has it

RECORD = "psqp"  # the key in the first group
# Its value in a live group. From a flattened state dict torch takes only the live groups' keys.
NO_RECORD = ""
# Two things that a dict has only while torch fills it from a full state dict.
UNFILLED = "psqp: not loaded"  # each value of the state
DEVICE = "psqp_device"  # in the first group, a tensor: torch needs one, to see the device


class Record(NamedTuple):
    """What a state dict needs to be loaded on any number of ranks. Parameters go by their index.

    A distributed checkpoint keeps one rank's, so `spans` counts only for plain vectors.

    Attributes:
        sizes: Of all the parameters.
        trained: The parameters that have taken a step, frozen ones too.
        spans: The coordinates of each parameter that this rank's state dict covers.
        names: Those in each parameter's state, where they are known.
        division: The engine and the number of shards. Format 1 did not say.
    """

    format: int
    rule: str
    sizes: list[int]
    trainable: list[int]
    trained: list[int]
    spans: dict[int, Span]
    names: dict[int, list[str]]
    division: tuple[str, int] | None
    scalars: Scalars
    bounds: BoundsState

    def text(self) -> str:
        """As the first group has it."""
        return json.dumps(self._asdict())


def record_of(saved: StateDict) -> Record:
    """That of a state dict in any format."""
    section = saved.get("psqp", {})
    text = (saved.get("param_groups") or [{}])[0].get(RECORD)
    if section.get("format", STATE_FORMAT) == STATE_FORMAT:
        section = json.loads(text) if text else {}
    if not section:
        raise ValueError("this is not the state of a psqp_dist optimizer")
    if section["format"] > STATE_FORMAT:
        raise ValueError(f"optimizer state format {section['format']} needs a newer psqp_dist")
    return Record(
        format=section["format"],
        rule=section["rule"],
        sizes=list(section["sizes"]),
        trainable=list(section["trainable"]),
        trained=list(section.get("trained", section["trainable"])),
        spans={int(index): (start, stop) for index, (start, stop) in section["spans"].items()},
        names={int(index): names for index, names in section.get("names", {}).items()},
        division=tuple(section["division"]) if section.get("division") else None,
        scalars=section["scalars"],
        bounds=section.get("bounds", {}),
    )


def require_fit(record: Record, rule: str, sizes: list[int]) -> None:
    """Refuse the state of another optimizer, or of other parameters."""
    if record.rule != rule:
        raise ValueError(f"this is the state of {record.rule}, not of {rule}")
    if record.sizes != sizes[: len(record.sizes)]:
        raise ValueError(f"the state is for parameters of sizes {record.sizes}, not {sizes}")


def live_groups(saved: StateDict) -> list[Group]:
    """Its parameter groups, as an optimizer has them."""
    first, *others = saved["param_groups"]
    kept = {key: value for key, value in first.items() if key != DEVICE}
    return [kept | {RECORD: NO_RECORD}, *others]


def names_in(state: ParamState) -> list[str]:
    """Those of the entries that hold something. torch drops empty ones, and invents others."""
    found = {name: internals.flatten(value)[0] for name, value in state.items()}
    return [
        str(name)
        for name, leaves in found.items()
        if leaves and not any(isinstance(leaf, str) and leaf == UNFILLED for leaf in leaves)
    ]


def shard_of(saved: StateDict, record: Record, slots: Sequence[str]) -> StateShard:
    """What a state dict holds, in plain tensors. A state that lacks an entry is left out.

    Args:
        slots: The entries that have a number for each coordinate.
    """
    states = saved.get("state", {})
    if record.format == 1:
        return {index: Held(span, states.get(index, {})) for index, span in record.spans.items()}
    keys = [key for group in saved["param_groups"] for key in group["params"]]  # numbers or names
    shard = {}
    for index, (key, size) in enumerate(zip(keys, record.sizes, strict=False)):
        state = _entry(states, key) or {}
        names = names_in(state)
        if names and set(names) >= set(record.names.get(index, ())):
            moments = [state[name] for name in slots if name in state]
            span = _span(moments, size, record.spans.get(index))
            if span:
                shard[index] = Held(span, {name: entries_of(v) for name, v in state.items()})
    return shard


def _entry(table: dict[Any, Any], key: object) -> Any:
    """`table[key]` after `dcp.load`, which fills tensors but puts other values under `str(key)`."""
    value = table.get(key)
    if not isinstance(key, str):
        value = _overlaid(value, table.get(str(key)))
    if not isinstance(value, dict):
        return value
    doubles = {str(name) for name in value if not isinstance(name, str)}
    return {name: _entry(value, name) for name in value if name not in doubles}


def _overlaid(old: Any, new: Any) -> Any:
    """`old`, with the values that `new` has at any depth."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {name: _overlaid(old.get(name), value) for name, value in new.items()}
    if isinstance(old, list) and isinstance(new, list) and _has_tensors(old):
        return [_overlaid(*pair) for pair in zip_longest(old, new)]
    return old if new is None else new


def _has_tensors(values: list[Any]) -> bool:
    return any(isinstance(leaf, Tensor) for leaf in internals.flatten(values)[0])


def _span(moments: list[Tensor], size: int, recorded: Span | None) -> Span | None:
    """The coordinates that all the `moments` of one parameter cover, if they agree."""
    by_length = {size: (0, size)}
    if recorded:
        by_length[recorded[1] - recorded[0]] = recorded
    spans = {span_of(moment) or by_length.get(moment.numel()) for moment in moments}
    if not spans:
        return 0, size
    return spans.pop() if len(spans) == 1 else None
