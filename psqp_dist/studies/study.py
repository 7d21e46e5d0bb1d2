"""What a sweep and a comparison share: a folder, a list of trials, and a table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from psqp_dist.errors import advising, warn
from psqp_dist.studies.adaptive import AdaptiveSweep
from psqp_dist.studies.cluster import ray_cluster
from psqp_dist.studies.recovery import FREE_KEYS, Recovery
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.trials import TRIALS, Trial
from psqp_dist.training.config.loading import defaults, flattened
from psqp_dist.training.config.schema import Config
from psqp_dist.training.config.yaml_files import Yaml, read_stored_yaml, write_yaml
from psqp_dist.training.disk.atomic import write_atomically, writing
from psqp_dist.training.disk.claims import FolderKind, Mode, claim, mark, require_same
from psqp_dist.training.disk.reading import read_bytes
from psqp_dist.training.disk.repairs import keep_copy
from psqp_dist.training.records.tables import FORMULA_STARTS, csv_line

_DEFINITION = "study.yaml"


def study_kind(name: str, table: str, others: Sequence[str]) -> FolderKind:
    """The folder of a study with these results, of which the table is written last."""
    owned = (*others, TRIALS, _DEFINITION)
    return FolderKind(name, table, owned, signs=(_DEFINITION, f"{TRIALS}/[0-9][0-9][0-9][0-9]*"))


@contextmanager
def study_folder(
    out: Path,
    kind: FolderKind,
    mode: Mode,
    definition: Yaml,
    planned: Iterable[Trial],
    reads_runs: bool = False,
) -> Iterator[list[Trial]]:
    """Hold the folder, and yield the `planned` trials, brought to where it has them.

    Args:
        definition: All that a resume must not change.
        reads_runs: The study's results come from the trials' run folders, not their records alone.
    """
    lock = claim(out, kind, mode)
    try:
        is_same_study = _compare_definition(out / _DEFINITION, definition)
        recovery = Recovery(is_same_study, reads_runs)
        trials = list(planned)
        for trial in trials:
            recovery.read(trial)
        remarks = recovery.apply() + mark(out, kind) + write_yaml(out / _DEFINITION, definition)
        if not is_same_study and any(trial.reports for trial in trials):
            remarks.append(f"{out / _DEFINITION} was missing or empty, and is written again")
        for remark in remarks:
            warn(remark)
        yield trials
    finally:
        lock.release()


def _compare_definition(path: Path, definition: Yaml) -> bool:
    """Refuse a stored definition that differs. Returns whether there is one."""
    with advising(f"If {path} is damaged, mend it or remove it: --resume writes it again."):
        stored = read_stored_yaml(path)
        if stored is None:
            return False
        before, now = flattened(stored), flattened(definition)
        # A key that an earlier release did not have stood at its default.
        for key, default in defaults(Config).items():
            for name in now.keys() & {key, f"first.{key}"}:
                before.setdefault(name, default)
        for key in FREE_KEYS:
            for name in now.keys() & {key, f"first.{key}"}:
                before[name] = now[name]
        require_same(path, before, now)
    return True


def complete(
    trials: list[Trial],
    resources: Resources,
    rungs: int,
    address: str | None,
    adaptive: AdaptiveSweep | None = None,
) -> None:
    """Run the trials that have not ended. Ray is started only if there are any.

    Args:
        adaptive: The trials that it still lacks are chosen, added to the list, and run too.
    """
    lacks_trials = adaptive is not None and len(trials) < adaptive.count
    if lacks_trials or any(trial.status == "pending" for trial in trials):
        with ray_cluster(address):
            # Ray must not load before its cluster is set.
            from psqp_dist.studies.tuning import run_trials

            run_trials(trials, resources, rungs, adaptive)
    trials.sort(key=lambda trial: trial.number)


def write_result(path: Path, text: str | None) -> None:
    """Write one of a study's results, or remove it for None.

    A file that says something else is kept beside it, since it may hold the user's notes.
    """
    content = (text or "").encode()
    if read_bytes(path) not in (b"", content):
        warn(keep_copy(path))
    if text is None:
        with writing(path):
            path.unlink(missing_ok=True)
    else:
        write_atomically(path, content)


def write_table(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write a result as CSV, with the first row's keys for a header."""

    def plain(cell: object) -> object:  # a message may begin with a name that the user chose
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    lines: list[Sequence[object]] = [list(rows[0]), *(list(row.values()) for row in rows)]
    write_result(path, "".join(csv_line(map(plain, line)) for line in lines))
