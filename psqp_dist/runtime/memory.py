"""Refuses an allocation that cannot succeed, before it is tried."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

from psqp_dist.runtime import sizes

# For each version of control groups: where its hierarchy is mounted, and the file with the limit.
_CGROUP_FILES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def fits(size: int, device: torch.device) -> bool:
    """Whether so many more bytes can be had."""
    return size <= sizes.UNCHECKED_BYTES or size <= free_memory(device)


def require_memory(
    what: str, shape: tuple[int, int], like: torch.Tensor, advice: str, copies: float = 1
) -> None:
    """Raise a MemoryError unless so many copies of a matrix fit, in the dtype of `like`."""
    size = shape[0] * shape[1] * like.itemsize
    if not fits(round(copies * size), like.device):
        working = f", {copies:.3g} times that to work with," if copies != 1 else ""
        raise MemoryError(
            f"{what} of {shape[0]:,} × {shape[1]:,} numbers takes {_in_words(size)}{working} and "
            f"{like.device} has {_in_words(free_memory(like.device))} free. {advice}"
        )


def _in_words(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def is_out_of_memory(error: Exception) -> bool:
    """Whether an allocation failed, which says nothing of the route that it was on."""
    # The CPU allocator's error has no class of its own.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "CPUAllocator" in str(error)


def free_memory(device: torch.device) -> int:
    """The bytes that this process can still allocate, within all the limits that it is under."""
    module = torch.get_device_module(device)
    if not hasattr(module, "mem_get_info"):
        return max(min(_host_allowances()), 0)
    unused, total = module.mem_get_info(device)
    free = unused + module.memory_reserved(device)
    if hasattr(module, "get_per_process_memory_fraction"):
        free = min(free, int(total * module.get_per_process_memory_fraction(device)))
    return free - module.memory_allocated(device)


def _host_allowances() -> Iterator[int]:
    import psutil

    yield psutil.virtual_memory().available
    process = psutil.Process()
    used = process.memory_info()
    for limit in container_limits(Path("/")):
        yield limit - used.rss
    if hasattr(process, "rlimit"):  # `ulimit -v` and `ulimit -d`
        for resource, taken in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            limit, _ = process.rlimit(resource)
            if limit != psutil.RLIM_INFINITY:
                yield limit - taken


def container_limits(root: Path) -> list[int]:
    """The memory limits of this process's control group and those above it, as under Slurm.

    Args:
        root: Of the file system.
    """
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for controller in _CGROUP_FILES.keys() & controllers.split(","):
                mount, name = _CGROUP_FILES[controller]
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError, ValueError):  # no file, or "max"
                        file = root / "sys/fs/cgroup" / mount / folder / name
                        limits.append(int(file.read_text()))
    return limits
