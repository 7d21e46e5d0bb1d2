"""No setting of ours outlasts a call."""

import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest
import torch

import psqp_dist as psqp
from psqp_dist.training.process_state import process_restored
from tests.launching import summary
from tests.training.own import PROBLEM, refusal, trained


def state():
    return {
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "warn only": torch.is_deterministic_algorithms_warn_only_enabled(),
        "anomaly": (torch.is_anomaly_enabled(), torch.is_anomaly_check_nan_enabled()),
        "threads": torch.get_num_threads(),
        "random": torch.get_rng_state().tolist(),
        "group": torch.distributed.is_initialized(),
        "environment": dict(os.environ),
        "path": list(sys.path),
        "warnings": (warnings.formatwarning, list(warnings.filters)),
        "signals": (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
    }


@pytest.mark.parametrize("words", [["--debug"], ["threads=2"], ["engine=fsdp"]], ids=str)
def test_a_run_leaves_the_process_as_it_was(words, tmp_path, debug_mode):
    before = state()
    trained(tmp_path, PROBLEM, "steps=1", *words, pictures=True)
    assert state() == before


def test_a_refused_run_leaves_the_users_own_settings(tmp_path, capsys, debug_mode):
    torch.use_deterministic_algorithms(True, warn_only=True)
    before = state()
    assert "mps" in refusal(capsys, tmp_path, PROBLEM, debug_mode, "threads=2", "device=mps")
    assert state() == before


def test_load_model_leaves_the_process_as_it_was(tmp_path):
    run = trained(tmp_path, PROBLEM)
    before = state()
    psqp.load_model(run)
    assert state() == before


def test_a_run_can_be_started_from_another_thread(tmp_path):
    with ThreadPoolExecutor() as pool:
        assert summary(pool.submit(trained, tmp_path, PROBLEM).result())["steps"] == 5


def test_switches_are_put_back_when_the_last_overlapping_call_ends(debug_mode):
    inside, go = threading.Event(), threading.Event()

    def second_call():
        with process_restored():
            inside.set()
            go.wait(10)
            return torch.is_anomaly_enabled()

    with ThreadPoolExecutor() as pool:
        with process_restored():
            torch.set_anomaly_enabled(True)
            second = pool.submit(second_call)
            assert inside.wait(10)
        go.set()
        assert second.result()
    assert not torch.is_anomaly_enabled()
