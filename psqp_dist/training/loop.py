"""The training loop: a learner, its folder and its checkpoints."""

import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from psqp_dist.errors import UserError
from psqp_dist.sharding.ranks import Ranks
from psqp_dist.training.config.schema import Config
from psqp_dist.training.disk.claims import Mode, require_shared
from psqp_dist.training.learning.debug import Checker
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.optimizers import UNCONSTRAINED
from psqp_dist.training.processes import StopRequest, launcher
from psqp_dist.training.records import checkpoints
from psqp_dist.training.records.run_folder import CHECKPOINTS, RunFolder, is_logged, weights_of

_TIMED_STEPS = 4096


class Diverged(UserError):
    pass


class Stopped(Exception):
    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


class Run:
    """Every rank makes one and calls the same methods. An error on one is raised on all."""

    def __init__(
        self, config: Config[Any], out: Path, device: torch.device, mode: Mode, debug: bool = False
    ) -> None:
        self.config, self.out, self.ranks = config, out, Ranks(device)
        self.stop, self._signal = StopRequest(), 0
        # A config that cannot start must not cost the folder's old content.
        with self.ranks.together():
            self.learner = Learner(config, device)
        self._folder: RunFolder | None = None
        self._times: deque[float] = deque(maxlen=_TIMED_STEPS)
        try:
            with self.ranks.together():
                self._open(mode)
            self._update = Checker(self.learner).checked_update if debug else self.learner.update
        except BaseException:
            self.close()
            raise

    def _open(self, mode: Mode) -> None:
        newest = summary = None
        launchers = self.ranks.gather_objects(launcher())
        if self.ranks.rank == 0:
            self._folder = RunFolder(self.out, self.config, mode, launchers)
            newest = checkpoints.newest_whole(self.out / CHECKPOINTS)
            summary = self._folder.summary()
        if self.ranks.size > 1:
            require_shared(self.out, self.ranks)
        self._checkpoint, summary = self.ranks.broadcast_object((newest, summary))
        self._summary = summary if summary and summary["steps"] == self.config.steps else None
        if self._checkpoint:
            checkpoints.load(self.learner, self._checkpoint)
        elif summary:
            raise UserError(f"{self.out} is finished and has no checkpoint left to go on from")
        if self.learner.step < self.config.steps:
            self._summary = None
        if self._folder and not self._summary:
            self._folder.begin(self.learner.step)

    def close(self) -> None:
        if self._folder:
            self._folder.close()

    def advance(self, until: int, report: Callable[[dict[str, float]], None] | None = None) -> None:
        """Train up to step `until`, and leave a checkpoint there."""
        learner, every = self.learner, self.config.checkpoint_every
        with self._explained(), self.ranks.together():
            while learner.step < until:
                row = self._step()
                if row and report:
                    report(row)
                if self._signal or learner.step == until or (every and learner.step % every == 0):
                    self._save()
                if self._signal and learner.step < until:
                    message = f"stopped at step {learner.step}; add --resume to go on"
                    raise Stopped(message, self._signal)

    def _step(self) -> dict[str, float] | None:
        learner = self.learner
        logged = is_logged(learner.step + 1, self.config)
        unconstrained = logged and self.config.optimizer.name in UNCONSTRAINED
        violation = learner.violation() if unconstrained else None
        start = time.perf_counter()
        loss = learner.backward()
        self._share_signals()
        self._update()
        self._times.append(time.perf_counter() - start)
        learner.seconds += self._times[-1]
        if not logged:
            return None
        info = learner.optimizer.info
        assert info is not None
        row = {
            "step": learner.step,
            "loss": float(learner.mean(float(loss))),
            "violation": info.violation if violation is None else violation,
            "stationarity": info.stationarity,
            "lr": learner.optimizer.param_groups[0]["lr"],
        }
        if self._folder:
            self._folder.log(row)
        return row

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
            error.add_note(f"This was at {where}. {last}")
            raise

    def finish(self) -> dict[str, Any]:
        """Measure the final weights, write them, and return the summary."""
        learner = self.learner
        if self._summary is not None:
            return self._summary
        with self.ranks.together():
            self._summary = {
                "steps": learner.step,
                "world_size": self.ranks.size,
                "train_seconds": learner.seconds,
                "step_ms": learner.step_ms,
                "loss": learner.loss(),
                "validation_rel_l2": learner.error("validation"),
                "test_rel_l2": learner.error("test"),
                "constraint_max": learner.violation(),
            }
            with learner.whole_weights():
                if self._folder:
                    self._folder.finish(weights_of(learner.model), self._summary)
        return self._summary
