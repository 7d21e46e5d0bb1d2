"""A lock on a folder that ends with its holder, however that dies."""

import errno
import fcntl
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Taken(Exception):
    """Another process holds the lock."""


class Lock:
    """By `flock`. Where the file system has none, the holder keeps changing the file instead.

    Args:
        wait_seconds: How long to wait for another holder to end, or to show that it is alive.
        beat_seconds: Between two changes of the file.
    """

    def __init__(self, path: Path, wait_seconds: float = 3.0, beat_seconds: float = 0.5) -> None:
        self._path = path
        self._wait_seconds = wait_seconds
        self._beat_seconds = beat_seconds
        self._released = threading.Event()
        self._beating: threading.Thread | None = None
        self._file = path.open("a")
        try:
            self._acquire()
        except BaseException:
            self._file.close()
            raise

    def _acquire(self) -> None:
        deadline = time.monotonic() + self._wait_seconds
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
        seen = self._path.read_bytes()
        if seen and self._changes(seen, self._wait_seconds):
            raise Taken
        if self._changes(self._beat(), self._beat_seconds):
            raise Taken
        self._beating = threading.Thread(target=self._keep_beating, daemon=True)
        self._beating.start()

    def _changes(self, seen: bytes, seconds: float) -> bool:
        time.sleep(seconds)
        return self._path.read_bytes() != seen

    def _beat(self) -> bytes:
        mark = os.urandom(8).hex().encode()
        with self._path.open("r+b") as file:  # never empty meanwhile, which would mean free
            file.write(mark)
            file.truncate()
        return mark

    def _keep_beating(self) -> None:
        while not self._released.wait(self._beat_seconds):
            with suppress(OSError):
                self._beat()

    def release(self) -> None:
        """Let another process have the folder."""
        self._released.set()
        if self._beating:
            self._beating.join()
            with suppress(OSError):
                self._path.write_text("")
        self._file.close()
