"""Rank 0's hold on the folder of one run."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from psqp_dist.training.config.loading import flattened, load_config
from psqp_dist.training.disk.atomic import write_atomically, write_json, writing
from psqp_dist.training.disk.claims import Mode, claim, require_same
from psqp_dist.training.records.inputs import Inputs
from psqp_dist.training.records.names import (
    CONFIG,
    METRICS,
    OWNED,
    SUMMARY,
    TENSORBOARD,
    VALIDATION,
)
from psqp_dist.training.records.tables import Columns, Table

# These say where and for how long a run goes on, and what it records. A resume may change them.
_FREE_KEYS = (
    *("steps", "device", "threads", "engine", "deepspeed.stage", "compile", "restore"),
    *("checkpoint_every", "log_every", "validation.every", "validation.tolerance", "tensorboard"),
)
_LAUNCHERS = ".launchers"  # the torchrun agents whose workers last claimed the folder


def is_restart(path: Path, launchers: Sequence[str]) -> bool:
    """Whether torchrun has restarted the workers that began this run, and no other."""
    if int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)):
        with suppress(OSError):
            return bool({*launchers} & {*(path / _LAUNCHERS).read_text().splitlines()})
    return False


class RunFolder:
    def __init__(self, path: Path, inputs: Inputs, mode: Mode, launchers: Sequence[str]) -> None:
        self.path, self._inputs, self._before = path, inputs, inputs.config
        self._board: Any = None
        self._lock = claim(path, "run", mode, SUMMARY, OWNED)
        try:
            if (path / CONFIG).exists():
                self._before = load_config(path / CONFIG)
                before, now = (flattened(c.model_dump()) for c in (self._before, inputs.config))
                require_same(path, before, now | {key: before[key] for key in _FREE_KEYS})
            if "TORCHELASTIC_RUN_ID" in os.environ:
                write_atomically(path / _LAUNCHERS, "\n".join(launchers))
        except BaseException:
            self.close()
            raise

    def summary(self) -> dict[str, Any] | None:
        file = self.path / SUMMARY
        return json.loads(file.read_text()) if file.exists() else None

    @property
    def ends_as_before(self) -> bool:
        before, now = self._before, self._inputs.config
        return (before.steps, before.restore) == (now.steps, now.restore)

    def begin(self, step: int, columns: Columns, validated: Sequence[str]) -> None:
        """Go on from `step`, without the rows that will be written again."""
        before, config = self._before, self._inputs.config
        # A run's last step is logged whatever the interval, and may now be the last no more.
        stray = before.steps != config.steps and before.steps % before.log_every and before.steps
        with writing(self.path):
            (self.path / SUMMARY).unlink(missing_ok=True)
        self._tables = {
            METRICS: Table(
                self.path / METRICS, columns.header, lambda n: n <= step and (n == 1 or n != stray)
            ),
            VALIDATION: Table(
                self.path / VALIDATION, ["step", *validated], lambda n: config.steps != n <= step
            ),
        }
        self._inputs.write(self.path)
        if config.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            with writing(self.path / TENSORBOARD):
                self._board = SummaryWriter(str(self.path / TENSORBOARD), purge_step=step + 1)

    def log(self, table: str, row: Mapping[str, float]) -> None:
        self._tables[table].add(row)
        for column in row.keys() - {"step"} if self._board else ():
            self._board.add_scalar(f"{Path(table).stem}/{column}", row[column], row["step"])

    def sync(self) -> None:
        for table in self._tables.values():
            table.sync()
        if self._board:
            self._board.flush()

    def finish(self, summary: Mapping[str, Any]) -> None:
        write_json(self.path / SUMMARY, summary)

    def close(self) -> None:
        try:
            if self._board:
                self._board.close()
        finally:
            self._lock.release()
