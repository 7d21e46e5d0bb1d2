"""Some of a data set's items, known by their positions and with no list of them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, Dataset, IterableDataset

from psqp_dist.errors import UserError
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.datasets.order import Shuffle


class Request(NamedTuple):
    """The items to collate into one batch.

    Attributes:
        epoch: The positions are in that epoch's order; with None, in the items' own.
    """

    positions: range
    epoch: int | None = None


@dataclass(frozen=True)
class Items:
    """`count` items of a data set: from `start` on in `order`, or else its first.

    Attributes:
        name: Of the term or the split that they belong to.
        seed: The run's.
    """

    dataset: Dataset[Any]
    name: str
    seed: int
    count: int
    start: int = 0
    order: Shuffle | None = None

    def at_most(self, count: int | None) -> "Items":
        """All of them, or if they are more, so many that the seed chooses."""
        if count is None or count >= self.count:
            return self
        return replace(self._shuffled(), count=count)

    def split(self, kept: int) -> tuple["Items", "Items"]:
        """The others, and `kept` that the seed chooses: the same for every term of a data set."""
        shuffled = self._shuffled()
        others = replace(shuffled, count=self.count - kept)
        return others, replace(shuffled, start=self.start + others.count, count=kept)

    def _shuffled(self) -> "Items":
        return self if self.order else replace(self, order=Shuffle(self.count, self.seed))

    def of_step(self, step: int, size: int, own: slice) -> Request:
        """A rank's part of that step's batch. What fills no batch is left out of its epoch."""
        epoch, number = divmod(step - 1, self.count // size)
        return Request(range(number * size, (number + 1) * size)[own], epoch)

    def indices(self, request: Request) -> list[int]:
        """The data set's own numbers for these items."""
        positions = list(request.positions)
        if request.epoch is not None:
            shuffle = Shuffle(self.count, self.seed, self.name, request.epoch)
            positions = [shuffle[position] for position in positions]
        if self.order is None:
            return positions
        return [self.order[self.start + position] for position in positions]


def items_of(given: object, name: str, seed: int) -> Items | None:
    """All the items of a map-style data set, none of which is read. None if it is no data set."""
    if isinstance(given, DataLoader):
        raise UserError(
            f"{name}: the trainer makes its own DataLoader, so that ranks and resumes agree on the "
            "batches. Give it the loader's .dataset."
        )
    if not isinstance(given, Dataset):
        return None
    kind = type(given).__name__
    if isinstance(given, IterableDataset):
        raise UserError(
            f"{name}: {kind} is an IterableDataset, whose items can be neither divided among ranks "
            "nor found again on a resume. Make it a Dataset with __len__ and __getitem__."
        )
    if not hasattr(given, "__len__"):
        raise UserError(f"{name}: {kind} has no length to draw its indices from. Define __len__.")
    with checking(f"the length of {name}"):
        count = len(given)
    if not count:
        raise UserError(f"{name}: {kind} has no items. Check where it looks for its data.")
    return Items(given, name, seed, count)
