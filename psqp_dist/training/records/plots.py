"""The pictures of a run."""

import io
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from psqp_dist.errors import printable
from psqp_dist.problems.base import Problem
from psqp_dist.problems.mistakes import checking
from psqp_dist.runtime import internals
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.learning.known import Known
from psqp_dist.training.learning.measures import ERROR, LOSS, VIOLATION
from psqp_dist.training.records.names import CURVES, METRICS, VALIDATION
from psqp_dist.training.records.tables import Columns, read_table

_LEGEND_ROWS = 10
_LEGEND_WIDTH = 30  # characters
_FEW_ROWS = 30  # a curve with fewer has a dot for each


def new_figure(width: float = 9, height: float = 3.8) -> Figure:
    """A figure of so many inches, of which pyplot knows nothing."""
    return Figure((width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure as a PNG file."""
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())


def log_scale(axes: Axes, values: Iterable[float]) -> None:
    """Make the y axis logarithmic if `values` allow it."""
    values = list(values)
    if any(value > 0 for value in values) and not any(value < 0 for value in values):
        axes.set_yscale("log")


def plot_curves(run_dir: Path, columns: Columns) -> None:
    """Draw a run's two tables in its curves.png."""
    metrics = read_table(run_dir / METRICS)
    validation = read_table(run_dir / VALIDATION)
    judged = {key.removeprefix("validation_"): key for key in (ERROR, LOSS, VIOLATION)}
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
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, table, named) in zip(row, panels, strict=True):
        _draw_curves(axes, table, {name: key for name, key in named.items() if key in table})
        axes.set(xlabel="step", ylabel=label)
        if named is not columns.parameters:
            log_scale(axes, [value for key in named.values() for value in table.get(key, ())])
    save_figure(figure, run_dir / CURVES)


def _draw_curves(axes: Axes, table: Mapping[str, list[float]], named: Mapping[str, str]) -> None:
    steps = table["step"]
    marker = "." if len(steps) < _FEW_ROWS else None
    lines = [
        axes.plot(steps, table[key], linewidth=0.8, marker=marker)[0] for key in named.values()
    ]
    if [*named.values()] not in (["loss"], ["violation"]):
        # Labels given so would be read as mathematics, or hidden for an underscore.
        legend = axes.legend(lines[:_LEGEND_ROWS], ["?"] * len(lines[:_LEGEND_ROWS]))
        for text, name in zip(legend.get_texts(), named, strict=False):
            text.set(text=printable(name)[:_LEGEND_WIDTH], parse_math=False, usetex=False)


def draw_prediction(figure: Figure, problem: Problem, known: Known, predicted: Tensor) -> None:
    """Have the problem draw true against predicted outputs, as NumPy arrays."""
    leaves, tree = internals.flatten(
        [known.inputs.packed(known.inputs.tensors), known.true, predicted]
    )
    arrays = [leaf.detach().cpu().numpy() if isinstance(leaf, Tensor) else leaf for leaf in leaves]
    with checking("plot"):
        problem.plot(figure, *internals.unflatten(arrays, tree))
