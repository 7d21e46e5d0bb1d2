"""summary.json: the figures of a finished run."""

from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field, model_validator

from psqp_dist.training.disk.atomic import write_json
from psqp_dist.training.disk.reading import read_json


class Summary(BaseModel):
    """A figure is None if it is unknown, or if it was not finite and has been read from the file.

    The first release wrote none of the keys that have a default.
    """

    steps: int
    world_size: int
    train_seconds: float | None
    step_ms: float | None
    loss: float | None
    validation_rel_l2: float | None
    validation_loss: float | None = None
    validation_violation: float | None = None
    test_rel_l2: float | None
    constraint_max: float | None
    parameters: dict[str, float | None] = Field(default_factory=dict)
    best: dict[str, int | float | None] | None = None

    @model_validator(mode="after")
    def _best_has_a_step(self) -> Self:
        if self.best and self.best.get("step") is None:
            raise ValueError("best has no step")
        return self


def read_summary(path: Path) -> Summary | None:
    """None if the file is missing or empty."""
    return read_json(path, Summary)


def write_summary(path: Path, summary: Summary) -> None:
    """Write the keys that were given a value."""
    write_json(path, summary.model_dump(exclude_unset=True))
