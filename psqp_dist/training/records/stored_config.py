"""A run's own config.yaml."""

from contextlib import AbstractContextManager
from pathlib import Path

from psqp_dist.errors import UserError, advising
from psqp_dist.problems.lookup import problem_class, split_name
from psqp_dist.problems.problem_files import ORIGIN
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.config.yaml_files import Yaml, read_stored_yaml
from psqp_dist.training.records.names import CONFIG, PROBLEM_FILES

WRITING_AGAIN = "--resume with the config that began the run writes it again"


def mending_config(run: Path) -> AbstractContextManager[None]:
    """For a block that may refuse the run's config.yaml."""
    return advising(f"If {run / CONFIG} is damaged, mend it or remove it: {WRITING_AGAIN}.")


def mending_copy(run: Path, kind: type[UserError] = UserError) -> AbstractContextManager[None]:
    """For a block that runs the run's copy of the problem."""
    remedy = (
        f"The run uses its own copies in {run / PROBLEM_FILES}. Mend them, or put the problem's "
        f"files there as they were when it began. {ORIGIN} there names the folder of their data."
    )
    return advising(remedy, kind)


def stored_content(run: Path) -> Yaml | None:
    """The keys in the run's config.yaml, unchecked. None if the file is missing or empty."""
    with mending_config(run):
        content = read_stored_yaml(run / CONFIG)
        # Defaults would quietly stand in for lost keys. All that makes the model ends with dtype.
        if content is not None and "dtype" not in content:
            raise UserError(f"{run / CONFIG} is not whole: it has no dtype")
    return content


def named_copy(run: Path, content: Yaml) -> Path | None:
    """The run's copy of its problem's file, if the config's `content` names one."""
    problem = content.get("problem")
    own = split_name(str(problem.get("name"))) if isinstance(problem, dict) else None
    if own is None or own.file.parent != Path(PROBLEM_FILES):
        return None
    return (run / own.file).resolve()


def stored_config(run: Path) -> RunConfig | None:
    """The run's config, or None if its file is missing or empty. This runs the problem's file."""
    content = stored_content(run)
    if content is None:
        return None
    if named_copy(run, content):
        with mending_copy(run):
            problem_class(str(run.resolve() / content["problem"]["name"]))
    with mending_config(run):
        return load_config(run / CONFIG)
