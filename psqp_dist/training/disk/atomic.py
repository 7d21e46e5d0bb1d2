"""Writes that a kill or a full disk cannot leave half done."""

import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psqp_dist.errors import UserError

PARTIAL = ".partial"
_FULL_BYTES = 2**16  # with less free space, any failure to write is taken for a full disk


def sync(path: Path) -> None:
    """Wait until a file, or the names in a folder, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def system_error(error: BaseException | None) -> OSError | None:
    """The OSError that led to `error`, if there is one."""
    while error and not isinstance(error, OSError):  # torch wraps it
        error = error.__cause__ or error.__context__
    return error if isinstance(error, OSError) else None


def write_error(path: Path, error: BaseException) -> UserError:
    """What to tell the user of a failure to write `path`."""
    cause = system_error(error)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    full = shutil.disk_usage(folder).free < _FULL_BYTES
    if full or (cause and cause.errno in (errno.ENOSPC, errno.EDQUOT)):
        return UserError(f"cannot write {path}: the disk is full (no space left on device)")
    return UserError(f"cannot write {path}: {cause or error}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """For a block that writes `path`. An OSError in it becomes a UserError."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write the file under another name, and rename it when it is whole."""
    partial = path.with_name(path.name + PARTIAL)
    with writing(path):
        try:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
            sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: object) -> None:
    """Write JSON atomically. It has no NaN or infinity, so those become null."""
    valid = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_atomically(path, json.dumps(valid, indent=2) + "\n")
