"""Finds the state that a rank needs in saved state dicts, and tells of any that is missing."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from psqp_dist.optimizers.blanks import is_blank
from psqp_dist.optimizers.state_dicts import Record
from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.resharding import Held, StateShard, assemble, copied, resharded


def is_divided_otherwise(record: Record, placement: Placement) -> bool:
    """Whether a rank's own saved state may not be what it now keeps. All ranks answer alike."""
    if record.division is None:  # until format 2 every model was sharded
        return placement.layout.mesh.replicate.size > 1
    return record.division[1] > 1 and record.division != placement.division


def needed_state(
    shards: Sequence[StateShard], records: Sequence[Record], placement: Placement, trades: bool
) -> StateShard:
    """A copy of what this rank keeps under `placement`.

    Args:
        shards: What each state dict holds, and `records` what it says of itself.
        trades: Whether the ranks, who then must all call this, give each other what they lack.
    """
    wanted = placement.spans()
    first = records[0]
    expected = wanted.keys() & {*first.trained, *set(first.trainable) & set(placement.indices)}
    stateless = {i for i in expected if all(record.names.get(i) == [] for record in records)}
    found = assemble(shards, wanted)
    with placement.ranks.together() if trades else nullcontext():
        lacks = bool(expected - stateless - found.keys())
        if trades and any(placement.ranks.gather_objects(lacks)):
            (own,) = shards
            found = resharded(own, wanted, placement.ranks)
        _report(expected - stateless - found.keys(), placement, first)
    real = {index: held for index, held in found.items() if not is_blank(held.state)}
    return {index: Held(wanted[index], {}) for index in expected | found.keys()} | copied(real)


def _report(missing: set[int], placement: Placement, record: Record) -> None:
    trainable = sorted(missing.intersection(placement.indices))
    if trainable:
        raise ValueError(
            f"this state is another rank's shard, or incomplete: it lacks part of parameters "
            f"{trainable}. Call consolidate_state_dict() before saving, or load a list of every "
            "rank's. torch.distributed.checkpoint loads only the entries that this optimizer has, "
            "so give it the settings of the one that was saved."
        )
    if missing and record.format > 1:  # format 1 does not say which had taken a step
        warnings.warn(
            f"the frozen parameters {sorted(missing)} had moments, which are not in this state. "
            "torch's checkpoints leave them out: if they are to train again, freeze them only "
            "after loading.",
            stacklevel=4,
        )
