"""Finds how far the trials of a study have come, and writes again what their folders have lost."""

import json
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from psqp_dist.errors import UserError, advising
from psqp_dist.studies.trials import Record, Trial, final_validation, nan_for_null, read_record
from psqp_dist.training.config.loading import portable_keys
from psqp_dist.training.disk.claims import marked_kind, require_same
from psqp_dist.training.disk.repairs import Repairs
from psqp_dist.training.loop import Run
from psqp_dist.training.processes import choose_device, process_group
from psqp_dist.training.records.checkpoints import listed
from psqp_dist.training.records.names import CHECKPOINTS, CONFIG, METRICS, SUMMARY, WEIGHTS
from psqp_dist.training.records.stored_config import stored_config, stored_content
from psqp_dist.training.records.summary import read_summary
from psqp_dist.training.records.tables import stored_sheet
from psqp_dist.training.records.weights import read_header

# Of a config, those that a resumed study may change. A trial may have failed by its time-out.
FREE_KEYS = ("timeout", "optimizer.capturable", "micro_batch", "loader.workers")


class Recovery:
    """Reads the trials one by one. Nothing changes until `apply`, so a resume can still refuse.

    Args:
        is_same_study: study.yaml has shown that the folder's trials are those that are planned.
        reads_runs: The study's results come from the trials' run folders, not their records alone.
    """

    def __init__(self, is_same_study: bool, reads_runs: bool) -> None:
        self._is_same_study = is_same_study
        self._reads_runs = reads_runs
        self._repairs = Repairs()
        self._unrecorded: list[Trial] = []
        self._incomplete: list[Trial] = []

    def read(self, trial: Trial) -> None:
        """Give a planned trial the status and the reports that the folder has for it."""
        reader = partial(read_record, steps=trial.config.steps)
        record = self._repairs.read(trial.record_path, reader)
        if record is None or not self._is_same_study:
            _require_own_folder(trial)
        if record:
            _take_record(trial, record)
        else:
            self._take_summary(trial)
        if trial.status == "finished":
            self._check_folder(trial)

    def _take_summary(self, trial: Trial) -> None:
        """In place of a lost record. Without one either, the trial goes on from its checkpoint."""
        summary = Repairs().read(trial.folder / SUMMARY, read_summary)
        if summary is None or summary.steps != trial.config.steps:
            return
        report = {"steps": summary.steps, **final_validation(summary)}
        trial.reports = [report | nan_for_null({"seconds": summary.train_seconds})]
        trial.status = "finished"
        self._unrecorded.append(trial)
        self._repairs.remark(f"{trial.record_path} is written again from the trial's {SUMMARY}")

    def _check_folder(self, trial: Trial) -> None:
        folder = trial.folder
        if self._reads_runs and not folder.exists():
            self._repairs.remark(f"{folder} is missing, so that trial runs again")
            trial.status = "pending"
            trial.reports = []
            return
        has_checkpoint = bool(listed(folder / CHECKPOINTS))
        if not (has_checkpoint or self._reads_runs):
            return  # a sweep's trials may have been cleared away, to save space
        if self._reads_runs:
            stored_sheet(folder / METRICS)
        lost = _lost_file(folder)
        if has_checkpoint and (lost or marked_kind(folder) is None):
            self._incomplete.append(trial)
        elif lost:
            raise UserError(
                f"{lost} is missing or damaged, and the trial has no checkpoint to write it from. "
                f"Put a copy back, or remove {folder} to run that trial again."
            )

    def apply(self) -> list[str]:
        """Set aside and write again what was found wanting. Returns what the user should know."""
        remarks = []
        for trial in self._incomplete:  # first, since these can still be refused
            remarks += _finish_again(trial)
        remarks += self._repairs.apply()
        for trial in self._unrecorded:
            trial.save()
        return remarks


def _take_record(trial: Trial, record: Record) -> None:
    with advising(f"If {trial.record_path} is damaged, remove it: --resume writes it again."):
        require_same(trial.record_path, record.settings, json.loads(json.dumps(trial.settings)))
    trial.reports = [nan_for_null(report) for report in record.reports]
    if record.status != "failed":  # a lost node or a full disk deserves another try
        trial.status = record.status
        trial.message = record.message


def _require_own_folder(trial: Trial) -> None:
    """Refuse a run folder that another config has made."""
    stored = stored_config(trial.folder)
    if stored:
        now = portable_keys(trial.config)
        before = portable_keys(stored) | {key: now[key] for key in FREE_KEYS}
        with advising(f"To run that trial anew, remove {trial.folder} and {trial.record_path}."):
            require_same(trial.folder / CONFIG, before, now)


def _lost_file(run: Path) -> Path | None:
    """The first file that a finished run needs, and that is missing or damaged."""
    readers: dict[str, Callable[[Path], object]] = {
        CONFIG: lambda path: stored_content(path.parent),
        SUMMARY: read_summary,
        WEIGHTS: read_header,
    }
    for name, reader in readers.items():
        if Repairs().read(run / name, reader) is None:
            return run / name
    return None


def _finish_again(trial: Trial) -> list[str]:
    """Resume a finished trial in this process, which mends its folder. Returns any remarks."""
    config = trial.config
    device = choose_device(config.device)
    group = process_group(device, always=config.engine != "torch")
    with group, closing(Run(config, trial.folder, device, "resume")) as run:
        run.advance(config.steps)
        run.finish()
    return [*run.remarks, f"{trial.folder} lacked files, which are written again"]
