"""The forms in which constraints are given, as a list of named parts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from psqp_dist.constraints.bounds import Bounded, outside
from psqp_dist.constraints.graph import as_values
from psqp_dist.projection import Array
from psqp_dist.runtime.deployment import deployed, modules_behind

Constraints = Callable[[], Tensor] | Bounded | Sequence["Constraints"] | Mapping[Any, "Constraints"]


class Part(NamedTuple):
    name: str  # empty if it stands alone
    function: Callable[[], Tensor]
    bounded: Bounded | None = None


def parts_of(constraints: Constraints, name: str = "") -> list[Part]:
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


def values_of(constraints: Constraints, device: torch.device) -> Tensor:
    """c by plain autograd, as a float64 vector with its graph."""
    parts = parts_of(constraints)
    with deployed(
        [m for part in parts for m in modules_behind(part.function)], device
    ) as deployment:
        with deployment:
            found = [as_values(part.function()) for part in parts]
        vectors = [values.reshape(-1).to(device, torch.float64) for values in found]
        return torch.cat([torch.zeros(0, dtype=torch.float64, device=device), *vectors])


def violations_of(
    constraints: Constraints, device: torch.device, mean: Callable[[Tensor], Tensor]
) -> dict[str, Array]:
    """Each part's c, or its distance outside its bounds. `mean` takes the ranks' to the host."""
    found = {}
    for name, function, bounded in parts_of(constraints):
        with blaming(name):
            c = mean(values_of(function, device).detach()).numpy()
            found[name] = outside(c, *bounded._limits(len(c))) if bounded else c
    return found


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


class RowNames(NamedTuple):
    """Which part each row of c belongs to."""

    names: Sequence[str]
    heights: Sequence[int]
    numbers: Mapping[str, NDArray[np.int64]]  # of a part's rows, if it has more than these

    def __call__(self, mask: NDArray[np.bool_]) -> str:
        found = []
        for name, own in zip(self.names, np.split(mask, np.cumsum(self.heights)), strict=False):
            numbers = self.numbers.get(name)
            if rows := (np.flatnonzero(own) if numbers is None else numbers[own]).tolist():
                more = f" and {len(rows) - 12} more" * (len(rows) > 12)
                found.append(f"rows {rows[:12]}{more}{f' of {name}' * bool(name)}")
        return " and ".join(found)
