"""From a config's `problem.name` to the class."""

import importlib
import inspect
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from psqp_dist.errors import UserError, suggestion
from psqp_dist.problems.base import Problem
from psqp_dist.problems.mistakes import checking
from psqp_dist.problems.problem_files import ProblemFiles

BUNDLED = ("spring", "chemistry", "burgers", "darcy", "shock", "allen-cahn", "kdv")


class OwnProblem(NamedTuple):
    """Where a user's problem is. `class_name` is empty if the file is to have only one."""

    file: Path
    class_name: str


def split_name(name: str) -> OwnProblem | None:
    """From `file.py` or `file.py:Class`; None for a bundled problem."""
    file, found, rest = name.rpartition(".py")
    if not found or (rest and not rest.startswith(":")):
        return None
    return OwnProblem(Path(f"{file}.py"), rest.removeprefix(":"))


def problem_class(name: str) -> type[Problem]:
    """The problem of that name. A user's file is run to find it."""
    own = split_name(name)
    wanted = own.class_name if own else ""
    if own:
        module = _import_file(own.file)
    elif name in BUNDLED:
        module = importlib.import_module(f"{__package__}.{name.replace('-', '_')}")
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
        return ProblemFiles.read(path).run()
