"""Turns whatever a problem's code raises into a short message that says where."""

import linecache
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from psqp_dist.errors import UserError
from psqp_dist.problems.problem_files import PREFIX


class Mistake(UserError):
    """An error in a problem's code. Its `__cause__` has the traceback, which `--debug` prints."""


@contextmanager
def checking(stage: str) -> Iterator[None]:
    """For a block that runs a problem's code, or uses what that code returned."""
    try:
        yield
    except (UserError, MemoryError, torch.OutOfMemoryError):
        raise
    except (Exception, SystemExit) as error:
        mistake = Mistake(f"in {stage}: {described(error)}")
        for note in getattr(error, "__notes__", ()):
            mistake.add_note(note)
        raise mistake from error


def described(error: BaseException) -> str:
    """Its kind and its text, with the last line of the user's own that led to it."""
    text = error.msg if isinstance(error, SyntaxError) else error
    return f"{type(error).__name__}: {text}{_place(error)}"


def _place(error: BaseException) -> str:
    """The last line of the user's own that led to it."""
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).startswith(PREFIX)
    ]
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        places.append((error.filename, error.lineno))
    if not places:
        return ""
    file, line = places[-1]
    linecache.checkcache(file)
    return f"\n  {file}, line {line}: {linecache.getline(file, line).strip()}"
