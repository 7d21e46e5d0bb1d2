"""The pictures of `psqp compare`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from psqp_dist.errors import warn
from psqp_dist.studies.trials import Trial
from psqp_dist.training.learning.building import build
from psqp_dist.training.learning.held_out import known_values
from psqp_dist.training.records.names import METRICS
from psqp_dist.training.records.plots import draw_prediction, log_scale, new_figure, save_figure
from psqp_dist.training.records.tables import read_table
from psqp_dist.training.records.weights import load_model

PICTURES = ("loss.png", "violation.png", "predictions.png")


class Cell(NamedTuple):
    """What the runs of one row of the table share. `batch` is "full" or "mini"."""

    batch: str
    lr: float
    method: str


Cells = dict[Cell, list[Trial]]
Curves = dict[Cell, list[dict[str, list[float]]]]  # the columns of each run's metrics.csv


def draw(cells: Cells, out: Path) -> None:
    """Write the three pictures of the runs that finished."""
    cells = {cell: [t for t in trials if t.status == "finished"] for cell, trials in cells.items()}
    curves = {cell: _whole_tables(trials) for cell, trials in cells.items()}
    _curves(curves, "loss", "loss", out / PICTURES[0])
    _curves(curves, "violation", "max |c|", out / PICTURES[1])
    _predictions(cells, out / PICTURES[2])


def _whole_tables(trials: list[Trial]) -> list[dict[str, list[float]]]:
    """The metrics of those trials that have lost none."""
    tables = []
    for trial in trials:
        steps, every = trial.config.steps, trial.config.log_every
        logged = sorted({1, steps, *range(every, steps, every)})
        table = read_table(trial.folder / METRICS)
        if table.get("step") == logged and table.keys() >= {"loss", "violation"}:
            tables.append(table)
        else:
            warn(
                f"{trial.folder / METRICS} is not whole, and is left out of the pictures. Remove "
                f"{trial.folder} to have --resume run that trial again."
            )
    return tables


def _curves(curves: Curves, column: str, label: str, path: Path) -> None:
    """One panel for each batch mode and rate; the band is one standard deviation."""
    panels = list(dict.fromkeys((cell.batch, cell.lr) for cell in curves))
    figure = new_figure(10, 0.4 + 1.75 * len(panels))
    grid = figure.subplots(len(panels) // 2, 2, sharey=True)
    methods = list(dict.fromkeys(cell.method for cell in curves))
    for axes, (batch, lr) in zip(grid.flat, panels, strict=True):
        axes.set(title=f"{batch} batch, α = {lr:g}", xlabel="step", ylabel=label)
        for number, method in enumerate(methods):
            runs = curves[Cell(batch, lr, method)]
            if runs:
                values = np.array([run[column] for run in runs])
                steps = runs[0]["step"]
                mean, deviation = values.mean(0), values.std(0)
                low = np.maximum(mean - deviation, values.min(0))  # a log axis has no zero
                axes.plot(steps, mean, f"C{number}", linewidth=0.8, label=method)
                axes.fill_between(
                    steps, low, mean + deviation, color=f"C{number}", alpha=0.2, linewidth=0
                )
                log_scale(axes, mean)
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, path)


def _predictions(cells: Cells, path: Path) -> None:
    """Each method's first mini-batch run at the larger rate."""
    rate = max(lr for _, lr, _ in cells)
    shown = {method: t for (batch, lr, method), t in cells.items() if (batch, lr) == ("mini", rate)}
    figure = new_figure(14, 7.5)
    for panel, (method, trials) in zip(
        figure.subfigures(2, 2, squeeze=False).flat, shown.items(), strict=True
    ):
        panel.suptitle(method if trials else f"{method} diverged")
        if trials:
            problem, _ = build(trials[0].config, torch.device("cpu"))
            model = load_model(trials[0].folder)
            known = known_values(problem, model)["test"]
            draw_prediction(panel, problem, known, known.predicted(model))
    save_figure(figure, path)
