"""The format of an optimizer's state dict: torch's own, with a section "psqp" beside it."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.resharding import Held, StateShard, assemble, copied
from psqp_dist.step.state import BoundsState, Scalars

STATE_FORMAT = 1

StateDict = dict[str, Any]  # as torch has it


class OwnState(TypedDict):
    """What a state dict needs to be loaded on any number of ranks."""

    format: int
    rule: str
    sizes: list[int]  # of all the parameters
    trainable: list[int]  # their indices
    spans: dict[int, list[int]]  # the coordinates of each that this state dict covers
    scalars: Scalars
    bounds: NotRequired[BoundsState]


def own_state(dicts: Sequence[StateDict], rule: str, placement: Placement) -> StateShard:
    """A copy of what this rank needs from the state dicts, which must be whole between them."""
    for saved in dicts or [{}]:
        _check(saved.get("psqp"), rule, placement.sizes)
    wanted = placement.spans()
    found = copied(assemble(map(_shard_of, dicts), wanted))
    needed = wanted.keys() & set(dicts[0]["psqp"]["trainable"]) & set(placement.indices)
    missing = sorted(needed - found.keys())
    if missing:
        raise ValueError(
            f"this state is another rank's shard: it lacks part of parameters {missing}. "
            "Call consolidate_state_dict() before saving, or load a list of every rank's."
        )
    return found


def _shard_of(saved: StateDict) -> StateShard:
    return {
        index: Held((start, stop), saved["state"].get(index, {}))
        for index, (start, stop) in saved["psqp"]["spans"].items()
    }


def _check(section: OwnState | None, rule: str, sizes: list[int]) -> None:
    if section is None:
        raise ValueError("this is not the state of a psqp_dist optimizer")
    if section["format"] > STATE_FORMAT:
        raise ValueError(f"optimizer state format {section['format']} needs a newer psqp_dist")
    if section["rule"] != rule:
        raise ValueError(f"this is the state of {section['rule']}, not of {rule}")
    if list(section["sizes"]) != sizes[: len(section["sizes"])]:
        raise ValueError(f"the state is for parameters of sizes {section['sizes']}, not {sizes}")
