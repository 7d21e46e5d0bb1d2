"""The training loop: a learner, its folder and its checkpoints."""

import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from psqp_dist.errors import UserError, require_extra
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.schema import Config
from psqp_dist.training.disk.claims import Mode, require_shared
from psqp_dist.training.learning.debug import Checker
from psqp_dist.training.learning.measures import ERROR
from psqp_dist.training.processes import StopRequest, launcher
from psqp_dist.training.records import checkpoints
from psqp_dist.training.records.inputs import Inputs
from psqp_dist.training.records.journal import Journal, Row
from psqp_dist.training.records.names import CHECKPOINTS, WEIGHTS
from psqp_dist.training.records.run_folder import RunFolder, is_restart
from psqp_dist.training.rehearsal import rehearsed

_TIMED_STEPS = 4096


class Diverged(UserError):
    pass


class Stopped(Exception):
    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


class Run:
    """Every rank makes one and calls the same methods. An error on one is raised on all.

    Attributes:
        remarks: What the user should know. `finish` may add to them.
    """

    def __init__(
        self, config: Config[Any], out: Path, device: torch.device, mode: Mode, debug: bool = False
    ) -> None:
        self.out, self.ranks = out, Ranks(device)
        self.stop, self._signal = StopRequest(), 0
        self._folder: RunFolder | None = None
        self._times: deque[float] = deque(maxlen=_TIMED_STEPS)
        # A config that cannot start must not cost the folder's old content.
        with self.ranks.together():
            if config.tensorboard:
                require_extra("tensorboard", "tensorboard=true")
            launchers = self.ranks.gather_objects(launcher())
            mode = "resume" if self.ranks.broadcast_object(is_restart(out, launchers)) else mode
            inputs = Inputs.of(config, out, mode)
            self.learner, self.measures = rehearsed(inputs.config, device, inputs.first)
        self.config, self.remarks = inputs.config, inputs.remarks + self.learner.remarks
        try:
            with self.ranks.together():
                self._open(inputs, mode, launchers)
            self._update = Checker(self.learner).checked_update if debug else self.learner.update
        except BaseException:
            self.close()
            raise

    def _open(self, inputs: Inputs, mode: Mode, launchers: list[str]) -> None:
        found: tuple[Path | None, dict[str, Any] | None, bool] = None, None, False
        if self.ranks.rank == 0:
            folder = self._folder = RunFolder(self.out, inputs, mode, launchers)
            newest = checkpoints.newest_whole(self.out / CHECKPOINTS)
            found = newest, folder.summary(), folder.ends_as_before
        if self.ranks.size > 1:
            require_shared(self.out, self.ranks)
        self._checkpoint, summary, as_before = self.ranks.broadcast_object(found)
        self.journal = Journal(self.learner, self.measures, self._folder)
        if self._checkpoint:
            checkpoints.load(self.learner, self._checkpoint)
        elif summary:
            raise UserError(f"{self.out} is finished and has no checkpoint left to go on from")
        self._summary = summary if as_before and self.learner.step == self.config.steps else None
        if self._folder and not self._summary:
            self._folder.begin(self.learner.step, self.journal.columns, self.measures.validated)

    def close(self) -> None:
        if self._folder:
            self._folder.close()

    def advance(self, until: int, report: Callable[[Row], None] | None = None) -> None:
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

    def _step(self) -> Row | None:
        learner, config, step = self.learner, self.config, self.learner.step + 1
        logged = step % config.log_every == 0 or step in (1, config.steps)
        log = self.journal.before_step() if logged else None
        start = time.perf_counter()
        loss = learner.backward()
        self._share_signals()
        self._update()
        self._times.append(time.perf_counter() - start)
        learner.seconds += self._times[-1]
        return log(loss) if log else None

    def _share_signals(self) -> None:
        """Note any rank's signal. As a collective it also raises any rank's error."""
        self._signal = self.stop.signal
        if self.ranks.size > 1:
            self._signal = int(self.ranks.compare(torch.tensor([self._signal])).max())

    def _save(self) -> None:
        learner = self.learner
        with learner.whole_weights():
            if not all(param.isfinite().all() for param in learner.model.parameters()):
                raise FloatingPointError("the weights hold NaN or infinity")
        learner.step_ms = 1e3 * statistics.median(self._times)
        if self._folder:
            self._folder.sync()  # a checkpoint must never be ahead of the metrics
        self._checkpoint = checkpoints.save(learner, self.out / CHECKPOINTS)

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

    def finish(self) -> dict[str, Any]:
        """Write the final weights, then restore and measure them. Returns the summary."""
        if self._summary is None:
            with self.ranks.together():
                self.journal.save_weights(WEIGHTS)
            with self.weights_are_safe(), self.ranks.together():
                self._restore()
                self._summary = self._measured()
                if self._folder:
                    self._folder.finish(self._summary)
        return self._summary

    @contextmanager
    def weights_are_safe(self) -> Iterator[None]:
        """For all that follows the training."""
        try:
            with checking("what follows the training"):
                yield
        except Exception as error:
            error.add_note(f"The weights are safe in {self.out / WEIGHTS}; --resume does the rest.")
            raise

    def _restore(self) -> None:
        if (tol := self.config.restore) is not None:
            if (reached := self.learner.restore(tol)) > tol:
                self.remarks.append(f"restore={tol:g} got no further than {reached:.2e}")
            self.journal.save_weights(WEIGHTS)

    def _measured(self) -> dict[str, Any]:
        learner, measures, last = self.learner, self.measures, self.journal.validate()
        return {
            "steps": learner.step,
            "world_size": self.ranks.size,
            "train_seconds": learner.seconds,
            "step_ms": learner.step_ms,
            "loss": measures.loss(),
            ERROR: None,
            **{key: last[key] for key in measures.validated[1:]},
            "test_rel_l2": measures.error("test") if "test" in learner.known else None,
            "constraint_max": last["violation"],
            "parameters": measures.scalars(),
            "best": self.journal.best,
        }
