"""`psqp compare`: the paper's four methods at two rates, with full batches and mini-batches."""

import math
import statistics
from itertools import product
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from psqp_dist.errors import UserError
from psqp_dist.problems.base import Section
from psqp_dist.studies import compare_plots
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.study import complete, study_folder, study_kind, write_table
from psqp_dist.studies.trials import Settings, Trial
from psqp_dist.training.config.loading import load_config, overridden, validated
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.records.names import SUMMARY
from psqp_dist.training.records.summary import read_summary

METHODS = ("sqp-adam", "sqp-heavy-ball", "adam-con", "adam")
TABLE = "table.csv"
COMPARE_FOLDER = study_kind("compare", TABLE, compare_plots.PICTURES)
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
    """The keys of `psqp compare` that are not a run's."""

    seeds: int = Field(5, ge=1, le=100, description="Mini-batch runs of each method and rate.")
    full_steps: int | None = Field(
        None, ge=0, description="Null keeps the paper's ratio to `steps`; 0 leaves those runs out."
    )
    resources: Resources = Resources()


def plan(base: RunConfig, spec: CompareConfig) -> list[tuple[str, Settings]]:
    """Each run's batch mode and settings."""
    if base.problem.name not in _PAPER:
        raise UserError("psqp compare runs the paper's study, so it needs one of the four problems")
    paper = _PAPER[base.problem.name]
    rates = base.optimizer.lr, float(f"{base.optimizer.lr * paper.smaller_rate:.12g}")
    steps = math.ceil(base.steps * paper.full_steps) if spec.full_steps is None else spec.full_steps
    modes: list[tuple[str, Settings]] = []
    if steps:
        modes.append(("full", {"problem.batch": 1.0, "steps": steps}))
    modes += [("mini", {"seed": base.seed + n}) for n in range(spec.seeds)]
    runs = []
    for (mode, own), rate, method in product(modes, rates, METHODS):
        settings = {"optimizer.name": method, "optimizer.lr": rate, **own}
        if (base.problem.name, method) == ("darcy", "sqp-heavy-ball"):
            settings["optimizer.rho"] = 1.0  # the paper's one exception
        runs.append((mode, settings))
    return runs


def compare(name: str, overrides: Settings, out: Path, mode: Mode, address: str | None) -> None:
    """Run the study on the config of that name, and write its results to `out`."""
    own = {k: v for k, v in overrides.items() if k.partition(".")[0] in CompareConfig.model_fields}
    overrides = {key: value for key, value in overrides.items() if key not in own}
    spec = validated(CompareConfig, overridden({}, own))
    base = load_config(name, overrides)
    trials = []
    cells: compare_plots.Cells = {}
    for number, (batch, settings) in enumerate(plan(base, spec)):
        config = load_config(name, overrides | settings)
        trials.append(Trial.planned(out, number, settings, config))
        cell = compare_plots.Cell(batch, config.optimizer.lr, config.optimizer.name)
        cells.setdefault(cell, []).append(trials[-1])
    definition = spec.model_dump(exclude={"resources"}) | base.model_dump()
    with study_folder(out, COMPARE_FOLDER, mode, definition, trials, reads_runs=True):
        complete(trials, spec.resources, 0, address)
        failed = [trial for trial in trials if trial.status == "failed"]
        if failed:
            raise UserError(
                f"{len(failed)} run(s) failed, and --resume tries them again: {failed[0].message}"
            )
        compare_plots.draw(cells, out)
        rows = [_row(cell, members) for cell, members in cells.items()]
        write_table(out / TABLE, rows)
    print(f"{'batch':6}{'lr':8}{'method':16}", *(f"{measure:>14}" for measure in _MEASURES))
    for row in rows:
        means = (f"{row[measure]:14.3g}" for measure in _MEASURES)
        print(f"{row['batch']:6}{row['lr']:<8g}{row['method']:16}", *means)
    print(f"the table and the pictures are in {out}")


def _row(cell: compare_plots.Cell, trials: list[Trial]) -> dict[str, object]:
    """Means and standard deviations over the runs that did not diverge."""
    finished = [trial for trial in trials if trial.status == "finished"]
    summaries = [read_summary(trial.folder / SUMMARY) for trial in finished]
    row: dict[str, object] = {
        **cell._asdict(),
        "steps": trials[0].config.steps,
        "runs": len(trials),
        "diverged": len(trials) - len(finished),
    }
    for measure in _MEASURES:
        stored = [getattr(summary, measure) for summary in summaries]
        values = [math.nan if value is None else value for value in stored]
        row[measure] = statistics.fmean(values) if values else math.nan
        spreads = len(values) > 1 and all(map(math.isfinite, values))
        row[f"{measure}_std"] = statistics.stdev(values) if spreads else math.nan
    return row
