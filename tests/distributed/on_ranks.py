"""Runs under torchrun: `python -m tests.distributed.on_ranks MODULE RESULTS`.

Every rank calls each function in the module's SCENARIOS, so one launch serves many tests. They may
write to the folder that the variable RUNS names.
"""

import datetime
import importlib
import json
import os
import sys
import traceback
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from psqp_dist.sharding.ranks import release_gloo
from psqp_dist.training.processes import backend_for
from tests.launching import python


def run_scenarios(module, ranks, folder):
    """From each scenario's name to its failures."""
    python(
        "-m", __spec__.name, module, folder / "results.json", ranks=ranks, env={"RUNS": str(folder)}
    )
    return json.loads((folder / "results.json").read_text())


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


def main(module, results):
    loaded = importlib.import_module(module)
    backend = backend_for(getattr(loaded, "GPU", torch.device("cpu")))
    alone = (
        {}
        if "MASTER_PORT" in os.environ
        else {"store": dist.HashStore(), "rank": 0, "world_size": 1}
    )
    dist.init_process_group(backend, timeout=datetime.timedelta(seconds=120), **alone)
    outcomes = {}
    for name, scenario in loaded.SCENARIOS.items():
        print("scenario", name, flush=True)
        failure = None
        try:
            scenario()
        except BaseException:
            failure = traceback.format_exc()
            print(failure, flush=True)
        failures = [None] * dist.get_world_size()
        dist.all_gather_object(failures, failure)
        outcomes[name] = "\n".join(filter(None, failures))
    if dist.get_rank() == 0:
        Path(results).write_text(json.dumps(outcomes))
    release_gloo()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
