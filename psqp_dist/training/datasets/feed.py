"""One rank's share of each step's batch."""

from functools import cached_property

from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.datasets.collation import Collated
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
    def sample(self) -> Collated | None:
        """The share of the first step, to try things on."""
        request = self._request(1)
        return self._loader.read_one(self._items, request) if request.positions else None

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
