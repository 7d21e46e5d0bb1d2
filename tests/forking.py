"""Processes that are forked from one server that has loaded torch, which saves each some seconds.

They do not end as a program does, so the tests of exits, signals and launchers start real ones.
"""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import torch

from tests.launching import ENVIRONMENT, free_port
from tests.startup.sitecustomize import GC_THRESHOLDS

multiprocessing.set_forkserver_preload(
    ["pytest", "scipy.integrate", "torch._dynamo", "psqp_dist.cli", "psqp_dist.training.command"]
)


def forked(work, env=None, ranks=1, timeout=600, is_captured=True):
    """The output of `work()`, which returns the status. Several ranks get torchrun's variables."""
    env = os.environ | ENVIRONMENT | (env or {})
    if ranks > 1:
        env |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
        env |= {"WORLD_SIZE": str(ranks), "LOCAL_WORLD_SIZE": str(ranks)}
    with tempfile.NamedTemporaryFile("r") as log:
        arguments = work, env, log.name if is_captured else None
        launch = torch.multiprocessing.start_processes(
            _run, arguments, ranks, join=False, start_method="forkserver"
        )
        deadline = time.monotonic() + timeout
        try:
            while not launch.join(1):
                assert time.monotonic() < deadline, "timed out"
        except Exception as error:
            raise AssertionError(f"{error}\n{log.read()}") from None
        finally:
            for process in launch.processes:
                process.kill()
        return log.read()


def forked_python(*words, ranks=1):
    """The output of `python SCRIPT ...` or of `python -m MODULE ...`."""
    return forked(partial(_python, *map(str, words)), ranks=ranks)


def _run(rank, work, env, log):
    # Collections would walk all of torch's objects, and copy each page that holds one.
    gc.freeze()
    gc.set_threshold(*GC_THRESHOLDS)
    os.environ.clear()
    os.environ.update(env)
    if "WORLD_SIZE" in env:
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    if log:
        with open(log, "a") as file:
            for stream in (1, 2):
                os.dup2(file.fileno(), stream)
    sys.exit(work())


def _python(*words):
    if words[0] == "-m":
        sys.argv = list(words[1:])
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = list(words)
        sys.path.insert(0, str(Path(words[0]).resolve().parent))
        runpy.run_path(words[0], run_name="__main__")
