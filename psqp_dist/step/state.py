"""What one step hands to the next, the same on all ranks. A step returns it, and changes none."""

import math
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Self

from torch import Tensor

# The two tables in which a state dict has it.
Scalars = dict[str, float]
BoundsState = dict[str, float | list[float]]

REVISION = 1  # of the projected step, with which a new optimizer starts


def stored_field(default: object, key: str, table: str = "scalars") -> Any:
    """A field, with its place in a state dict. The keys are part of the format."""
    return field(default=default, metadata={"table": table, "key": key})


@dataclass(frozen=True)
class StepState:
    """What every optimizer keeps.

    Attributes:
        active: The rows of c that the last step acted on, for the next working sets.
    """

    active: tuple[int, ...] = stored_field((), "active", "bounds")

    def stored(self) -> tuple[Scalars, BoundsState]:
        """As plain numbers and lists. A field that has its default is left out."""
        tables: dict[str, Any] = {"scalars": {}, "bounds": {}}
        for own in fields(self):
            value = getattr(self, own.name)
            if isinstance(value, Tensor) or value != own.default:
                plain = list(value) if isinstance(value, tuple) else float(value)
                tables[own.metadata["table"]][own.metadata["key"]] = plain
        return tables["scalars"], tables["bounds"]

    @classmethod
    def from_stored(cls, scalars: Scalars, bounds: BoundsState) -> Self:
        """From what `stored` gave, in any release."""
        tables: dict[str, Any] = {"scalars": scalars, "bounds": bounds}
        values = {}
        for own in fields(cls):
            value = tables[own.metadata["table"]].get(own.metadata["key"], MISSING)
            if value is not MISSING:
                kind: Any = float if own.default is None else type(own.default)
                values[own.name] = kind(value)
        return cls(**values)

    def after_restoration(self) -> Self:
        """Without what no longer holds once the weights have moved outside a step."""
        return self


@dataclass(frozen=True)
class ProjectedState(StepState):
    """That of the projected step.

    Attributes:
        revision: Of the step's rules. State that lacks it is from a release whose steps had no
            pace, no surrogate constraints and no test of the pull onto bounds, and goes on so.
        radius: Of the normal step's trust region.
        least_pace: As in `Pace`.
        squared_move: The squared length of the last tangential move. It stays on the device.
        expected: With `taken`, as in the `Region` of a recorded step.
        reach: How far the next move is expected to go.
        closing: The rows of c that are closing in on a bound. Within reach, they hold the gradient.
        estimates: The running means of bounded values, flattened.
        typical_square: Of an entry of the gradient, for a rule that needs its scale.
    """

    revision: int = stored_field(0, "revision")
    radius: float = stored_field(math.inf, "radius")
    least_pace: float = stored_field(0.0, "least_pace")
    squared_move: Tensor | float = stored_field(0.0, "squared_move")  # noqa: RUF009
    expected: float = stored_field(math.inf, "expected")
    taken: float = stored_field(0.0, "taken")
    reach: float = stored_field(0.0, "reach", "bounds")
    closing: tuple[int, ...] = stored_field((), "closing", "bounds")
    estimates: tuple[float, ...] = stored_field((), "estimates", "bounds")
    typical_square: float = stored_field(0.0, "typical_square")

    def after_restoration(self) -> Self:
        """Without the running means."""
        return replace(self, estimates=())
