"""Reads batches ahead of their use, in the worker processes of torch's DataLoader."""

import atexit
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from weakref import WeakSet

import torch
from torch.utils.data import DataLoader, Dataset, get_worker_info

from psqp_dist.errors import UserError
from psqp_dist.runtime import internals
from psqp_dist.training.datasets.collation import Collated, collated
from psqp_dist.training.datasets.items import Items, Request

Batches = Generator[Collated, None, None]

_IDLE = -1  # in place of the index that a worker is reading


class Loader:
    """Each reading has so many workers of its own. They end with it, or else at `close`."""

    def __init__(self, workers: int = 0) -> None:
        # Python allows a daemonic process no children.
        self._workers = 0 if multiprocessing.current_process().daemon else workers
        self._readings: WeakSet[Batches] = WeakSet()

    def read(self, items: Items, requests: Iterable[Request]) -> Batches:
        """The batch of each request. An item's error is raised only when its batch is due."""
        reading = _read(items, requests, self._workers)
        self._readings.add(reading)
        return reading

    def read_few(self, items: Items, *requests: Request) -> list[Collated]:
        """Their batches at once. Even those are left to a worker, with any file that it opens."""
        return list(_read(items, requests, min(self._workers, 1)))

    def in_chunks(self, items: Items, own: slice, rows: int) -> Iterator[Collated]:
        """The items at some consecutive positions, so many at a time."""
        positions = range(items.count)[own]
        if not positions:
            return iter(())
        starts = range(0, len(positions), rows)
        return self.read(items, (Request(positions[start : start + rows]) for start in starts))

    def close(self) -> None:
        """End the readings that are under way."""
        for reading in list(self._readings):
            reading.close()


class _BatchesByRequest(Dataset[Collated]):
    """Gives an error as a result, since torch would bury its message in a traceback.

    Attributes:
        present: The index that each worker is reading, in memory that outlasts a crash.
    """

    def __init__(self, items: Items, workers: int) -> None:
        self._items = items
        self.present = multiprocessing.RawArray("q", [_IDLE] * workers) if workers else []

    def __getitem__(self, request: Request) -> Collated:
        try:
            return collated(self._items, request, self._note)
        except UserError as error:
            return error
        finally:
            self._note(_IDLE)

    def _note(self, index: int) -> None:
        worker = get_worker_info()
        if worker:
            self.present[worker.id] = index


def _read(items: Items, requests: Iterable[Request], workers: int) -> Batches:
    source = _BatchesByRequest(items, workers)
    loader = DataLoader(
        source,
        batch_size=None,
        sampler=requests,
        num_workers=workers,
        collate_fn=lambda batch: batch,
        worker_init_fn=_follow_the_trainer,
        # No new interpreter could import the classes of a problem's file.
        multiprocessing_context="fork" if workers else None,
        generator=torch.Generator(),  # or it would draw from the model's
    )
    with ExitStack() as stack:
        batches = iter(loader)
        if workers:
            stack.enter_context(_supervised(batches, source, items.name))
        for batch in batches:
            if isinstance(batch, UserError):
                raise batch
            yield batch


@contextmanager
def _supervised(batches: object, source: _BatchesByRequest, name: str) -> Iterator[None]:
    """Explains a worker's death, and ends all workers after the block."""
    workers, shut_down = internals.loader_workers(batches)

    def end() -> None:
        shut_down()
        for worker in workers:  # one that is stuck in an item is deaf to torch's SIGTERM
            worker.kill()
            worker.join()

    atexit.register(end)  # before multiprocessing's own handler, which would wait for them
    try:
        yield
    except Exception as error:
        dead = [number for number, worker in enumerate(workers) if not worker.is_alive()]
        if isinstance(error, UserError) or not dead:
            raise
        index = source.present[dead[0]]
        what = name if index == _IDLE else f"item {index} of {name}"
        raise UserError(
            f"a worker died while it read {what}, with exit code {workers[dead[0]].exitcode}. It "
            "may have crashed or run out of memory; loader.workers=0 reads without workers."
        ) from error
    finally:
        atexit.unregister(end)
        end()


def _follow_the_trainer(number: int) -> None:
    """A worker serves a trainer that a signal asks to stop, and ends at once with a killed one."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_trainer, daemon=True).start()


def _end_with_the_trainer() -> None:
    """A worker has copies of the folder's lock and the ranks' sockets, which others wait for."""
    trainer = multiprocessing.parent_process()
    assert trainer
    trainer.join()
    os._exit(0)
