"""A lock on a folder that ends with its holder, however that dies."""

import errno
import fcntl
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

_BEAT_SECONDS = 0.5
_WAIT_SECONDS = 3.0
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Taken(Exception):
    pass


class Lock:
    """By `flock`. Where the file system has none, the holder keeps changing the file instead."""

    def __init__(self, path: Path) -> None:
        self._path, self._released = path, threading.Event()
        self._beating: threading.Thread | None = None
        self._file = path.open("a")
        try:
            self._acquire()
        except BaseException:
            self._file.close()
            raise

    def _acquire(self) -> None:
        deadline = time.monotonic() + _WAIT_SECONDS
        while True:
            try:
                return fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise Taken from None
                time.sleep(0.05)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
                break
        # An earlier holder is dead if the file stays as it is. So is a rival that starts with us.
        if (seen := self._path.read_text()) and self._changes(seen, _WAIT_SECONDS):
            raise Taken
        if self._changes(self._beat(), _BEAT_SECONDS):
            raise Taken
        self._beating = threading.Thread(target=self._keep_beating, daemon=True)
        self._beating.start()

    def _changes(self, seen: str, seconds: float) -> bool:
        time.sleep(seconds)
        return self._path.read_text() != seen

    def _beat(self) -> str:
        with self._path.open("r+") as file:  # never empty meanwhile, which would mean free
            file.write(mark := os.urandom(8).hex())
            file.truncate()
        return mark

    def _keep_beating(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with suppress(OSError):
                self._beat()

    def release(self) -> None:
        self._released.set()
        if self._beating:
            self._beating.join()
            with suppress(OSError):
                self._path.write_text("")
        self._file.close()
