"""The pictures of a run."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from psqp_dist.errors import printable
from psqp_dist.problems.base import Problem
from psqp_dist.problems.mistakes import checking
from psqp_dist.runtime import internals
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.learning.held_out import Known
from psqp_dist.training.records.names import CURVES, METRICS, VALIDATION
from psqp_dist.training.records.tables import Columns, read_table

_LEGEND_ROWS, _LEGEND_WIDTH = 10, 30


def new_figure(width: float = 9, height: float = 3.8) -> Figure:
    return Figure((width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())


def log_scale(axes: Any, values: Any) -> None:
    if any(value > 0 for value in values) and not any(value < 0 for value in values):
        axes.set_yscale("log")


def plot_curves(run_dir: Path, columns: Columns) -> None:
    metrics, validation = read_table(run_dir / METRICS), read_table(run_dir / VALIDATION)
    judged = {key.removeprefix("validation_"): key for key in validation if "_" in key}
    panels = [
        ("mini-batch loss", metrics, {"all terms": "loss"} | columns.terms),
        ("max |c|", metrics, columns.conditions or {"": "violation"}),
        ("validation", validation, judged),
        ("scalar parameters", metrics, columns.parameters),
    ]
    panels = [
        (label, table, named) for label, table, named in panels if table.keys() & named.values()
    ]
    figure = new_figure(4.2 * len(panels))
    for axes, (label, table, named) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        _draw_curves(axes, table, {name: key for name, key in named.items() if key in table})
        axes.set(xlabel="step", ylabel=label)
        if named is not columns.parameters:
            log_scale(axes, [value for key in named.values() for value in table.get(key, ())])
    save_figure(figure, run_dir / CURVES)


def _draw_curves(axes: Any, table: Mapping[str, list[float]], named: Mapping[str, str]) -> None:
    style = {"linewidth": 0.8, "marker": "." if len(table["step"]) < 30 else None}
    lines = [axes.plot(table["step"], table[key], **style)[0] for key in named.values()]
    if [*named.values()] not in (["loss"], ["violation"]):
        # Labels given so would be read as mathematics, or hidden for an underscore.
        legend = axes.legend(lines[:_LEGEND_ROWS], ["?"] * len(lines[:_LEGEND_ROWS]))
        for text, name in zip(legend.get_texts(), named, strict=False):
            text.set(text=printable(name)[:_LEGEND_WIDTH], parse_math=False, usetex=False)


def draw_prediction(figure: Any, problem: Problem, known: Known, predicted: Tensor) -> None:
    leaves, tree = internals.flatten(
        [known.inputs.packed(known.inputs.tensors), known.true, predicted]
    )
    arrays = [leaf.detach().cpu().numpy() if isinstance(leaf, Tensor) else leaf for leaf in leaves]
    with checking("plot"):
        problem.plot(figure, *internals.unflatten(arrays, tree))
