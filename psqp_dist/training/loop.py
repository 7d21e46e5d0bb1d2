"""The training loop: a learner, its folder and its checkpoints."""

import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch

from psqp_dist.errors import UserError, require_extra
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.disk.claims import Mode, require_shared
from psqp_dist.training.learning.debug import Checker
from psqp_dist.training.learning.doubts import Doubts
from psqp_dist.training.learning.measures import ERROR, LOSS, VIOLATION, Figures
from psqp_dist.training.learning.recording import RecordingEngine
from psqp_dist.training.processes import StopRequest, launcher
from psqp_dist.training.records import checkpoints
from psqp_dist.training.records.inputs import Inputs
from psqp_dist.training.records.journal import Journal
from psqp_dist.training.records.names import CHECKPOINTS, METRICS, VALIDATION, WEIGHTS
from psqp_dist.training.records.run_folder import RunFolder, is_restart
from psqp_dist.training.records.summary import Summary
from psqp_dist.training.rehearsal import rehearsed

_TIMED_STEPS = 4096  # the latest, whose median time is reported


class Diverged(UserError):
    """The training has met NaN or infinity."""


class Stopped(Exception):
    """A signal has stopped the run, after a checkpoint was written."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


class _Start(NamedTuple):
    """What rank 0 has found in the folder, for all ranks."""

    checkpoint: checkpoints.Checkpoint | None
    summary: Summary | None  # if nothing is left to do
    best: Figures | None
    validated: bool  # whether validation.csv has a row for the checkpoint's step


def _start_in(
    folder: RunFolder, verdicts: list[checkpoints.Verdict], launchers: list[str]
) -> _Start:
    folder.read(verdicts, launchers)
    survey = folder.survey
    validated = survey.step in survey.sheets[VALIDATION].steps
    return _Start(survey.checkpoint, folder.summary, survey.best, validated)


class Run:
    """A run in progress.

    Every rank makes one and calls the same methods. An error on one is raised on all.

    Attributes:
        remarks: What the user should know. `finish` may add to them.
    """

    def __init__(
        self, config: RunConfig, out: Path, device: torch.device, mode: Mode, debug: bool = False
    ) -> None:
        self.out = out
        self.ranks = Ranks(device)
        self.stop = StopRequest()
        self._signal = 0
        self._debug = debug
        self._folder: RunFolder | None = None
        self._times: deque[float] = deque(maxlen=_TIMED_STEPS)
        # A config that cannot start must not cost the folder's old content.
        with self.ranks.together():
            if config.tensorboard:
                require_extra("tensorboard", "tensorboard=true")
            launchers = self.ranks.gather_objects(launcher())
            if self.ranks.broadcast_object(is_restart(out, launchers)):
                mode = "resume"
            inputs = Inputs(config, out, mode)
            with inputs.in_use():
                self.learner, self.measures = rehearsed(inputs.config, device, inputs.first)
        self.config = inputs.config
        self.remarks = inputs.remarks + self.learner.remarks
        try:
            with self.ranks.together():
                self._doubts = Doubts(self.learner)
                self._open(inputs, mode, launchers)
                self._follow_stage()
        except BaseException:
            self.close()
            raise

    def _open(self, inputs: Inputs, mode: Mode, launchers: list[str]) -> None:
        """Read the folder and the checkpoint, and only then begin to write."""
        self.journal = Journal(self.learner, self.measures)
        if self.ranks.rank == 0:
            self._claim(inputs, mode)
        if self.ranks.size > 1:
            require_shared(self.out, self.ranks)
        verdicts = checkpoints.verified(self.out / CHECKPOINTS, self.ranks)
        found = _start_in(self._folder, verdicts, launchers) if self._folder else None
        start = self.ranks.broadcast_object(found)
        assert start is not None
        self._summary = start.summary
        self._checkpoint = start.checkpoint.path if start.checkpoint else None
        self._world_size = start.checkpoint.world_size if start.checkpoint else self.ranks.size
        if self._checkpoint:
            checkpoints.load(self.learner, self._checkpoint)
        if self._folder:
            self.remarks += self._folder.begin()
        self.journal.folder = self._folder
        self.journal.best = start.best
        if start.best is None and start.validated and self.learner.step < self.config.steps:
            self.journal.validate(logged=False)  # the best weights are lost, but for these

    def _claim(self, inputs: Inputs, mode: Mode) -> None:
        columns = {
            METRICS: self.journal.columns.header,
            VALIDATION: ["step", *self.measures.validated],
        }
        self._folder = RunFolder(self.out, inputs, mode, columns)

    def _follow_stage(self) -> None:
        learner = self.learner
        if learner.stage.before:
            self.measures.redraw_constraints()
        if self._debug and isinstance(learner.engine, RecordingEngine):
            learner.engine.choose(False)  # no recording can hold anomaly detection
        self._update = Checker(learner).checked_update if self._debug else learner.update

    def close(self) -> None:
        """End the workers that read data sets, and release the folder."""
        self.learner.loader.close()
        if self._folder:
            self._folder.close()

    def advance(self, until: int, report: Callable[[Figures], None] | None = None) -> None:
        """Train up to step `until`, and leave a checkpoint there."""
        learner, config = self.learner, self.config
        with self._explained(), self.ranks.together():
            while learner.step < until:
                row = self._step()
                if row and report:
                    report(row)
                if self._is_due(config.validation.every) and learner.step < config.steps:
                    self.journal.validate()
                if self._signal or learner.step == until or self._is_due(config.checkpoint_every):
                    self._save()
                if self._signal and learner.step < until:
                    message = f"stopped at step {learner.step}; add --resume to go on"
                    raise Stopped(message, self._signal)

    def _is_due(self, every: int) -> bool:
        return every > 0 and self.learner.step % every == 0

    def _step(self) -> Figures | None:
        learner, config = self.learner, self.config
        step = learner.step + 1
        if step > learner.stage.last:
            self._note_doubts()
            learner.enter_stage_of(step)
            self._follow_stage()
        logged = step % config.log_every == 0 or step in (1, config.steps)
        log = self.journal.before_step() if logged else None
        start = time.perf_counter()
        loss = learner.backward()
        with self.ranks.telling(self.stop.signal):  # so that all stop after the same step
            self._update()
        self._signal = self.ranks.heard if self.ranks.size > 1 else self.stop.signal
        self._times.append(time.perf_counter() - start)
        learner.seconds += self._times[-1]
        return log(loss) if log else None

    def _note_doubts(self) -> None:
        """At the end of a stage. Those of a continuation are only on the way to a result."""
        learner = self.learner
        if learner.stage.is_final:
            where = f"in window {learner.stage.window + 1}, " * (self.config.windows > 1)
            self.remarks += [where + doubt for doubt in self._doubts.found()]

    def _save(self) -> None:
        learner = self.learner
        _ = learner.optimizer.info  # which reports any step that a capturable optimizer skipped
        with learner.whole_weights():
            if not all(param.isfinite().all() for param in learner.model.parameters()):
                raise FloatingPointError("the weights hold NaN or infinity")
        learner.step_ms = 1e3 * statistics.median(self._times)
        if self._folder:
            self._folder.sync()  # a checkpoint must never be ahead of the metrics
        self._checkpoint = checkpoints.save(learner, self.out / CHECKPOINTS)
        self._world_size = self.ranks.size

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Add the step and the last good checkpoint to whatever goes wrong."""
        try:
            yield
        except Stopped:
            raise
        except Exception as error:
            where = f"step {min(self.learner.step + 1, self.config.steps)}"
            last = (
                f"The last good checkpoint is {self._checkpoint}."
                if self._checkpoint
                else "There is no checkpoint yet."
            )
            if isinstance(error, FloatingPointError):
                raise Diverged(f"training diverged at {where}: {error}. {last}") from None
            if not self.learner.step:  # what only a backward pass shows of a problem's mistakes
                with checking("the first step"):
                    raise
            error.add_note(f"This was at {where}. {last}")
            raise

    def finish(self) -> Summary:
        """Write the final weights, then restore and measure them. Returns the summary."""
        if self._summary is None:
            with self.ranks.together():
                self.journal.save_weights(WEIGHTS)
            with self.weights_are_safe(), self.ranks.together():
                self._restore()
                self._summary = self._measured()
                self._note_doubts()
                if self._folder:
                    self._folder.finish(self._summary)
        return self._summary

    @contextmanager
    def weights_are_safe(self) -> Iterator[None]:
        """For all that follows the training: an error there says where the weights are."""
        try:
            with checking("what follows the training"):
                yield
        except Exception as error:
            error.add_note(f"The weights are safe in {self.out / WEIGHTS}; --resume does the rest.")
            raise

    def _restore(self) -> None:
        tolerance = self.config.restore
        if tolerance is None:
            return
        reached = self.learner.restore(tolerance)
        if reached > tolerance:
            self.remarks.append(f"restore={tolerance:g} got no further than {reached:.2e}")
        self.journal.save_weights(WEIGHTS)

    def _measured(self) -> Summary:
        learner, measures = self.learner, self.measures
        last = self.journal.validate()
        violation = last["violation"]
        if learner.followers.names:  # a validation takes fewer items
            violation = measures.violation(self.config.validation.items)
        figures = {
            "steps": learner.step,
            "world_size": self._world_size,
            "train_seconds": learner.seconds,
            "step_ms": learner.step_ms,
            "loss": measures.loss(),
            ERROR: last.get(ERROR),
            **{key: last[key] for key in (LOSS, VIOLATION) if key in last},
            "test_rel_l2": measures.error("test") if "test" in learner.known else None,
            "constraint_max": violation,
            "parameters": measures.scalars(),
            "best": self.journal.best,
        }
        return Summary.model_validate(figures)
