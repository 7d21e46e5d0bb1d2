"""`psqp compare`: the paper's four methods at two rates, with full batches and mini-batches."""

import json
import math
import statistics
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from psqp_dist.errors import UserError
from psqp_dist.problems.base import Section
from psqp_dist.studies import compare_plots
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.study import complete, study_folder, write_table
from psqp_dist.studies.trials import Trial
from psqp_dist.training.config.loading import load_config, overridden, validated
from psqp_dist.training.config.schema import Config
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.records.names import SUMMARY

METHODS = ("sqp-adam", "sqp-heavy-ball", "adam-con", "adam")
TABLE = "table.csv"
_MEASURES = ("loss", "test_rel_l2", "constraint_max", "train_seconds")


class _Paper(NamedTuple):
    smaller_rate: float  # over the larger
    full_steps: float  # over the mini-batch runs' steps


_PAPER = {
    "spring": _Paper(1 / 5, 1 / 2),
    "chemistry": _Paper(1 / 5, 1),
    "burgers": _Paper(1 / 2, 1 / 5),
    "darcy": _Paper(1 / 5, 4 / 5),
}


class CompareConfig(Section):
    seeds: int = Field(5, ge=1, le=100, description="Mini-batch runs of each method and rate.")
    full_steps: int | None = Field(
        None, ge=0, description="Null keeps the paper's ratio to `steps`; 0 leaves those runs out."
    )
    resources: Resources = Resources()


def plan(base: Config[Any], spec: CompareConfig) -> list[tuple[str, dict[str, Any]]]:
    """Each run's batch mode and settings."""
    if base.problem.name not in _PAPER:
        raise UserError("psqp compare runs the paper's study, so it needs one of the four problems")
    paper, lr = _PAPER[base.problem.name], base.optimizer.lr
    steps = math.ceil(base.steps * paper.full_steps) if spec.full_steps is None else spec.full_steps
    modes: list[tuple[str, dict[str, Any]]] = []
    if steps:
        modes.append(("full", {"problem.batch": 1.0, "steps": steps}))
    modes += [("mini", {"seed": base.seed + n}) for n in range(spec.seeds)]
    runs = []
    for (mode, own), rate, method in product(
        modes, (lr, float(f"{lr * paper.smaller_rate:.12g}")), METHODS
    ):
        settings = {"optimizer.name": method, "optimizer.lr": rate, **own}
        if (base.problem.name, method) == ("darcy", "sqp-heavy-ball"):
            settings["optimizer.rho"] = 1.0  # the paper's one exception
        runs.append((mode, settings))
    return runs


def compare(
    name: str, overrides: dict[str, Any], out: Path, mode: Mode, address: str | None
) -> None:
    own = {k: v for k, v in overrides.items() if k.partition(".")[0] in CompareConfig.model_fields}
    overrides = {key: value for key, value in overrides.items() if key not in own}
    spec, base = validated(CompareConfig, overridden({}, own)), load_config(name, overrides)
    runs = plan(base, spec)
    definition = spec.model_dump(exclude={"resources"}) | base.model_dump()
    with study_folder(out, "compare", mode, definition, (TABLE, *compare_plots.PICTURES)):
        cells: compare_plots.Cells = {}
        for number, (batch, settings) in enumerate(runs):
            trial = Trial.open(out, number, settings, load_config(name, overrides | settings))
            cell = batch, settings["optimizer.lr"], settings["optimizer.name"]
            cells.setdefault(cell, []).append(trial)
        trials = sorted((t for cell in cells.values() for t in cell), key=lambda t: t.number)
        complete(trials, spec.resources, 0, address)
        if failed := [trial for trial in trials if trial.status == "failed"]:
            raise UserError(
                f"{len(failed)} run(s) failed, and --resume tries them again: {failed[0].message}"
            )
        compare_plots.draw(cells, out)
        rows = [_row(*cell, members) for cell, members in cells.items()]
        write_table(out / TABLE, rows)
    print(f"{'batch':6}{'lr':8}{'method':16}", *(f"{measure:>14}" for measure in _MEASURES))
    for row in rows:
        print(
            f"{row['batch']:6}{row['lr']:<8g}{row['method']:16}",
            *(f"{row[m]:14.3g}" for m in _MEASURES),
        )
    print(f"the table and the pictures are in {out}")


def _row(batch: str, lr: float, method: str, trials: list[Trial]) -> dict[str, Any]:
    """Means and standard deviations over the runs that did not diverge."""
    summaries = [
        json.loads((t.folder / SUMMARY).read_text()) for t in trials if t.status == "finished"
    ]
    row = {"batch": batch, "lr": lr, "method": method, "steps": trials[0].config.steps}
    row |= {"runs": len(trials), "diverged": len(trials) - len(summaries)}
    for measure in _MEASURES:
        values = [math.nan if s[measure] is None else s[measure] for s in summaries]
        row[measure] = statistics.fmean(values) if values else math.nan
        spreads = len(values) > 1 and all(map(math.isfinite, values))
        row[f"{measure}_std"] = statistics.stdev(values) if spreads else math.nan
    return row
