"""This process's device, its process group, and its signals."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from psqp_dist.errors import UserError
from psqp_dist.training.schema import Config


def choose_device(config: Config[Any]) -> torch.device:
    if config.threads:
        torch.set_num_threads(config.threads)
    if config.device == "cpu" or (config.device == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index = int(config.device.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise UserError(
            f"device: this rank needs CUDA device {index}, but torch sees "
            f"{torch.cuda.device_count()}. Use device=cpu, or fewer ranks on this node."
        )
    torch.cuda.set_device(index)
    # By default convolutions round to 10 bits, which would be the accuracy of the constraints.
    torch.backends.cudnn.allow_tf32 = False
    return torch.device("cuda", index)


def join(device: torch.device, store: dist.Store, rank: int, size: int) -> None:
    """Flags and messages stay on the CPU, so that they never wait for a GPU."""
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=size)
    for name, value in [("RANK", rank), ("WORLD_SIZE", size), ("LOCAL_RANK", device.index or 0)]:
        os.environ.setdefault(name, str(value))  # DeepSpeed reads them


@contextmanager
def process_group(config: Config[Any], device: torch.device) -> Iterator[None]:
    """The group that torchrun describes; none for one plain process, unless DeepSpeed wants it."""
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if dist.is_initialized() or not (launched or config.engine == "deepspeed"):
        yield
        return
    store, rank, size = next(dist.rendezvous("env://")) if launched else (dist.HashStore(), 0, 1)
    join(device, _this_attempt(store, rank, size), rank, size)
    try:
        yield
    finally:
        dist.destroy_process_group()


def _this_attempt(store: dist.Store, rank: int, size: int) -> dist.Store:
    """torchrun keeps its store across restarts, with the addresses of the dead workers in it.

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
                store.set(f"psqp/answer/{store.get(f'psqp/question/{other}').decode()}", prefix)
            threading.Event().wait(0.02)
    return dist.PrefixStore(prefix, store)


class StopRequest:
    """Notes SIGTERM and Ctrl-C, so that the loop can stop between two steps."""

    def __init__(self) -> None:
        self.signal = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        def note(number: int, frame: Any) -> None:
            self.signal = number

        previous = {
            number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
