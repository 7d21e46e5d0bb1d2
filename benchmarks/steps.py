"""A whole step against its baseline."""

from benchmarks import baselines
from benchmarks.timing import ratios, row, spread, time_steps
from psqp_dist.training.config.loading import load_config

CASES = [
    ("paper/spring", {}, baselines.plain),
    ("paper/spring", {"optimizer.capturable": False}, baselines.plain),
    ("paper/chemistry", {}, baselines.plain),
    ("paper/burgers", {}, baselines.plain),
    ("paper/burgers", {"problem.constraints": 500}, baselines.textbook),
    ("paper/burgers", {"problem.constraints": 500, "problem.batch": 0.01}, baselines.textbook),
    ("paper/darcy", {}, baselines.textbook),
]


def main(seconds):
    row("config", "batch", "m", "baseline", "its ms", "our ms", "ratio")
    for name, settings, baseline in CASES:
        config = load_config(name, settings)
        theirs, ours = time_steps([baseline(config), baselines.ours(config)], seconds)
        ratio = f"{spread(ratios(ours, theirs))} × the time"
        if baseline is baselines.textbook:
            ratio = f"{spread(ratios(theirs, ours))} × faster"
        row(
            f"{name}, not recorded" if config.optimizer.capturable is False else name,
            config.problem.batch,
            config.problem.constraints,
            baseline.__name__,
            spread(theirs),
            spread(ours),
            ratio,
        )
