"""This process's device, its process group, and its signals."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from types import FrameType
from typing import Any

import torch
import torch.distributed as dist

from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import release_gloo

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_STORES: dict[object, tuple[dist.Store, int, int]] = {}  # by their addresses


def accelerator() -> torch.device | None:
    """The kind of GPU that this machine has, if the projection can run on it."""
    found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return None if found is None or found.type == "mps" else found


def choose_device(name: str) -> torch.device:
    """This rank's device for a config's `device`, which becomes torch's present one."""
    kind, _, number = name.partition(":")
    found = accelerator()
    if kind == "cpu" or (kind == "auto" and found is None):
        return torch.device("cpu")
    if kind == "mps":
        raise UserError("device: Apple's mps has no float64, which the projection needs. Use cpu.")
    if found is None or kind not in ("auto", found.type):
        has = f"its GPUs are {found.type}" if found else "torch sees no GPU here"
        raise UserError(f"device: there is no {kind} device; {has}. Use device=auto or device=cpu.")
    if number and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
        raise UserError(
            f"device: {name} would put every rank of this node on one GPU. Use device={kind}, and "
            "choose among the GPUs with CUDA_VISIBLE_DEVICES."
        )
    index = int(number or os.environ.get("LOCAL_RANK", "0"))
    count = torch.accelerator.device_count()
    if index >= count:
        raise UserError(
            f"device: this rank needs {found.type} device {index}, but torch sees {count}. "
            "Use device=cpu, or fewer ranks on this node."
        )
    torch.accelerator.set_device_index(index)
    return torch.device(found.type, index)


def backend_for(device: torch.device) -> str:
    """The backend of all messages, so that GPUs need no second network path for gloo."""
    return dist.Backend.default_device_backend_map.get(device.type, "gloo")


def join(
    device: torch.device, store: dist.Store, rank: int, size: int, timeout: timedelta | None = None
) -> None:
    """Start the default process group, whose ranks meet at `store`."""
    if timeout:  # NCCL's ranks wait there for each other, at their first collective
        store.set_timeout(timeout)
    dist.init_process_group(backend_for(device), None, timeout, size, rank, store)
    for name, value in [("RANK", rank), ("WORLD_SIZE", size)]:
        os.environ.setdefault(name, str(value))  # DeepSpeed reads them


@contextmanager
def process_group(
    device: torch.device, always: bool = False, timeout: timedelta | None = None
) -> Iterator[None]:
    """The group that torchrun describes; for one plain process none, unless `always`."""
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if dist.is_initialized() or not (launched or always):
        yield
        return
    store: dist.Store = dist.HashStore()
    rank, size = 0, 1
    if launched:
        address = os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT")
        store, rank, size = _rendezvous(address, timeout)
    join(device, attempt_store(store, rank, size), rank, size, timeout)
    try:
        yield
    except BaseException:
        # NCCL's ending waits for the other ranks, which may be waiting for this one to answer.
        if size == 1:
            dist.destroy_process_group()
        raise
    release_gloo()
    dist.destroy_process_group()


def _rendezvous(address: object, timeout: timedelta | None) -> tuple[dist.Store, int, int]:
    """The launch's store, this rank and the number of ranks.

    It is kept for a later group. Without torchrun rank 0 hosts it, and a rank that came back
    sooner would find the old one as that closes.
    """
    if address not in _STORES:
        limit: dict[str, Any] = {"timeout": timeout} if timeout else {}
        _STORES[address] = next(dist.rendezvous("env://", **limit))
    return _STORES[address]


def launcher() -> str:
    """Names the torchrun agent that started this process, alike in all its restarts."""
    logs = os.environ.get("TORCHELASTIC_ERROR_FILE", "").partition("attempt_")[0]
    return f"{socket.gethostname()} {logs or os.getppid()}"


def attempt_store(store: dist.Store, rank: int, size: int) -> dist.Store:
    """The part of torchrun's store that belongs to this start of the workers.

    torchrun keeps its store across restarts, with the addresses of the dead workers in it.
    Nodes may disagree on the number of restarts, so each rank asks rank 0 for a new prefix, under
    a question that no earlier worker has asked.
    """
    if rank:
        question = os.urandom(8).hex()
        store.set(f"psqp/question/{rank}", question)
        prefix = store.get(f"psqp/answer/{question}").decode()
        store.add(f"psqp/heard/{prefix}", 1)
    else:
        prefix = os.urandom(8).hex()
        while store.add(f"psqp/heard/{prefix}", 0) < size - 1:
            for other in range(1, size):
                question = store.get(f"psqp/question/{other}").decode()
                store.set(f"psqp/answer/{question}", prefix)
            threading.Event().wait(0.02)
    return dist.PrefixStore(prefix, store)


def is_main_thread() -> bool:
    """Whether this is the one thread that may set signal handlers."""
    return threading.current_thread() is threading.main_thread()


class StopRequest:
    """Notes SIGTERM and Ctrl-C, so that the loop can stop between two steps."""

    def __init__(self) -> None:
        self.signal = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take the signals in the block, if it runs on the main thread."""

        def note(number: int, frame: FrameType | None) -> None:
            self.signal = number

        numbers = STOP_SIGNALS if is_main_thread() else ()
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
