"""Evaluates a function of many points a few thousand rows at a time, where that changes nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.jacobian.pointwise import PROBED_POINTS, Subsets, probed_points, values_differ
from psqp_dist.parallel.ranks import share
from psqp_dist.runtime import sizes
from psqp_dist.runtime.randomness import Draws


class Chunk(NamedTuple):
    """Consecutive points, and their values."""

    points: slice
    draws: Draws
    values: Tensor


class Probe(NamedTuple):
    """A few points and their values, evaluated alone."""

    points: Tensor
    values: Tensor

    @property
    def width(self) -> int:
        """The number of values at each point."""
        return self.values.shape[1:].numel()


def probe_of(subsets: Subsets) -> Probe | None:
    """None if the points are too few to choose from, or if some alone give no row for each."""
    if subsets.sample.count <= PROBED_POINTS:
        return None
    points = probed_points(subsets.sample)
    values = subsets.attempt(points, Draws(consumes=False))
    return None if values is None else Probe(points, values)


def in_chunks(subsets: Subsets, span: slice, width: int) -> list[Chunk] | None:
    """The values at the points in `span`, or None if a chunk does not give `width` at each."""
    count = span.stop - span.start
    number = min(-(-count * width // sizes.CHUNK_ROWS.on(subsets.sample.device)), count)
    chunks = []
    for position in range(number):
        own = share(count, position, number)
        points = slice(span.start + own.start, span.start + own.stop)
        draws = Draws()
        values = subsets.attempt(points, draws)
        if values is None or values.shape[1:].numel() != width:
            return None
        chunks.append(Chunk(points, draws, values.reshape(len(values), width)))
    return chunks


def whole(subsets: Subsets) -> Chunk:
    """All the points at once."""
    draws = Draws()
    return Chunk(slice(None), draws, subsets.shaped(slice(None), draws))


def divided(subsets: Subsets) -> list[Chunk]:
    """All the points: in chunks if they are many and their rows are pointwise, and else whole."""
    sample = subsets.sample
    probe = probe_of(subsets)
    if probe is None or sample.count * probe.width <= sizes.CHUNK_ROWS.on(sample.device):
        return [whole(subsets)]
    chunks = in_chunks(subsets, slice(0, sample.count), probe.width)
    if chunks is None:
        return [whole(subsets)]
    alone = probe.values.reshape(PROBED_POINTS, -1)
    among_others = torch.cat([chunk.values for chunk in chunks])[probe.points]
    return [whole(subsets)] if values_differ(alone, among_others, probe.points, subsets) else chunks
