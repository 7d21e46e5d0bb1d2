"""Refuses an allocation that cannot succeed, before it is tried."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch

ALWAYS_FITS = 2**28


def require_memory(
    what: str,
    shape: tuple[int, int],
    like: torch.Tensor,
    advice: str | Callable[[], str],
    copies: int = 1,
) -> None:
    size = shape[0] * shape[1] * like.itemsize
    if copies * size > ALWAYS_FITS and copies * size > (free := free_memory(like.device)):
        working = f", {copies} times that to work with," if copies > 1 else ""
        advice = advice() if callable(advice) else advice
        raise MemoryError(
            f"{what} of {shape[0]:,} × {shape[1]:,} numbers takes {size / 1e9:,.1f} GB{working} "
            f"and {like.device} has {free / 1e9:,.1f} GB free. {advice}"
        )


def is_out_of_memory(error: Exception) -> bool:
    """Such an error says nothing about the route that met it. The CPU's has no class of its own."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "CPUAllocator" in str(error)


def free_memory(device: torch.device) -> int:
    module = torch.get_device_module(device)
    if hasattr(module, "mem_get_info"):
        cached = module.memory_reserved(device) - module.memory_allocated(device)
        return module.mem_get_info(device)[0] + cached
    import psutil

    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # a container's limit, where there is one
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free
