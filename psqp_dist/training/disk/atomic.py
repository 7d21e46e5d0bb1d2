"""Writes that a kill or a full disk cannot leave half done."""

import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psqp_dist.errors import UserError

PARTIAL = ".partial"


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def system_error(error: BaseException | None) -> OSError | None:
    while error and not isinstance(error, OSError):  # torch wraps it
        error = error.__cause__ or error.__context__
    return error if isinstance(error, OSError) else None


def write_error(path: Path, error: BaseException) -> UserError:
    cause = system_error(error)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    full = shutil.disk_usage(folder).free < 2**16
    if full or (cause and cause.errno in (errno.ENOSPC, errno.EDQUOT)):
        return UserError(f"cannot write {path}: the disk is full (no space left on device)")
    return UserError(f"cannot write {path}: {cause or error}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(path.name + PARTIAL)
    with writing(path):
        try:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
            sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    """JSON has no NaN or infinity, so those become null."""
    valid = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_atomically(path, json.dumps(valid, indent=2) + "\n")
