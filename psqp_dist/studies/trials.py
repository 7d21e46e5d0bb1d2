"""One trial of a study, and the record from which an interrupted study goes on."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psqp_dist.training.config.schema import Config
from psqp_dist.training.disk.atomic import write_atomically, writing

TRIALS = "trials"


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
            trial.status, trial.reports, trial.message = (
                saved[k] for k in ("status", "reports", "message")
            )
        if trial.status == "failed":  # a lost node or a full disk deserves another try
            trial.status, trial.message = "pending", ""
        return trial

    @property
    def _record(self) -> Path:
        return self.folder.with_suffix(".json")

    def save(self) -> None:
        with writing(self._record):
            self.folder.parent.mkdir(exist_ok=True)
        content = {"status": self.status, "reports": self.reports, "message": self.message}
        write_atomically(self._record, json.dumps({"settings": self.settings, **content}, indent=2))
