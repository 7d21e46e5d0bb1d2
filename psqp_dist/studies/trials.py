"""One trial of a study, and the record from which an interrupted study goes on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.disk.atomic import write_json, writing
from psqp_dist.training.disk.reading import Unreadable, read_json
from psqp_dist.training.learning.measures import (
    ERROR,
    LOSS,
    VIOLATION,
    Figures,
    is_validation,
    score,
)
from psqp_dist.training.records.summary import Summary

TRIALS = "trials"

Settings = dict[str, object]  # the config keys that set a trial apart, dotted
Status = Literal["pending", "finished", "stopped", "diverged", "failed"]  # ASHA stops trials


def nan_for_null(figures: Mapping[str, float | None]) -> Figures:
    """Figures that have been through JSON, which has no NaN."""
    return {key: math.nan if value is None else value for key, value in figures.items()}


def final_validation(summary: Summary) -> Figures:
    """What `Measures.validate` gave for the last weights of a run."""
    keys = [LOSS, VIOLATION] if LOSS in summary.model_fields_set else [ERROR]
    judged = {key: getattr(summary, key) for key in keys}
    return nan_for_null({"violation": summary.constraint_max, **judged})


def trial_folder(out: Path, number: int) -> Path:
    """The run folder of a trial of the study in `out`."""
    return out.resolve() / TRIALS / f"{number:04d}"


class Record(BaseModel):
    """The file trials/NUMBER.json."""

    settings: Settings
    status: Status
    reports: list[dict[str, int | float | None]]
    message: str


def read_record(path: Path, steps: int) -> Record | None:
    """The record of a trial of so many steps. None if the file is missing or empty."""
    record = read_json(path, Record)
    if record is None:
        return None
    reached = 0.0
    for report in map(nan_for_null, record.reports):
        if not (is_validation(report) and report.get("steps", 0) > reached):
            raise Unreadable(f"{path} is damaged (a report lacks figures, or is out of order)")
        reached = report["steps"]
    ends_early = record.status == "finished" and reached < steps
    if ends_early or (record.status == "stopped" and not reached):
        raise Unreadable(f"{path} is damaged (its last report is missing)")
    return record


@dataclass
class Trial:
    """One run of a study.

    Attributes:
        folder: Its run folder.
        reports: The validation at each rung that it has reached, with `steps` and `seconds`.
        message: Why it diverged or failed.
    """

    number: int
    settings: Settings
    config: RunConfig
    folder: Path
    status: Status = "pending"
    reports: list[Figures] = field(default_factory=list)
    message: str = ""

    @classmethod
    def planned(cls, out: Path, number: int, settings: Settings, config: RunConfig) -> "Trial":
        """A trial of the study in `out`, before its record is read."""
        return cls(number, settings, config, trial_folder(out, number))

    @property
    def score(self) -> float:
        """That of its last report, or NaN."""
        return score(self.reports[-1]) if self.reports else math.nan

    @property
    def record_path(self) -> Path:
        """Where its record is kept."""
        return self.folder.with_suffix(".json")

    def save(self) -> None:
        """Write its record."""
        with writing(self.record_path):
            self.folder.parent.mkdir(exist_ok=True)
        content = {"status": self.status, "reports": self.reports, "message": self.message}
        write_json(self.record_path, {"settings": self.settings, **content})
