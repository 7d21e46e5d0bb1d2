"""The forms in which constraints are given, as a list of named parts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.bounds import Bounded, Floats, limits_of, outside
from psqp_dist.constraints.points import is_local, shaped_values
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime.deployment import deployed, modules_behind

Constraints = Callable[[], Tensor] | Bounded | Sequence["Constraints"] | Mapping[Any, "Constraints"]

_LISTED = 12  # rows of a part, in a message


class Part(NamedTuple):
    """One condition among the constraints."""

    name: str  # empty if it stands alone
    function: Callable[[], Tensor]
    bounded: Bounded | None = None


def parts_of(constraints: Constraints, name: str = "") -> list[Part]:
    """The conditions in the order of their rows, however they are nested."""
    if isinstance(constraints, Mapping):
        named = [(f"{name}.{key}" if name else str(key), c) for key, c in constraints.items()]
    elif isinstance(constraints, list | tuple):
        named = [(f"{name or 'constraints'}[{i}]", c) for i, c in enumerate(constraints)]
    elif isinstance(constraints, Bounded):
        return [Part(name, constraints.constraints, constraints)]
    elif callable(constraints):
        return [Part(name, constraints)]
    else:
        raise TypeError(
            f"{f'constraint {name!r}' if name else 'constraints'} must be a callable that returns "
            "a tensor, PointConstraints, Bounded, or a list or dict of those, not "
            f"{type(constraints).__name__}"
        )
    return [part for own, item in named for part in parts_of(item, own)]


def _plain_values(function: Callable[[], Tensor], device: torch.device) -> Tensor:
    with deployed(modules_behind(function), device) as deployment, deployment:
        values = shaped_values(function)
    return values.to(device, torch.float64)


def values_of(constraints: Constraints, device: torch.device) -> Tensor:
    """c by plain autograd, as a float64 vector with its graph. It is this rank's own."""
    with torch.enable_grad():
        parts = [_plain_values(part.function, device).reshape(-1) for part in parts_of(constraints)]
        return torch.cat([torch.zeros(0, dtype=torch.float64, device=device), *parts])


def violations_of(
    constraints: Constraints, device: torch.device, mean: Callable[[Tensor], Tensor]
) -> dict[str, Floats]:
    """Each part's c, or its distance outside its bounds. `mean` takes the ranks' to the host.

    Local parts are gathered from the ranks of the default group.
    """
    found = {}
    for name, function, bounded in parts_of(constraints):
        with blaming(name):
            values = _plain_values(function, device).detach()
            flat = values.reshape(-1)
            c = (flat.cpu() if is_local(function) else mean(flat)).numpy()
            violation = outside(c, *limits_of(bounded, values.shape)) if bounded else c
            found[name] = _in_rank_order(violation, device) if is_local(function) else violation
    return found


def _in_rank_order(own: Floats, device: torch.device) -> Floats:
    ranks = Ranks(device)
    length = torch.tensor([len(own)], dtype=torch.float64, device="cpu")
    lengths = ranks.compare(length).view(-1).long().tolist()
    return ranks.gather(torch.from_numpy(own), lengths).numpy()


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a part's name into whatever error it raises."""
    try:
        yield
    except Exception as error:
        if name and error.args == (str(error),):
            error.args = (f"{name}: {error}",)
        elif name:
            error.add_note(f"This was in {name}.")
        raise


class RowIndex(NamedTuple):
    """Which part each linearized row belongs to.

    Attributes:
        heights: The linearized rows of each part.
        numbers: Of each linearized row within its part, on the host; None if that has no others.
        totals: All the rows of each part.
    """

    names: Sequence[str]
    heights: Sequence[int]
    numbers: Sequence[Tensor | None]
    totals: Sequence[int]

    def describe(self, mask: Tensor) -> str:
        """In words, the rows of a mask on the host."""
        found = []
        masks = mask.split_with_sizes(self.heights)
        for name, own, numbers in zip(self.names, masks, self.numbers, strict=True):
            rows = (own.nonzero()[:, 0] if numbers is None else numbers[own]).tolist()
            if rows:
                more = f" and {len(rows) - _LISTED} more" if len(rows) > _LISTED else ""
                whose = f" of {name}" if name else ""
                found.append(f"rows {rows[:_LISTED]}{more}{whose}")
        return " and ".join(found)

    def subset(self, mask: Tensor) -> "RowIndex":
        """That of the rows of a mask on the host."""
        masks = mask.split_with_sizes(self.heights)
        numbers = [
            own.nonzero()[:, 0] if numbers is None else numbers[own]
            for own, numbers in zip(masks, self.numbers, strict=True)
        ]
        return self._replace(heights=[len(own) for own in numbers], numbers=numbers)

    @property
    def are_partial(self) -> bool:
        """Whether c has rows that were not linearized."""
        return sum(self.heights) < sum(self.totals)

    def positions(self) -> Tensor:
        """The number of each linearized row within c, on the host."""
        found = [torch.zeros(0, dtype=torch.int64, device="cpu")]
        top = 0
        for height, numbers, total in zip(self.heights, self.numbers, self.totals, strict=True):
            found.append(top + (torch.arange(height, device="cpu") if numbers is None else numbers))
            top += total
        return torch.cat(found)
