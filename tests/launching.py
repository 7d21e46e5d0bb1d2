"""Real processes for the tests, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.training.records.tables import read_table
from tests.reference import flat

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT}/tests/startup"}
PROBLEMS = ("spring", "chemistry", "burgers", "darcy")
RECIPES = ("spring", "paper/spring", "precise/spring")  # that are quick to train


class Bomb:
    """Makes a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def reference_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside this clone")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def command(*words, ranks=1, options=()):
    """`python WORDS`, under torchrun if there are several ranks."""
    launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", *options]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [sys.executable, *(launcher if ranks > 1 else []), *map(str, words)]


def start(words, env=None, **options):
    return subprocess.Popen(
        words,
        env=os.environ | ENVIRONMENT | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, status=0, timeout=600):
    """The process's output. A status of None stands for any failure."""
    try:
        output = process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired:
        process.terminate()
        raise AssertionError(f"timed out:\n{process.communicate(timeout=60)[0]}") from None
    assert process.returncode != 0 if status is None else process.returncode == status, output
    return output


def python(*words, ranks=1, status=0, **options):
    return finish(start(command(*words, ranks=ranks), **options), status)


def without_pictures():
    return mock.patch("psqp_dist.training.command.draw_pictures")


def train(config, out, *words, ranks=1, pictures=False):
    """`psqp train`: in this process if there is one rank. Pictures take most of a short run."""
    words = ["train", str(config), "--out", str(out), *map(str, words)]
    if ranks > 1:
        python("-m", "psqp_dist", *words, ranks=ranks)
    else:
        with nullcontext() if pictures else without_pictures():
            assert main(words) == 0
    return out


def refused(capsys, *words):
    """The message with which `psqp WORDS` fails."""
    capsys.readouterr()
    assert main(list(map(str, words))) == 1
    message = capsys.readouterr().err
    assert "Traceback" not in message
    return message


def wait_for(condition, process, timeout=300):
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def summary(run):
    return json.loads((run / "summary.json").read_text())


def metrics(run, name="metrics.csv"):
    return read_table(run / name)


def assert_same_run(run, expected, tolerance=0.0):
    weights = [flat(psqp.load_model(path).parameters()) for path in (run, expected)]
    torch.testing.assert_close(*weights, rtol=0, atol=tolerance)
    tables = [(path / "metrics.csv").read_text().splitlines() for path in (run, expected)]
    if tolerance:
        tables = [[line.split(",")[0] for line in table] for table in tables]
    assert tables[0] == tables[1]
