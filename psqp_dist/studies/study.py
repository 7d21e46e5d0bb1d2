"""What a sweep and a comparison share: a folder, a list of trials, and a table."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psqp_dist.studies.cluster import ray_cluster
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.trials import TRIALS, Trial
from psqp_dist.training.config.loading import defaults, flattened
from psqp_dist.training.config.schema import Config
from psqp_dist.training.config.yaml_files import dump_yaml, read_yaml
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.disk.claims import Mode, claim, require_same
from psqp_dist.training.records.tables import FORMULA_STARTS, csv_line

_DEFINITION = "study.yaml"


@contextmanager
def study_folder(
    out: Path, kind: str, mode: Mode, definition: dict[str, Any], outputs: tuple[str, ...]
) -> Iterator[None]:
    """Hold the folder. `outputs` are the study's files, led by the one that marks it finished."""
    lock = claim(out, kind, mode, outputs[0], (*outputs[1:], TRIALS, _DEFINITION))
    try:
        if (out / _DEFINITION).exists():
            before, now = flattened(read_yaml(out / _DEFINITION)), flattened(definition)
            # A key that an earlier release did not have stood at its default.
            for key, default in defaults(Config).items():
                before = {k: default for k in (key, f"first.{key}") if k in now} | before
            require_same(out, before, now)
        write_atomically(out / _DEFINITION, dump_yaml(definition))
        yield
    finally:
        lock.release()


def complete(
    trials: Sequence[Trial], resources: Resources, rungs: int, address: str | None
) -> None:
    if any(trial.status == "pending" for trial in trials):
        with ray_cluster(address):
            # Ray must not load before its cluster is set.
            from psqp_dist.studies.tuning import run_trials

            run_trials(trials, resources, rungs)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    def plain(cell: Any) -> Any:  # a message may begin with a name that the user chose
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    write_atomically(path, "".join(csv_line(map(plain, line)) for line in lines))
