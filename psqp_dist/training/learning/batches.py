"""Some points of one term, of which each rank takes its share in parts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from psqp_dist.training.datasets.collation import Collated, rows_of
from psqp_dist.training.datasets.items import Items
from psqp_dist.training.datasets.loader import Loader
from psqp_dist.training.learning.terms import Points, Source


class Batch(NamedTuple):
    """Points that every rank has: those at `chosen`, or all. `points` are not yet fitted."""

    source: Source
    points: Points
    chosen: NDArray[np.intp] | None = None

    @property
    def size(self) -> int:
        """The number of its points."""
        return len(self.points.tensors[0] if self.chosen is None else self.chosen)

    def rows(self, span: slice) -> Points:
        """Some consecutive points of the batch, as its loss takes them."""
        if self.chosen is not None:
            return self.source.fitted(self.points.at(self.chosen[span]))
        whole = span.stop - span.start == self.size
        tensors = [(t if whole else t[span]).detach() for t in self.points.tensors]
        return self.source.fitted(Points(tensors, self.points.packed))


class ReadBatch(NamedTuple):
    """A step's items, of which this rank has read its `share`. That begins at `start`."""

    source: Source
    size: int
    start: int
    share: Collated | None

    def rows(self, span: slice) -> Points:
        """Some consecutive items within the share, as the loss takes them."""
        if self.share is None:  # a residual is not called on no points, so any form will do
            return Points([torch.zeros(0)], lambda tensors: tensors[0])
        within = slice(span.start - self.start, span.stop - self.start)
        return self.source.of_items(rows_of(self.share, within))


class UnreadBatch(NamedTuple):
    """Items to measure at. They may be too many to hold, and are read as they are used."""

    source: Source
    items: Items
    loader: Loader

    @property
    def size(self) -> int:
        """The number of its items."""
        return self.items.count


StepBatch = Batch | ReadBatch
AnyBatch = StepBatch | UnreadBatch


def parts_within(batch: AnyBatch, own: slice, rows: int) -> Iterator[Points]:
    """A rank's points, so many at a time."""
    if isinstance(batch, UnreadBatch):
        return map(batch.source.of_items, batch.loader.in_chunks(batch.items, own, rows))
    starts = range(own.start, own.stop, rows)
    return (batch.rows(slice(start, min(start + rows, own.stop))) for start in starts)
