"""One trial of a study, and the record from which an interrupted study goes on."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psqp_dist.training.config.schema import Config
from psqp_dist.training.disk.atomic import write_json, writing
from psqp_dist.training.learning.measures import score

TRIALS = "trials"


def numbers(figures: dict[str, Any]) -> dict[str, float]:
    """With NaN for JSON's null."""
    return {key: math.nan if value is None else value for key, value in figures.items()}


@dataclass
class Trial:
    """`status` is "pending", "finished", "stopped" (by ASHA), "diverged" or "failed"."""

    number: int
    settings: dict[str, Any]  # the config keys that set it apart
    config: Config[Any]
    folder: Path  # its run folder
    status: str = "pending"
    reports: list[dict[str, float]] = field(default_factory=list)
    message: str = ""

    @classmethod
    def open(cls, out: Path, number: int, settings: dict[str, Any], config: Config[Any]) -> "Trial":
        trial = cls(number, settings, config, out.resolve() / TRIALS / f"{number:04d}")
        if trial._record.exists():
            saved = json.loads(trial._record.read_text())
            trial.status, trial.message = saved["status"], saved["message"]
            trial.reports = [numbers(report) for report in saved["reports"]]
        if trial.status == "failed":  # a lost node or a full disk deserves another try
            trial.status, trial.message = "pending", ""
        return trial

    @property
    def score(self) -> float:
        return score(self.reports[-1]) if self.reports else math.nan

    @property
    def _record(self) -> Path:
        return self.folder.with_suffix(".json")

    def save(self) -> None:
        with writing(self._record):
            self.folder.parent.mkdir(exist_ok=True)
        content = {"status": self.status, "reports": self.reports, "message": self.message}
        write_json(self._record, {"settings": self.settings, **content})
