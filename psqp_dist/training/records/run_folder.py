"""Rank 0's hold on the folder of one run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from psqp_dist.training.disk.atomic import write_atomically, writing
from psqp_dist.training.disk.claims import Mode, claim, mark
from psqp_dist.training.disk.reading import read_bytes
from psqp_dist.training.disk.repairs import keep_copy
from psqp_dist.training.learning.measures import Figures
from psqp_dist.training.records.checkpoints import Verdict
from psqp_dist.training.records.inputs import Inputs
from psqp_dist.training.records.names import METRICS, RUN_FOLDER, SUMMARY, TENSORBOARD, VALIDATION
from psqp_dist.training.records.summary import Summary, write_summary
from psqp_dist.training.records.survey import Survey
from psqp_dist.training.records.tables import Table

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_LAUNCHERS = ".launchers"  # the torchrun agents whose workers last claimed the folder


def is_restart(path: Path, launchers: Sequence[str]) -> bool:
    """Whether torchrun has restarted the workers that began this run, and no other."""
    if not int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)):
        return False
    earlier = read_bytes(path / _LAUNCHERS).decode(errors="replace").splitlines()
    return not set(launchers).isdisjoint(earlier)


class RunFolder:
    """Locks the folder. What a resume finds there stays as it is until `begin`.

    Args:
        columns: Those of each table, by its file's name.
    """

    def __init__(
        self, path: Path, inputs: Inputs, mode: Mode, columns: dict[str, list[str]]
    ) -> None:
        self.path = path
        self._inputs = inputs
        self._columns = columns
        self._tables: dict[str, Table] = {}
        self._board: SummaryWriter | None = None
        self._lock = claim(path, RUN_FOLDER, mode)

    def read(self, verdicts: list[Verdict], launchers: Sequence[str]) -> None:
        """Make the `survey`, given the verdicts on the checkpoints, and note whose run it is."""
        self.survey = Survey(self.path, self._inputs.config, self._columns, verdicts)
        # It is there only if nothing is left to do.
        self.summary = self.survey.summary if self._inputs.are_stored else None
        if "TORCHELASTIC_RUN_ID" in os.environ:
            write_atomically(self.path / _LAUNCHERS, "\n".join(launchers))

    def begin(self) -> list[str]:
        """Mend the folder, and cut it back to its checkpoint. Returns what the user should know."""
        remarks = mark(self.path, RUN_FOLDER) + self.survey.repairs.apply()
        if self.summary:
            return remarks
        with writing(self.path):
            (self.path / SUMMARY).unlink(missing_ok=True)
        remarks += self._start_tables()
        remarks += self._inputs.write()
        if self._inputs.config.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            folder = self.path / TENSORBOARD
            with writing(folder):
                self._board = SummaryWriter(str(folder), purge_step=self.survey.step + 1)
        return remarks

    def _start_tables(self) -> list[str]:
        """Without the rows that will be written again."""
        survey, end = self.survey, self._inputs.config.steps
        former_last = survey.former_last_row
        keeps = {
            METRICS: lambda step: step <= survey.step and step != former_last,
            VALIDATION: lambda step: step <= survey.step and step != end,
        }
        remarks = []
        for name, sheet in survey.sheets.items():
            table = Table(self.path / name, self._columns[name], sheet, keeps[name])
            if table.drops_notes or (sheet.is_cut and name in survey.incomplete):
                remarks.append(keep_copy(table.path))
            table.start()
            self._tables[name] = table
        return remarks

    def log(self, table: str, row: Figures) -> None:
        """Add a row to the table in the file of that name."""
        self._tables[table].add(row)
        if self._board:
            for column in row.keys() - {"step"}:
                self._board.add_scalar(f"{Path(table).stem}/{column}", row[column], row["step"])

    def sync(self) -> None:
        """Wait until all rows are on the disk."""
        for table in self._tables.values():
            table.sync()
        if self._board:
            self._board.flush()

    def finish(self, summary: Summary) -> None:
        """Write the summary, which marks the run as finished."""
        write_summary(self.path / SUMMARY, summary)

    def close(self) -> None:
        """Release the folder."""
        try:
            if self._board:
                self._board.close()
        finally:
            self._lock.release()
