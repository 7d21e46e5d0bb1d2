"""Runs scenarios.py on the machine's GPUs, or on the simulated one where it has none."""

import pytest
import torch

from psqp_dist.training.processes import accelerator
from tests.launching import RECIPES, train
from tests.parallel.on_ranks import run_scenarios
from tests.training.own import every_feature, on_data_sets


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_on_a_gpu(ranks, tmp_path):
    if accelerator() and torch.accelerator.device_count() < ranks:
        pytest.skip(f"needs {ranks} GPUs")
    for config in RECIPES:
        train(
            config, tmp_path / config, "dtype=float64", "schedule.decay=0", "steps=12", "device=cpu"
        )
    every_feature(tmp_path, "torch")
    on_data_sets(tmp_path, "torch")
    outcomes = run_scenarios("tests.devices.scenarios", ranks, tmp_path)
    assert len(outcomes) >= 35
    failures = [f"{name}:\n{failure}" for name, failure in outcomes.items() if failure]
    assert not failures, "\n".join(failures)
