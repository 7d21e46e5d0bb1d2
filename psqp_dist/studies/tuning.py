"""Runs trials under Ray Tune.

Tune places trials and ASHA stops them, but the records are ours. A resumed study hands Tune every
trial again; those with a record replay it, which gives ASHA its memory back without any pickle.
"""

import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import Searcher

from psqp_dist.errors import UserError, warn
from psqp_dist.studies.adaptive import AdaptiveSweep
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.trials import Status, Trial
from psqp_dist.studies.workers import started
from psqp_dist.training.config.yaml_files import Yaml
from psqp_dist.training.learning.measures import Figures, score, score_name
from psqp_dist.training.loop import Diverged

_METRIC = "score"


class _Job(NamedTuple):
    """What a trial's own process needs to know of it."""

    config: Yaml
    folder: Path
    stops: list[int]  # the steps at which it reports
    reports: list[Figures]  # those that it has made already
    is_pending: bool

    @classmethod
    def of(cls, trial: Trial, rungs: int) -> "_Job":
        """The job of a trial that ASHA judges at so many rungs."""
        stops = sorted({max(trial.config.steps // 2**rung, 1) for rung in range(rungs + 1)})
        is_pending = trial.status == "pending"
        return cls(trial.config.model_dump(), trial.folder, stops, trial.reports, is_pending)


def _trainable(choice: dict[str, Any], jobs: list[_Job], resources: Resources) -> None:
    job = choice.get("new") or jobs[choice["trial"]]

    def report(figures: Figures, remarks: Sequence[str] = ()) -> None:
        rung = 2 ** sum(1 for stop in job.stops if stop < figures["steps"])
        value = math.inf if math.isnan(score(figures)) else score(figures)
        tune.report({"rung": rung, _METRIC: value, "figures": figures, "remarks": list(remarks)})

    for figures in job.reports:
        report(figures)
    if not job.is_pending:
        return
    reached = job.reports[-1]["steps"] if job.reports else 0
    try:
        with started(job.config, job.folder, resources) as advance:
            for until in job.stops:
                result = advance(until) if until > reached else None
                if result:
                    report(result.figures, result.remarks)
    except Exception as error:
        cause = getattr(error, "cause", error)  # what a worker raised
        status = "diverged" if isinstance(cause, Diverged) else "failed"
        message = str(cause) if isinstance(cause, UserError) else f"{type(cause).__name__}: {cause}"
        tune.report({"rung": 0.5, _METRIC: math.inf, "status": status, "message": message})


class _Recorder(tune.Callback):  # type: ignore[misc]
    """Writes each trial's record as Tune hears of it, and prints how it ended."""

    def __init__(self, trials: Sequence[Trial], count: int) -> None:
        self._trials = trials
        self._count = count
        self._said: set[str] = set()

    def on_trial_result(
        self, iteration: int, trials: object, trial: Any, result: Any, **info: object
    ) -> None:
        ours = self._trials[trial.config["trial"]]
        if ours.status != "pending":
            return
        if "status" in result:
            self._end(ours, result["status"], result["message"])
        elif not ours.reports or result["figures"]["steps"] > ours.reports[-1]["steps"]:
            ours.reports.append(dict(result["figures"]))
            ours.save()
            for remark in sorted({*result["remarks"]} - self._said):
                self._said.add(remark)
                warn(remark)

    def on_trial_complete(self, iteration: int, trials: object, trial: Any, **info: object) -> None:
        ours = self._trials[trial.config["trial"]]
        done = ours.reports and ours.reports[-1]["steps"] == ours.config.steps
        self._end(ours, "finished" if done else "stopped")

    def on_trial_error(self, iteration: int, trials: object, trial: Any, **info: object) -> None:
        self._end(self._trials[trial.config["trial"]], "failed", "its process died")

    def _end(self, trial: Trial, status: Status, message: str = "") -> None:
        if trial.status != "pending":
            return
        trial.status, trial.message = status, message
        trial.save()
        ended = sum(other.status != "pending" for other in self._trials)
        settings = " ".join(
            f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}"
            for k, v in trial.settings.items()
        )
        outcome = message or f"{score_name(trial.reports[-1])} {trial.score:.2e}"
        print(
            f"[{ended}/{self._count}] trial {trial.number} {status}: {settings}: {outcome}",
            flush=True,
        )


class _Adaptive(Searcher):  # type: ignore[misc]
    """Gives Tune the trials that are in the list, and then new ones, which it adds to it.

    Attributes:
        refusal: Of the first settings that made no valid config. No trial is added after it.
    """

    def __init__(self, sweep: AdaptiveSweep, trials: list[Trial], rungs: int) -> None:
        from psqp_dist.studies.proposals import Proposals  # which needs an extra

        super().__init__()
        self._proposals = Proposals(sweep, trials)
        self._trials = trials
        self._rungs = rungs
        self._given = 0
        self.refusal: UserError | None = None

    def suggest(self, trial_id: str) -> object:
        choice: dict[str, object] = {"trial": self._given}
        if self._given == len(self._trials):
            try:
                choice["new"] = _Job.of(self._proposals.add_trial(), self._rungs)
            except UserError as error:
                self.refusal = error
                return Searcher.FINISHED
        self._given += 1
        return choice

    def on_trial_complete(self, trial_id: str, result: object = None, error: bool = False) -> None:
        """The proposals learn from the records."""

    def save_to_dir(self, checkpoint_dir: str, session_str: str = "default") -> None:
        """Nothing, as Tune's own checkpoints are never read."""


def run_trials(
    trials: list[Trial], resources: Resources, rungs: int, adaptive: AdaptiveSweep | None = None
) -> None:
    """Bring every trial to an end, on the Ray cluster that is up.

    Args:
        rungs: ASHA stops the worse half of the trials at 1/2, 1/4, … of their steps, this often.
        adaptive: The trials that it lacks are added to the list, each when there is room for it.
    """
    if resources.gpus_per_worker is None:
        wanted = any(trial.config.device != "cpu" for trial in trials)
        gpus = 1.0 if wanted and ray.cluster_resources().get("GPU", 0) > 0 else 0.0
        resources = resources.model_copy(update={"gpus_per_worker": gpus})
    room = _require_room(resources)
    jobs = [_Job.of(trial, rungs) for trial in trials]
    trainable = tune.with_parameters(_trainable, jobs=jobs, resources=resources)
    placed = tune.with_resources(trainable, tune.PlacementGroupFactory(resources.bundles()))
    asha = None
    if rungs:
        asha = ASHAScheduler("rung", _METRIC, "min", max_t=2**rungs, reduction_factor=2)
    count = adaptive.count if adaptive else len(trials)
    searcher = _Adaptive(adaptive, trials, rungs) if adaptive else None
    space = {} if searcher else {"trial": tune.grid_search(list(range(count)))}
    search = {"search_alg": searcher, "num_samples": count, "max_concurrent_trials": room}
    os.environ.update(TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1", TUNE_DISABLE_SIGINT_HANDLER="1")
    os.environ["RAY_AIR_NEW_OUTPUT"] = "0"  # the new reporter ignores verbose=0
    with tempfile.TemporaryDirectory(prefix="psqp-tune-", ignore_cleanup_errors=True) as scratch:
        tune.Tuner(
            placed,
            param_space=space,
            tune_config=tune.TuneConfig(
                scheduler=asha, reuse_actors=True, **(search if searcher else {})
            ),
            run_config=tune.RunConfig(
                storage_path=scratch, verbose=0, callbacks=[_Recorder(trials, count)]
            ),
        ).fit()
    if searcher and searcher.refusal:
        raise searcher.refusal
    if len(trials) < count or any(trial.status == "pending" for trial in trials):
        raise KeyboardInterrupt


def _require_room(resources: Resources) -> int:
    """The trials that can run at once. Tune would wait for ever for one that cannot be placed."""
    if resources.workers > 1 and 0 < (resources.gpus_per_worker or 0) < 1:
        raise UserError(
            "gpus_per_worker must be 0 or 1 with several workers: NCCL cannot share a GPU"
        )
    needs = {name: amount for name, amount in resources.bundles()[-1].items() if amount}
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    room = sum(min(node.get(name, 0) // amount for name, amount in needs.items()) for node in nodes)
    if room < resources.workers:
        hint = " With resources.gpus_per_worker=0 trials run on CPUs." if "GPU" in needs else ""
        raise UserError(
            f"a trial needs {resources.workers} worker(s) with {needs} each, but the cluster has "
            f"room for {int(room)}.{hint}"
        )
    return int(room) // resources.workers
