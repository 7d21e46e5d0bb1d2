"""`psqp sweep`."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from psqp_dist.errors import UserError, require_extra, warn
from psqp_dist.studies import sweep_plot
from psqp_dist.studies.adaptive import AdaptiveSweep
from psqp_dist.studies.space import SweepConfig, expand, extremes
from psqp_dist.studies.study import complete, study_folder, study_kind, write_result, write_table
from psqp_dist.studies.trials import Settings, Trial
from psqp_dist.training.config.loading import find_config, load_config, overridden, validated
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.config.yaml_files import dump_yaml, naming_strays, read_yaml
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.learning.measures import ERROR, LOSS, VIOLATION, score_name

TRIALS_TABLE = "trials.csv"
BEST_CONFIG = "best.yaml"
PICTURE = "lr_rho.png"
SWEEP_FOLDER = study_kind("sweep", TRIALS_TABLE, [BEST_CONFIG, PICTURE])


def read_sweep(path: Path, overrides: Settings) -> SweepConfig:
    """The sweep in a file. An override that is no key of a sweep is one for the trials."""
    content = read_yaml(path)
    for key, value in overrides.items():
        first, _, rest = key.partition(".")
        if first not in SweepConfig.model_fields:
            first, rest = "set", key
        if first in ("set", "search") and rest and isinstance(content.get(first, {}), dict):
            content[first] = {**content.get(first, {}), rest: value}
        else:
            content = overridden(content, {key: value})
    with naming_strays(path):
        return validated(SweepConfig, content)


def sweep(name: str, overrides: Settings, out: Path, mode: Mode, address: str | None) -> None:
    """Run the sweep in the file or of the bundled `name`, and write its results to `out`."""
    path = find_config(name)
    spec = read_sweep(path, overrides)
    drawn = _plan(spec, path, out)
    definition = spec.model_dump(include={"search", "samples", "seed", "rungs"})
    definition["first"] = drawn[0].config.model_dump()
    planned: Iterable[Trial] = drawn
    adaptive = None
    if spec.searcher == "optuna":
        adaptive = _adaptive(spec, path, out, drawn[0].settings)
        definition["searcher"] = spec.searcher  # which a random sweep has never stored
        planned = adaptive.stored_trials()
    with study_folder(out, SWEEP_FOLDER, mode, definition, planned) as trials:
        complete(trials, spec.resources, spec.rungs, address, adaptive)
        eligible = [trial for trial in trials if _eligible(trial, spec.tolerance)]
        best = min(eligible, key=lambda trial: trial.score, default=None)
        write_result(out / BEST_CONFIG, dump_yaml(best.config.model_dump()) if best else None)
        sweep_plot.draw(trials, eligible, best, out / PICTURE)
        lasts = [trial.reports[-1] for trial in trials if trial.reports]
        judged = [key for key in (ERROR, LOSS, VIOLATION) if any(key in last for last in lasts)]
        rows = [_row(trial, spec.tolerance, judged or [ERROR]) for trial in trials]
        write_table(out / TRIALS_TABLE, rows)
    if len({last["term_weights"] for last in lasts if "term_weights" in last}) > 1:
        warn(
            "the trials weight their terms differently, and with no held_out the smallest "
            "weights win"
        )
    if best is None:
        raise UserError(
            f"no trial finished with a violation within the tolerance {spec.tolerance:g}, so there "
            f"is no {BEST_CONFIG}. See {out / TRIALS_TABLE}."
        )
    measure = score_name(best.reports[-1])
    print(f"best: trial {best.number}, {measure} {best.score:.2e}, in {out / BEST_CONFIG}")


def _plan(spec: SweepConfig, path: Path, out: Path) -> list[Trial]:
    both = sorted(spec.set.keys() & spec.search.keys())
    if both:
        raise UserError(f"{', '.join(both)} cannot be both set and searched")
    return [
        Trial.planned(out, number, settings, _configured(spec, path, settings))
        for number, settings in enumerate(expand(spec))
    ]


def _configured(spec: SweepConfig, path: Path, settings: Settings) -> RunConfig:
    base = find_config(spec.base, path.parent)
    with naming_strays(path):
        return load_config(base, spec.set | settings)


def _adaptive(spec: SweepConfig, path: Path, out: Path, valid: Settings) -> AdaptiveSweep:
    """A searcher may go to any end of the space, so those are checked before anything starts."""
    require_extra("optuna", "searcher=optuna")
    for extreme in extremes(spec):
        _configured(spec, path, valid | extreme)
    return AdaptiveSweep(spec, out, partial(_configured, spec, path))


def _eligible(trial: Trial, tolerance: float) -> bool:
    return (
        trial.status == "finished"
        and trial.reports[-1]["violation"] <= tolerance
        and math.isfinite(trial.score)
    )


def _row(trial: Trial, tolerance: float, judged: Sequence[str]) -> dict[str, object]:
    last = trial.reports[-1] if trial.reports else {}
    measured = {key: last.get(key, "") for key in (*judged, "violation", "seconds")}
    outcome = {
        "status": trial.status,
        "eligible": _eligible(trial, tolerance),
        "steps_run": last.get("steps", 0),
    }
    return {
        "trial": trial.number,
        **trial.settings,
        **outcome,
        **measured,
        "message": trial.message,
    }
