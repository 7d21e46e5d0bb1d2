"""Refuses an allocation that cannot succeed, before it is tried."""

from contextlib import suppress
from pathlib import Path

import torch

_ALWAYS_FITS = 2**28


def require_memory(
    what: str, rows: int, columns: int, dtype: torch.dtype, device: torch.device, copies: int = 1
) -> None:
    size = rows * columns * dtype.itemsize
    if copies * size > _ALWAYS_FITS and copies * size > (free := free_memory(device)):
        working = f", {copies} times that to work with," if copies > 1 else ""
        raise MemoryError(
            f"{what} of {rows:,} × {columns:,} numbers takes {size / 1e9:,.1f} GB{working} and "
            f"{device} has {free / 1e9:,.1f} GB free. Use fewer constraints, more ranks, or "
            "PointConstraints on a model of nn.Linear layers, which never forms the Jacobian."
        )


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # a container's limit, where there is one
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free
