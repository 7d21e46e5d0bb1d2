"""One rank's share of each step's batch."""

from functools import cached_property

import torch

from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.datasets.collation import Collated, tensors_of
from psqp_dist.training.datasets.items import Items, Request
from psqp_dist.training.datasets.loader import Batches, Loader


class Feed:
    """Reads the shares of the next steps while this one is taken.

    Attributes:
        size: The items in the batch of all the ranks.
        own: This rank's among them. It may have none, and its shares are then None.
    """

    def __init__(self, items: Items, batch: int, ranks: Ranks, loader: Loader) -> None:
        self._items = items
        self._loader = loader
        self.size = min(int(batch), items.count)
        self.own = ranks.share(self.size)
        self._coming = range(0)  # the steps that `_reading` has yet to give
        self._reading: Batches | None = None

    def _request(self, step: int) -> Request:
        return self._items.of_step(step, self.size, self.own)

    @cached_property
    def _trial(self) -> list[Collated]:
        """The share of the first step, and its first item once more."""
        request = self._request(1)
        again = request._replace(positions=request.positions[:1])
        return self._loader.read_few(self._items, request, again) if request.positions else []

    @property
    def sample(self) -> Collated | None:
        """A share to try things on."""
        return self._trial[0] if self._trial else None

    @property
    def is_repeatable(self) -> bool:
        """Whether an item was the same both times that it was read with one seed."""
        if not self._trial:
            return True
        share, again = map(tensors_of, self._trial)
        try:
            torch.testing.assert_close(
                [t[:1] for t in share], again, rtol=0, atol=0, equal_nan=True
            )
        except AssertionError:
            return False
        return True

    def share(self, step: int, last: int) -> Collated | None:
        """That of one step. No step after `last` is read ahead."""
        if self.own.start == self.own.stop:
            return None
        if self._reading is None or self._coming[:1] != range(step, step + 1):
            self._close()
            self._coming = range(step, max(step, last) + 1)
            self._reading = self._loader.read(self._items, map(self._request, self._coming))
        self._coming = self._coming[1:]
        share = next(self._reading)
        if not self._coming:
            self._close()
        return share

    def _close(self) -> None:
        if self._reading:
            self._reading.close()
