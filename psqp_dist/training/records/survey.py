"""Reads all that a run folder holds, before a resume changes any of it.

A file that the checkpoint can give again is set aside if it is damaged. Any other is read, or the
resume is refused.
"""

import math
from functools import partial
from pathlib import Path

from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import defaults, flattened, portable_keys
from psqp_dist.training.config.schema import Config, RunConfig
from psqp_dist.training.disk.claims import require_same
from psqp_dist.training.disk.reading import Unreadable
from psqp_dist.training.disk.repairs import Repairs
from psqp_dist.training.learning.measures import Figures, is_validation, score, standing
from psqp_dist.training.learning.stages import stages_of
from psqp_dist.training.records import checkpoints
from psqp_dist.training.records.names import (
    BEST,
    CHECKPOINTS,
    CONFIG,
    METRICS,
    SUMMARY,
    VALIDATION,
    WEIGHTS,
)
from psqp_dist.training.records.stored_config import mending_config, stored_config
from psqp_dist.training.records.summary import read_summary
from psqp_dist.training.records.tables import stored_sheet
from psqp_dist.training.records.weights import read_figures, read_header

# These say where and for how long a run goes on, and what it records. A resume may change them.
_FREE_KEYS = (
    *("steps", "device", "threads", "engine", "deepspeed.stage", "compile", "restore"),
    *("fsdp.shards", "timeout", "optimizer.capturable", "micro_batch", "loader.workers"),
    *("checkpoint_every", "log_every", "validation.every", "validation.tolerance", "tensorboard"),
)


