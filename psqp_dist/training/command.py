"""`psqp train`."""

import math
import os
import sys
from contextlib import closing
from pathlib import Path

import torch
from tqdm import tqdm

from psqp_dist.errors import UserError, printable, warn
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.learning.measures import LOSS, VIOLATION, Figures
from psqp_dist.training.loop import Run, Stopped
from psqp_dist.training.processes import choose_device, process_group
from psqp_dist.training.records.names import BEST, CURVES, PREDICTION
from psqp_dist.training.records.plots import draw_prediction, new_figure, plot_curves, save_figure
from psqp_dist.training.records.summary import Summary
from psqp_dist.training.records.weights import load_model

_LABELS = {
    "test_rel_l2": "test relative L2 error",
    LOSS: "validation loss",
    VIOLATION: "validation max |c|",
    "constraint_max": "violation, max |c|",
}


def train(config: RunConfig, out: Path, mode: Mode, debug: bool) -> int:
    """Train, or go on training, in the folder `out`. Returns the exit status."""
    if debug:
        _enter_debug_mode(config)
    if config.threads:
        torch.set_num_threads(config.threads)
    device = choose_device(config.device)
    group = process_group(device, always=config.engine != "torch", timeout=config.patience)
    with group, closing(Run(config, out, device, mode, debug)) as run:
        speaks = run.ranks.rank == 0
        _remark(run)
        if speaks and run.learner.step:
            print(f"resuming at step {run.learner.step} of {config.steps}", flush=True)
        try:
            _advance(run, speaks)
        except Stopped as stopped:
            if speaks:
                print(stopped, file=sys.stderr)
            return 128 + stopped.signal
        summary = run.finish()
        _remark(run)
    if speaks:
        _print(summary, out)
        with run.weights_are_safe():
            draw_pictures(run)
    return 0


def _remark(run: Run) -> None:
    if run.ranks.rank == 0:
        for remark in run.remarks:
            warn(remark)
    run.remarks.clear()


def _print(summary: Summary, out: Path) -> None:
    for key, label in _LABELS.items():
        value = getattr(summary, key)
        if value is not None:
            print(f"{label:24}{value:.2e}")
    for name, value in summary.parameters.items():
        print(f"{printable(name):23} {math.nan if value is None else value:.8g}")
    if summary.best and summary.best["step"] != summary.steps:
        print(f"{'best weights':24}{out / BEST}, of step {summary.best['step']}")


def _advance(run: Run, speaks: bool) -> None:
    steps = run.config.steps
    interval = 0.2 if sys.stderr.isatty() else 10  # seconds
    bar = tqdm(
        total=steps, initial=run.learner.step, unit="step", disable=not speaks, mininterval=interval
    )

    def report(row: Figures) -> None:
        bar.set_postfix_str(f"loss {row['loss']:.2e}, violation {row['violation']:.1e}", False)
        bar.update(row["step"] - bar.n)

    with bar, run.stop.listening():
        run.advance(steps, report)


def draw_pictures(run: Run) -> None:
    """Draw a finished run's curves and, if it has true values, its prediction."""
    plot_curves(run.out, run.journal.columns)
    has_truth = "test" in run.learner.known
    if has_truth:
        # The learner's own model may be sharded, and the other ranks have gone.
        model = load_model(run.out)
        figure = new_figure()
        known = run.learner.known["test"].shown(model)
        draw_prediction(figure, run.learner.problem, known, known.predicted(model))
        save_figure(figure, run.out / PREDICTION)
    print(f"{'plot':24}{run.out / (PREDICTION if has_truth else CURVES)}")


def _enter_debug_mode(config: RunConfig) -> None:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 or config.engine != "torch":
        raise UserError("--debug runs on one process with engine=torch; start it without torchrun")
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic cuBLAS needs it
    torch.use_deterministic_algorithms(True)
    torch.autograd.set_detect_anomaly(True)
