"""Every rank calls each function in a module's SCENARIOS, so one launch serves many tests.

The ranks may write to the folder that the variable RUNS names.
"""

import datetime
import importlib
import json
import os
import sys
import time
import traceback
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from psqp_dist.parallel.ranks import release_gloo
from psqp_dist.training.processes import backend_for
from tests.forking import forked
from tests.launching import free_port
from tests.support import with_sizes


def run_scenarios(module, ranks, folder, timeout=600):
    """From each scenario's name to its failures."""
    alone = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "1"}
    env = alone | {"RUNS": str(folder)}
    forked(partial(_rank, module), env, ranks, timeout, is_captured=False)
    return json.loads((folder / "results.json").read_text())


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


def _rank(module):
    rank = int(os.environ["RANK"])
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
        Path(os.environ["RUNS"], "results.json").write_text(json.dumps(outcomes))
    release_gloo()
    dist.destroy_process_group()
