"""An output folder that is ours, that one process writes, and that nobody overwrites unasked."""

import json
import os
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.disk.atomic import PARTIAL, write_atomically, writing
from psqp_dist.training.disk.lock import Lock, Taken

FOLDER_FORMAT = 1
_MARKER, _LOCK = "psqp.json", ".lock"
_SHARING_SECONDS = 10  # a network file system may take a while to show another node's file

# What to do if the folder has been used.
Mode = Literal["new", "resume", "overwrite"]


def folder_kind(path: Path) -> str | None:
    """What made the folder ("run", "sweep" or "compare"), or None if we did not."""
    try:
        marker = json.loads((path / _MARKER).read_text())
        kind, version = str(marker["kind"]), int(marker["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FOLDER_FORMAT:
        raise UserError(f"{path} has folder format {version}, and needs a newer psqp_dist")
    return kind


def claim(path: Path, kind: str, mode: Mode, last: str, owned: tuple[str, ...]) -> Lock:
    """Lock the folder for a job of this kind, and return the lock.

    Args:
        last: The file whose presence means that the job has finished.
        owned: Everything that such a job writes, which is all that "overwrite" removes.
    """
    if path.exists() and not path.is_dir():
        raise UserError(f"{path} is a file; choose a folder for --out")
    used = any(p.name not in (_LOCK, _MARKER + PARTIAL) for p in path.glob("*"))
    if used and folder_kind(path) != kind:
        raise UserError(
            f"{path} is not empty and is not a psqp {kind} folder; choose another --out"
        )
    finished = (path / last).exists()
    if used and mode == "new":
        raise UserError(
            f"{path} already holds {'a finished' if finished else 'an unfinished'} {kind}. "
            "Add --resume to continue it or --overwrite to replace it, or choose another --out."
        )
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = Lock(path / _LOCK)
        except Taken:
            raise UserError(f"another process is writing to {path}") from None
        for name in (last, *owned) if mode == "overwrite" else ():
            if (path / name).is_dir():
                shutil.rmtree(path / name)
            (path / name).unlink(missing_ok=True)
    if not used:
        write_atomically(path / _MARKER, json.dumps({"kind": kind, "format": FOLDER_FORMAT}))
    return lock


def require_shared(path: Path, ranks: Ranks) -> None:
    """Collective. Each rank writes a file in the folder, and must see that of the rank before."""
    names = ranks.gather_objects(f".rank-{os.urandom(8).hex()}")
    own, other = path / names[ranks.rank], path / names[ranks.rank - 1]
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
    deadline = time.monotonic() + _SHARING_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
        with suppress(OSError):
            os.listdir(path.parent)  # which renews NFS's cache
    return path.exists()


def require_same(path: Path, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    changes = [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
    ]
    if changes:
        raise UserError(f"cannot resume {path} with a changed config: {'; '.join(changes)}")
