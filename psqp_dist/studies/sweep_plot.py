"""The picture of `psqp sweep`."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.colors import LogNorm

from psqp_dist.studies.trials import Trial
from psqp_dist.training.learning.measures import score_name
from psqp_dist.training.records.plots import new_figure, save_figure


def draw(
    trials: Sequence[Trial], eligible: Sequence[Trial], best: Trial | None, path: Path
) -> None:
    """Each trial's score, over its learning rate and its ρ."""
    figure = new_figure(7, 4.5)
    axes = figure.subplots()
    scored = [trial for trial in trials if _has_score(trial)]
    scored.sort(key=lambda trial: -trial.score)  # where other keys vary too, the best lies on top
    finished = [trial for trial in scored if trial.status == "finished"]
    can_win = {trial.number for trial in eligible}
    kinds = [
        ("v", "stopped early", [trial for trial in scored if trial.status == "stopped"]),
        ("s", "over the tolerance", [trial for trial in finished if trial.number not in can_win]),
        ("o", "finished", [trial for trial in finished if trial.number in can_win]),
    ]
    if scored:
        norm = LogNorm(scored[-1].score, 1.01 * scored[0].score)
        for marker, label, some in kinds:
            if some:
                scores = [trial.score for trial in some]
                dots = axes.scatter(
                    *_places(some), 150, scores, marker=marker, norm=norm, label=label
                )
        figure.colorbar(dots, label=score_name(scored[0].reports[-1]))
    lost = [trial for trial in trials if not _has_score(trial)]
    if lost:
        axes.scatter(*_places(lost), 100, "red", marker="x", label="diverged or failed")
    if best:
        axes.scatter(*_places([best]), 420, "none", edgecolors="red", label="best")
    axes.set(xscale="log", yscale="log", xlabel="learning rate", ylabel="ρ")
    axes.margins(0.1)
    figure.legend(loc="outside upper center", ncols=5, markerscale=0.6, frameon=False)
    save_figure(figure, path)


def _has_score(trial: Trial) -> bool:
    return trial.status in ("finished", "stopped") and 0 < trial.score < math.inf


def _places(trials: Sequence[Trial]) -> tuple[list[float], list[float]]:
    optimizers = [trial.config.optimizer for trial in trials]
    return [own.lr for own in optimizers], [own.rho for own in optimizers]
