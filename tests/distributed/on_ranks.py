"""Runs under torchrun: `python -m tests.distributed.on_ranks MODULE RESULTS`.

Every rank calls each function in the module's SCENARIOS, so one launch serves many tests.
"""

import datetime
import importlib
import json
import sys
import traceback
from pathlib import Path

import torch.distributed as dist

from tests.launching import python


def run_scenarios(module, ranks, folder):
    """From each scenario's name to its failures."""
    python("-m", __spec__.name, module, folder / "results.json", ranks=ranks)
    return json.loads((folder / "results.json").read_text())


def main(module, results):
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=240))
    outcomes = {}
    for name, scenario in importlib.import_module(module).SCENARIOS.items():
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
    dist.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
