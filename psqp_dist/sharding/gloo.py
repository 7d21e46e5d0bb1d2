"""How a rank gets along with gloo's threads."""

import atexit
import functools
import os
import time
from contextlib import suppress
from pathlib import Path

import torch.distributed as dist

_POLL_SECONDS = 0.02


@functools.cache
def pause_at_exit() -> None:
    """Give up the GIL for a moment before the interpreter shuts down.

    A gloo thread frees a collective's tensors after the caller has moved on, and needs the GIL for
    that. If it is still waiting at shutdown, the process aborts. `destroy_process_group` does not
    end those threads while anything, such as DDP or a module of torch itself, refers to the group.
    """
    atexit.register(time.sleep, 0.1)


def poll(work: "dist.Work") -> None:
    """Keep this core awake for a while: waking it takes longer than a small message does."""
    deadline = time.perf_counter() + _POLL_SECONDS
    while not work.is_completed() and time.perf_counter() < deadline:
        os.sched_yield()


def calm_socket_threads() -> None:
    """On Linux, stop this process's socket threads from preempting others when they wake.

    Such a thread spins until it gets a connection's lock. If it has just preempted the lock's
    holder, it spins for a whole time slice, and a message takes 5 ms in place of 0.2.
    """
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):  # it has ended, or a sandbox forbids this
            number, name = int(thread.name), (thread / "comm").read_text().strip()
            if name == "gloo_tcp_loop" and os.sched_getscheduler(number) == os.SCHED_OTHER:
                os.sched_setscheduler(number, os.SCHED_BATCH, os.sched_param(0))