class Survey:
    """The folder `run`, as a run of `config` with these tables' `columns` finds it.

    Args:
        verdicts: On its checkpoints, which all ranks have checked between them.

    Attributes:
        repairs: What to set aside and to say, once the run is sure to go on.
        checkpoint: The newest whole one.
        step: Its step, or 0.
        before: The flattened keys of the config that last ran here.
        sheets: The tables, by their files' names.
        incomplete: The names of those that lack rows which will not be written again.
        best: The validation of the best weights, if the folder has those.
        summary: The stored one, if nothing is left to train or to write again.
    """

    def __init__(
        self,
        run: Path,
        config: RunConfig,
        columns: dict[str, list[str]],
        verdicts: list[checkpoints.Verdict],
    ) -> None:
        self._run = run
        self._config = config
        self.repairs = Repairs()
        stored = stored_config(run)
        self.checkpoint = checkpoints.newest_whole(run / CHECKPOINTS, verdicts, self.repairs)
        self.step = self.checkpoint.step if self.checkpoint else 0
        self._shapes = self.checkpoint.shapes if self.checkpoint else None
        self.before = self._compare_config(stored)

        self.sheets = {name: stored_sheet(run / name, own) for name, own in columns.items()}
        self._require_a_start()
        self.incomplete: list[str] = []
        self._check_rows(METRICS, self._last_due("log_every") or min(self.step, 1))
        # The first release kept no validation. That of the last step follows its checkpoint.
        if stored and "validation" in stored.model_fields_set:
            self._check_rows(VALIDATION, self._last_due("validation.every", at_the_end=False))
        self.best = self._read_best()

        summary = self.repairs.read(run / SUMMARY, read_summary)
        weights = self.repairs.read(run / WEIGHTS, partial(read_header, shapes=self._shapes))
        is_whole = weights is not None and self._has_the_rest()
        self.summary = summary if is_whole and summary and summary.steps == self.step else None

    def _compare_config(self, stored: RunConfig | None) -> dict[str, object]:
        """Refuse a config that is not this run's. Returns the keys of the one that last ran."""
        if stored:
            before = flattened(stored.model_dump())
            now = flattened(self._config.model_dump())
            with mending_config(self._run):
                require_same(self._run / CONFIG, before, now | _free(before))
            return before
        now = portable_keys(self._config)
        if self.checkpoint is None:
            return now
        lost = f"{self._run / CONFIG} was missing or empty, and is written again"
        if self.checkpoint.config is None:
            self.repairs.remark(f"{lost} from this config, which may not be the one it began with")
            return now
        before = now | defaults(Config) | self.checkpoint.config  # a new key stood at its default
        require_same(self.checkpoint.path, before, now | _free(before))
        self.repairs.remark(lost)
        return before

    def _interval(self, key: str) -> int:
        steps = self.before[key]
        assert isinstance(steps, int)
        return steps

    @property
    def former_last_row(self) -> int | None:
        """The step that was logged only for being the last, if it is the last no more."""
        last = self._interval("steps")
        if last in (1, self._config.steps) or last % self._interval("log_every") == 0:
            return None
        return last

    def _require_a_start(self) -> None:
        """Refuse a checkpoint beyond the end, and the loss of all checkpoints of a run."""
        run, steps = self._run, self._config.steps
        if self.checkpoint:
            if self.step > steps:
                raise UserError(
                    f"steps is {steps}, but {self.checkpoint.path} is already past that. Give "
                    f"steps={self.step} or more."
                )
            return
        reached = max(self.sheets[METRICS].steps, default=0)
        remedy = (
            f"Put {run / CHECKPOINTS} back if you have a copy. To start again, remove {run} or "
            "use --overwrite."
        )
        if (run / SUMMARY).exists() or (run / WEIGHTS).exists():
            raise UserError(f"{run} is finished and has no checkpoint left to go on from. {remedy}")
        if reached > self._interval("steps") or reached > self._interval("checkpoint_every") > 0:
            raise UserError(f"{run} reached step {reached}, but has no checkpoint left. {remedy}")
        if reached:
            self.repairs.remark(f"{run} has no checkpoint yet, so the run starts again")

    def _last_due(self, key: str, at_the_end: bool = True) -> int:
        """The last step up to the checkpoint's that got a row at this interval; 0 for none."""
        every, end = self._interval(key), self._interval("steps")
        if self.step == end and at_the_end:
            return end
        latest = min(self.step, end - 1)
        return latest - latest % every if every else 0

    def _check_rows(self, name: str, due: int) -> None:
        reached = max(self.sheets[name].steps, default=0)
        if reached < due:
            self.incomplete.append(name)
            self.sheets[name].blank_open_cell()
            self.repairs.remark(
                f"{self._run / name} lacks its rows from step {reached + 1} to {due}, and the run "
                "goes on without them"
            )

    def _read_best(self) -> Figures | None:
        path = self._run / BEST
        rows = self.sheets[VALIDATION].figures()
        scored = [row for row in rows if is_validation(row) and math.isfinite(score(row))]
        last_stage = stages_of(self._config)[-1]
        scored = [row for row in scored if row["step"] > last_stage.before]
        rank = partial(standing, tolerance=self._config.validation.tolerance)
        best_step = int(min(scored, key=rank)["step"]) if scored else 0
        comes_again = best_step >= self.step
        try:
            best = read_figures(path, self._shapes)
        except Unreadable as error:
            if not comes_again:
                raise UserError(
                    f"{error}. It may hold better weights than the run can give again. Put a copy "
                    "back, or move it out of the folder to choose the best anew from here on."
                ) from None
            self.repairs.set_aside(path, str(error))
            return None
        had_one = scored or VALIDATION in self.incomplete
        if best is None and had_one and not comes_again:
            self.repairs.remark(
                f"{path} is missing, so the best weights so far are lost. It will hold the best "
                f"from step {self.step} on."
            )
        return best

    def _has_the_rest(self) -> bool:
        """Whether the run has ended as this config would end it, with its tables and its best."""
        config = self._config
        same_end = (self.before["steps"], self.before["restore"]) == (config.steps, config.restore)
        has_tables = self.sheets[METRICS].steps and self.step in self.sheets[VALIDATION].steps
        return bool(same_end and self.step == config.steps and has_tables and self.best)


def _free(keys: dict[str, object]) -> dict[str, object]:
    fixed = () if keys["windows"] == 1 else ("steps",)  # which the windows have divided
    return {key: keys[key] for key in _FREE_KEYS if key not in fixed}
