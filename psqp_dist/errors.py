"""Errors that are the user's to fix, and that the command line prints without a traceback."""

import difflib
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_EXTRAS = {"neuralop": "darcy", "ray": "sweep"}  # the others have their module's name


class UserError(ValueError):
    """Something is wrong with what the user gave, and the message says what."""


@contextmanager
def advising(remedy: str, kind: type[UserError] = UserError) -> Iterator[None]:
    """If the block raises an error of this kind, its message gains a line with the remedy."""
    try:
        yield
    except kind as error:
        error.args = (f"{error}\n{remedy}",)
        raise


def require_extra(module: str, purpose: str) -> None:
    """Refuse `purpose` if the optional `module` is not installed, and say how to add it."""
    if importlib.util.find_spec(module) is None:
        extra = _EXTRAS.get(module, module)
        raise UserError(
            f"{purpose} needs the '{extra}' extra. Add it with: pip install 'psqp_dist[{extra}]' "
            f"(in a clone: pip install '.[{extra}]')"
        )


def printable(text: str) -> str:
    """A user's name on one line, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def warn(message: str) -> None:
    """Print a warning on the standard error stream."""
    print(f"warning: {printable(message)}", file=sys.stderr, flush=True)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word; empty if none is near."""
    close = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""
