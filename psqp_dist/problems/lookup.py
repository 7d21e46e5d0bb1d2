"""From a config's `problem.name` to the class."""

import importlib
import inspect
from pathlib import Path
from types import ModuleType

from psqp_dist.errors import UserError, suggestion
from psqp_dist.problems.base import Problem
from psqp_dist.problems.mistakes import checking
from psqp_dist.problems.sources import Sources

BUNDLED = ("spring", "chemistry", "burgers", "darcy", "shock", "allen-cahn", "kdv")


def split_name(name: str) -> tuple[Path, str] | None:
    """The file and the class (perhaps "") of a user's problem; None for a bundled one."""
    file, found, rest = name.rpartition(".py")
    if not found or (rest and not rest.startswith(":")):
        return None
    return Path(f"{file}.py"), rest[1:]


def problem_class(name: str) -> type[Problem]:
    if own := split_name(name):
        module, wanted = _import_file(own[0]), own[1]
    elif name in BUNDLED:
        module, wanted = importlib.import_module(f"{__package__}.{name.replace('-', '_')}"), ""
    else:
        raise UserError(
            f"problem.name: there is no problem {name!r}.{suggestion(name, BUNDLED)} "
            f"Name one of {', '.join(BUNDLED)}, or a Python file."
        )
    classes = {
        label: value
        for label, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Problem)
        if (label == wanted if wanted else value.__module__ == module.__name__)
    }
    if len(classes) != 1:
        raise UserError(
            f"problem.name: {name} must pick out one subclass of psqp_dist.Problem, but finds "
            f"{sorted(classes) or 'none'}. Write file.py:Class to choose."
        )
    ((label, found),) = classes.items()
    if inspect.isabstract(found):
        raise UserError(f"{label} must define {', '.join(sorted(found.__abstractmethods__))}")
    if not (inspect.isclass(found.Options) and issubclass(found.Options, Problem.Options)):
        raise UserError(f"{label}.Options must be a subclass of psqp_dist.Problem.Options")
    return found


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise UserError(f"problem.name: there is no file {path}")
    with checking(path.name):
        return Sources.read(path).run()
