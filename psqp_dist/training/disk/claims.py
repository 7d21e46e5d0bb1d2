"""An output folder that is ours, that one process writes, and that nobody overwrites unasked."""

import json
import os
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel

from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.disk.atomic import PARTIAL, write_atomically, writing
from psqp_dist.training.disk.lock import Lock, Taken
from psqp_dist.training.disk.reading import Unreadable, read_json
from psqp_dist.training.disk.repairs import Repairs

FOLDER_FORMAT = 1
MARKER = "psqp.json"
SHARING_SECONDS = 10.0  # a network file system may take a while to show another node's file
_LOCK = ".lock"

# What to do if the folder has been used.
Mode = Literal["new", "resume", "overwrite"]


class FolderKind(NamedTuple):
    """The folder of one kind of job.

    Attributes:
        name: "run", "sweep" or "compare".
        last: The file whose presence means that the job has finished.
        owned: All else that such a job writes. "overwrite" removes nothing more.
        signs: Patterns that together only such a folder matches. They stand in for a lost marker.
    """

    name: str
    last: str
    owned: tuple[str, ...]
    signs: tuple[str, ...]

    @property
    def marker(self) -> str:
        """The text of the file that says what made the folder."""
        return json.dumps({"kind": self.name, "format": FOLDER_FORMAT})

    def matches(self, path: Path) -> bool:
        """Whether a job of this kind made the folder."""
        marked = marked_kind(path)
        if marked is None:
            return all(any(path.glob(pattern)) for pattern in self.signs)
        return marked == self.name


class _Marker(BaseModel):
    kind: str
    format: int


def _read_marker(file: Path) -> _Marker | None:
    return read_json(file, _Marker)


def marked_kind(path: Path) -> str | None:
    """The kind of job that the folder's marker names; None if that is missing or damaged."""
    try:
        marker = _read_marker(path / MARKER)
    except Unreadable:
        return None
    if marker is None:
        return None
    if marker.format > FOLDER_FORMAT:
        raise UserError(f"{path} has folder format {marker.format}, and needs a newer psqp_dist")
    return marker.kind


def mark(path: Path, kind: FolderKind) -> list[str]:
    """Write a claimed folder's marker if it has none that can be read. Returns any remarks."""
    repairs = Repairs()
    if repairs.read(path / MARKER, _read_marker):
        return []
    remarks = repairs.apply()
    write_atomically(path / MARKER, kind.marker)
    return remarks


def claim(path: Path, kind: FolderKind, mode: Mode) -> Lock:
    """Lock the folder for a job of this kind, and return the lock."""
    if path.exists() and not path.is_dir():
        raise UserError(f"{path} is a file; choose a folder for --out")
    used = any(file.name not in (_LOCK, MARKER + PARTIAL) for file in path.glob("*"))
    if used:
        _require_usable(path, kind, mode)
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = Lock(path / _LOCK)
        except Taken:
            raise UserError(f"another process is writing to {path}") from None
    try:
        if not used or mode == "overwrite":
            mark(path, kind)
        if mode == "overwrite":
            _clear(path, kind)
    except BaseException:
        lock.release()
        raise
    return lock


def _require_usable(path: Path, kind: FolderKind, mode: Mode) -> None:
    if not kind.matches(path):
        marked = marked_kind(path)
        found = f"names a {marked}" if marked else "is missing or damaged"
        raise UserError(
            f"{path} is not empty and is not a psqp {kind.name} folder; choose another --out. "
            f"Its {MARKER} {found}: if it was a {kind.name} folder, write {kind.marker} there."
        )
    if mode == "new":
        state = "a finished" if (path / kind.last).exists() else "an unfinished"
        raise UserError(
            f"{path} already holds {state} {kind.name}. "
            "Add --resume to continue it or --overwrite to replace it, or choose another --out."
        )


def _clear(path: Path, kind: FolderKind) -> None:
    with writing(path):
        for name in (kind.last, *kind.owned):
            if (path / name).is_dir():
                shutil.rmtree(path / name)
            (path / name).unlink(missing_ok=True)


def require_shared(path: Path, ranks: Ranks) -> None:
    """Collective. Each rank writes a file in the folder, and must see that of the rank before."""
    names = ranks.gather_objects(f".rank-{os.urandom(8).hex()}")
    own = path / names[ranks.rank]
    other = path / names[ranks.rank - 1]
    advice = "Choose an --out on a file system that all nodes share."
    try:
        with ranks.together(), writing(own):
            if not _appears(path):
                raise UserError(f"rank {ranks.rank} does not see {path}. {advice}")
            own.touch()
        with ranks.together():
            if not _appears(other):
                raise UserError(f"rank {ranks.rank} has another {path} than the others. {advice}")
    finally:
        with suppress(OSError):
            own.unlink()


def _appears(path: Path) -> bool:
    deadline = time.monotonic() + SHARING_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
        with suppress(OSError):
            os.listdir(path.parent)  # which renews NFS's cache
    return path.exists()


def require_same(source: Path, before: Mapping[str, object], now: Mapping[str, object]) -> None:
    """Refuse a resume whose keys differ from those `before`, which were read from `source`."""
    changes = [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
    ]
    if changes:
        raise UserError(
            f"cannot resume with another config than {source} holds: {'; '.join(changes)}. "
            "Give the values that it began with, or choose another --out."
        )
