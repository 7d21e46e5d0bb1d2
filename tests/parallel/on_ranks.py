"""Every rank calls each function in a module's SCENARIOS, so one launch serves many tests.

The ranks are forked from one server that has loaded torch, which saves each some seconds. They may
write to the folder that the variable RUNS names.
"""

import datetime
import importlib
import json
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from psqp_dist.parallel.ranks import release_gloo
from psqp_dist.training.processes import backend_for
from tests.launching import ENVIRONMENT, free_port
from tests.support import with_sizes

multiprocessing.set_forkserver_preload(
    ["pytest", "scipy.integrate", "torch._dynamo", "psqp_dist.cli", "psqp_dist.training.command"]
)


def run_scenarios(module, ranks, folder, timeout=600):
    """From each scenario's name to its failures."""
    env = os.environ | ENVIRONMENT | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    env |= {"RUNS": str(folder), "WORLD_SIZE": str(ranks), "LOCAL_WORLD_SIZE": str(ranks)}
    launch = torch.multiprocessing.start_processes(
        _rank, (module, env), ranks, join=False, start_method="forkserver"
    )
    deadline = time.monotonic() + timeout
    try:
        while not launch.join(1):
            assert time.monotonic() < deadline, "timed out"
    finally:
        for process in launch.processes:
            process.kill()
    return json.loads((folder / "results.json").read_text())


def forked(work, env, timeout=600):
    """The output of `work()`, in one such process with those variables. It returns the status."""
    with tempfile.NamedTemporaryFile("r") as log:
        arguments = work, os.environ | ENVIRONMENT | env, log.name
        process = multiprocessing.get_context("forkserver").Process(target=_logged, args=arguments)
        process.start()
        process.join(timeout)
        status = process.exitcode
        process.kill()
        output = log.read()
    assert status == 0, output
    return output


def _logged(work, env, log):
    os.environ.clear()
    os.environ.update(env)
    with open(log, "a") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    sys.exit(work())


def sharded(scenario):
    """The scenario with its small models divided as large ones are."""

    def run():
        with with_sizes(REPLICATED_WEIGHTS=0, DIVIDED_GRAM=0, PANEL=16):
            scenario()

    return run


def in_both_layouts(scenarios):
    return scenarios | {f"{name}, sharded": sharded(own) for name, own in scenarios.items()}


def collectives_in(work):
    """The names of those that it launches, point-to-point messages among them."""
    with torch.profiler.profile() as profile:
        work()
    return [event.name for event in profile.events() if event.name.startswith("c10d::")]


def scenario_test(module, scenarios, ranks):
    """A test for each scenario, all from one launch."""

    failures = {}

    @pytest.mark.parametrize("name", scenarios)
    def test(name, tmp_path_factory):
        if not failures:
            failures.update(dict.fromkeys(scenarios, "the launch failed; see the first test"))
            failures.update(run_scenarios(module, ranks, tmp_path_factory.mktemp("ranks")))
        assert not failures[name], failures[name]

    return test


def _rank(rank, module, env):
    os.environ.clear()
    os.environ.update(env, RANK=str(rank), LOCAL_RANK=str(rank))
    loaded = importlib.import_module(module)
    backend = backend_for(getattr(loaded, "GPU", torch.device("cpu")))
    dist.init_process_group(backend, timeout=datetime.timedelta(seconds=120))
    outcomes = {}
    for name, scenario in loaded.SCENARIOS.items():
        start, failure = time.monotonic(), None
        try:
            scenario()
        except BaseException:
            failure = traceback.format_exc()
        failures = [None] * dist.get_world_size()
        dist.all_gather_object(failures, failure)
        outcomes[name] = "\n".join(filter(None, failures))
        if rank == 0:  # which shows how far a launch got
            took = time.monotonic() - start
            print(f"scenario {name}: {took:.1f} s", outcomes[name], file=sys.stderr, flush=True)
    if rank == 0:
        Path(env["RUNS"], "results.json").write_text(json.dumps(outcomes))
    release_gloo()
    dist.destroy_process_group()
