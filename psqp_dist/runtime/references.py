"""Notices when a name that a function uses has been given another tensor or number."""

import dis
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType

from torch import Tensor, nn

Lookup = Callable[[], object]


class References:
    """Those of a function's own variables and globals, and of the attributes that it names."""

    def __init__(self, function: object) -> None:
        self._known: list[tuple[str, Lookup, object]] = []
        for name, lookup in _lookups(function):
            with suppress(AttributeError, KeyError, ValueError):  # it is not set
                if isinstance(lookup(), Tensor | int | float | tuple | list | dict):
                    self._known.append((name, lookup, lookup()))

    def changed(self) -> str | None:
        """The name of one that is no longer what it was, if there is any."""
        for name, lookup, value in self._known:
            now = lookup()
            if now is not value and not (isinstance(now, int | float) and now == value):
                return name
        return None


def _lookups(thing: object) -> Iterator[tuple[str, Lookup]]:
    owners: list[object] = []
    while isinstance(thing, partial):
        owners += [*thing.args, *thing.keywords.values()]
        thing = thing.func
    if not isinstance(thing, FunctionType):
        owners.append(getattr(thing, "__self__", thing))
        called = thing.forward if isinstance(thing, nn.Module) else type(thing).__call__
        thing = getattr(thing if inspect.ismethod(thing) else called, "__func__", called)
    if not isinstance(thing, FunctionType):
        return

    code = thing.__code__
    variables: list[tuple[str, Lookup]] = [
        (name, partial(getattr, cell, "cell_contents"))
        for name, cell in zip(code.co_freevars, thing.__closure__ or (), strict=True)
    ]
    used = {own.argval for own in dis.get_instructions(code) if own.opname == "LOAD_GLOBAL"}
    variables += [(name, partial(thing.__globals__.__getitem__, name)) for name in sorted(used)]
    yield from variables

    for _, lookup in variables:
        with suppress(KeyError, ValueError):
            owners.append(lookup())
    for owner in owners:
        if isinstance(owner, dict):
            keys = [key for key in code.co_consts if isinstance(key, str) and key in owner]
            yield from ((key, partial(owner.get, key)) for key in keys)
        elif not (isinstance(owner, Tensor) or inspect.ismodule(owner)):
            names = [name for name in code.co_names if name in getattr(owner, "__dict__", ())]
            yield from ((name, partial(getattr, owner, name)) for name in names)
