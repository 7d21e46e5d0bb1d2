"""`psqp sweep`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.colors import LogNorm

from psqp_dist.errors import UserError, warn
from psqp_dist.studies.space import SweepConfig, expand
from psqp_dist.studies.study import complete, study_folder, write_table
from psqp_dist.studies.trials import Trial
from psqp_dist.training.config.loading import find_config, load_config, overridden, validated
from psqp_dist.training.config.yaml_files import dump_yaml, naming_strays, read_yaml
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.learning.measures import ERROR, LOSS, VIOLATION, score_name
from psqp_dist.training.records.plots import new_figure, save_figure

TABLE, BEST, PICTURE = "trials.csv", "best.yaml", "lr_rho.png"


def read_sweep(path: Path, overrides: dict[str, Any]) -> SweepConfig:
    """An override that is no key of a sweep file is one for the trials' config."""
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


def sweep(name: str, overrides: dict[str, Any], out: Path, mode: Mode, address: str | None) -> None:
    path = find_config(name)
    spec = read_sweep(path, overrides)
    base = find_config(spec.base, path.parent)
    if both := sorted({*spec.set} & {*spec.search}):
        raise UserError(f"{', '.join(both)} cannot be both set and searched")
    settings = expand(spec)
    with naming_strays(path):
        configs = [load_config(base, spec.set | setting) for setting in settings]
    definition = spec.model_dump(include={"search", "samples", "seed", "rungs"})
    with study_folder(
        out, "sweep", mode, definition | {"first": configs[0].model_dump()}, (TABLE, BEST, PICTURE)
    ):
        trials = [
            Trial.open(out, n, *pair) for n, pair in enumerate(zip(settings, configs, strict=True))
        ]
        complete(trials, spec.resources, spec.rungs, address)
        eligible = [trial for trial in trials if _eligible(trial, spec.tolerance)]
        best = min(eligible, key=lambda trial: trial.score, default=None)
        (out / BEST).unlink(missing_ok=True)
        if best:
            write_atomically(out / BEST, dump_yaml(best.config.model_dump()))
        _draw(trials, spec.tolerance, best, out / PICTURE)
        lasts = [trial.reports[-1] for trial in trials if trial.reports]
        judged = [key for key in (ERROR, LOSS, VIOLATION) if any(key in last for last in lasts)]
        write_table(out / TABLE, [_row(t, spec.tolerance, judged or [ERROR]) for t in trials])
    if len({last.get("term_weights") for last in lasts}) > 1:
        warn(
            "the trials weight their terms differently, and with no held_out the smallest "
            "weights win"
        )
    if best is None:
        raise UserError(
            f"no trial finished with a violation within the tolerance {spec.tolerance:g}, so there "
            f"is no {BEST}. See {out / TABLE}."
        )
    name = score_name(best.reports[-1])
    print(f"best: trial {best.number}, {name} {best.score:.2e}, in {out / BEST}")


def _eligible(trial: Trial, tolerance: float) -> bool:
    return (
        trial.status == "finished"
        and trial.reports[-1]["violation"] <= tolerance
        and math.isfinite(trial.score)
    )


def _row(trial: Trial, tolerance: float, judged: Sequence[str]) -> dict[str, Any]:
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


def _draw(trials: Sequence[Trial], tolerance: float, best: Trial | None, path: Path) -> None:
    def places(some: Sequence[Trial]) -> tuple[list[float], list[float]]:
        return [t.config.optimizer.lr for t in some], [t.config.optimizer.rho for t in some]

    figure = new_figure(7, 4.5)
    axes = figure.subplots()
    scored = [t for t in trials if t.status in ("finished", "stopped") and 0 < t.score < math.inf]
    scored.sort(key=lambda trial: -trial.score)  # where other keys vary too, the best lies on top
    kinds = {
        ("o", "finished"): [t for t in scored if _eligible(t, tolerance)],
        ("s", "over the tolerance"): [
            t for t in scored if t.status == "finished" and not _eligible(t, tolerance)
        ],
        ("v", "stopped early"): [t for t in scored if t.status == "stopped"],
    }
    if scored:
        norm = LogNorm(scored[-1].score, 1.01 * scored[0].score)
        for (marker, label), some in reversed(kinds.items()):
            if some:
                dots = axes.scatter(
                    *places(some),
                    150,
                    [trial.score for trial in some],
                    marker=marker,
                    norm=norm,
                    label=label,
                )
        figure.colorbar(dots, label=score_name(scored[0].reports[-1]))
    if lost := [trial for trial in trials if trial not in scored]:
        axes.scatter(*places(lost), 100, "red", marker="x", label="diverged or failed")
    if best:
        axes.scatter(*places([best]), 420, "none", edgecolors="red", label="best")
    axes.set(xscale="log", yscale="log", xlabel="learning rate", ylabel="ρ")
    axes.margins(0.1)
    figure.legend(loc="outside upper center", ncols=5, markerscale=0.6, frameon=False)
    save_figure(figure, path)
