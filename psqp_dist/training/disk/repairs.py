"""Keeps what a resume cannot use, under another name, before it writes in its place."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeVar

from psqp_dist.training.disk.atomic import write_atomically, writing
from psqp_dist.training.disk.reading import Unreadable, read_bytes

Content = TypeVar("Content")


def spare_name(path: Path, label: Literal["damaged", "earlier"]) -> Path:
    """The first of LABEL-NAME, LABEL-2-NAME and so on that is free, beside `path`."""
    numbered = (f"{label}-{number}" for number in itertools.count(2))
    names = (f"{prefix}-{path.name}" for prefix in itertools.chain([label], numbered))
    return next(spare for spare in map(path.with_name, names) if not spare.exists())


def keep_copy(path: Path) -> str:
    """Copy a file that is about to be replaced. Returns a remark that says where to."""
    spare = spare_name(path, "earlier")
    write_atomically(spare, read_bytes(path))
    return f"{path} as it was is kept as {spare.name}"


class Repairs:
    """What a resume has found wanting. Nothing changes until `apply`, so it can still refuse."""

    def __init__(self) -> None:
        self._damaged: dict[Path, str] = {}
        self._remarks: list[str] = []

    def set_aside(self, path: Path, fault: str) -> None:
        """Plan to rename a damaged file or folder."""
        self._damaged[path] = fault

    def remark(self, text: str) -> None:
        """Plan to tell the user something."""
        self._remarks.append(text)

    def read(self, path: Path, reader: Callable[[Path], Content]) -> Content | None:
        """`reader(path)`, for a file that can be written again. None if it must be set aside."""
        try:
            return reader(path)
        except Unreadable as error:
            self.set_aside(path, str(error))
            return None

    def apply(self) -> list[str]:
        """Rename what is damaged. Returns all that the user should know."""
        renamed = []
        for path, fault in self._damaged.items():
            spare = spare_name(path, "damaged")
            with writing(spare):
                path.rename(spare)
            renamed.append(f"{fault}; it is set aside as {spare.name}")
        return renamed + self._remarks
