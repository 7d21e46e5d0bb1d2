"""Sweeps and comparisons on the real Ray, bound to loopback."""

import csv
import json
import os
import re
import secrets
import signal
import subprocess
from functools import partial
from unittest import mock

import pytest

from psqp_dist.cli import main
from psqp_dist.studies import study
from psqp_dist.training.config.loading import load_config
from tests.forking import forked
from tests.launching import (
    ROOT,
    assert_same_run,
    command,
    finish,
    python,
    refused,
    start,
    train,
    wait_for,
)
from tests.training import fields
from tests.training.own import INVERSE, written

# Its validation and test sets favour opposite ends of the search. Some settings diverge or fail.
PROBLEM = """
import os

import torch
from torch import nn

import psqp_dist as psqp


class Line(psqp.Problem):
    class Options(psqp.Problem.Options):
        target: float = 1.0

    def model(self):
        model = nn.Linear(1, 1)
        nn.init.zeros_(model.weight)
        nn.init.ones_(model.bias)
        return model

    def terms(self):
        if "PLACES" in os.environ:
            import ray

            node = ray.get_runtime_context().get_node_id()
            open(os.path.join(os.environ["PLACES"], node), "w").close()
        with open(os.path.join(os.path.dirname(__file__), f"gpu-{os.getpid()}"), "w") as file:
            file.write(os.environ.get("CUDA_VISIBLE_DEVICES", "all"))
        if torch.distributed.is_initialized():
            backend = torch.distributed.group.WORLD._get_backend(torch.device("cpu"))
            with open(f"{os.path.dirname(__file__)}/timeout-{os.getpid()}", "w") as file:
                file.write(str(backend.options._timeout.total_seconds()))
        target = self.options.target
        if target == 7:
            raise KeyError("seven")
        x = self.tensor([[1.0], [2.0], [3.0]])
        return [psqp.Term(lambda net, x: (net(x) - target * x).square(), x, batch=2)]

    def constraints(self, model):
        return lambda: model.bias

    def held_out(self, split):
        x = self.tensor([[1.0]])
        return x, x if split == "validation" else 3 * x
"""
BASE = "problem: line.py\noptimizer: {name: sqp, lr: 0.05}\nsteps: 200\ndtype: float64\n"


def sweep_words(folder, text, *words):
    (folder / "line.py").write_text(PROBLEM)
    (folder / "line.yaml").write_text(BASE)
    (folder / "sweep.yaml").write_text(f"base: line.yaml\ntolerance: 1e-3\n{text}")
    return "sweep", folder / "sweep.yaml", "--out", folder / "out", *words


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def gpus_seen(folder):
    return {path.read_text() for path in folder.glob("gpu-*")}


def test_a_local_sweep_ranks_on_validation_within_the_tolerance(tmp_path, capsys):
    search = "rungs: 0\nsearch: {problem.target: [1.1, 3, 1e200, 7], optimizer.rho: [1, 0.25]}"
    python("-m", "psqp_dist", *sweep_words(tmp_path, search))
    rows, best = table(tmp_path / "out/trials.csv"), load_config(tmp_path / "out/best.yaml")
    assert [row["status"] for row in rows] == ["finished"] * 4 + ["diverged"] * 2 + ["failed"] * 2
    assert "seven" in rows[-1]["message"]
    errors = [float(row["validation_rel_l2"]) for row in rows[:2]]
    assert errors[1] != errors[0] == pytest.approx(0.1, abs=1e-3)
    assert [row["eligible"] for row in rows[:2]] == ["True", "False"]
    assert (best.problem.target, best.optimizer.rho) == (1.1, 1)
    assert (tmp_path / "out/lr_rho.png").read_bytes().startswith(b"\x89PNG")
    assert_same_run(
        train(tmp_path / "out/best.yaml", tmp_path / "again"), tmp_path / "out/trials/0000"
    )

    # The finished trials are ranked again, and now none is good enough.
    words = sweep_words(tmp_path, search, "--resume", "tolerance=1e-30")
    assert "no best.yaml" in refused(capsys, *words)


NODES = """
import sys

from ray.cluster_utils import Cluster

cluster = Cluster()
try:
    for _ in range(2):
        cluster.add_node(num_cpus=1, num_gpus=2, include_dashboard=False)
    print("address", cluster.address, flush=True)
    sys.stdin.read()
finally:
    cluster.shutdown()
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two Ray nodes with a CPU and two declared GPUs each: their address, marks and the env."""
    home, places = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("places")
    # Without this file the head would look for a cloud.
    (home / "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
    env = {
        "HOME": str(home),
        "PLACES": str(places),
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds it to loopback
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    nodes = start(command("-c", NODES), env, stdin=subprocess.PIPE)
    try:
        address = next(line.split()[1] for line in nodes.stdout if line.startswith("address"))
        yield address, places, env
    finally:
        finish(nodes)


def on_cluster(cluster, *words):
    """The output of `psqp WORDS`, from a process that need not load torch."""
    address, _, env = cluster
    return forked(partial(main, [*map(str, words), "--address", address]), env)


def test_an_interrupted_sweep_over_two_nodes_resumes_and_stops_poor_trials(cluster, tmp_path):
    address, places, env = cluster
    search = "search: {problem.target: [1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8]}\nset: {steps: 800}"
    words, records = sweep_words(tmp_path, search), tmp_path / "out/trials"

    def ended():
        found = {path: path.read_text() for path in records.glob("*.json")}
        return {
            path: text for path, text in found.items() if json.loads(text)["status"] != "pending"
        }

    process = start(command("-m", "psqp_dist", *words, "--address", address), env)
    wait_for(ended, process)
    process.send_signal(signal.SIGINT)
    assert "--resume" in finish(process, 130)
    before = ended()
    assert len(before) < 8
    on_cluster(cluster, *words, "--resume")
    assert before.items() <= ended().items()
    rows = table(tmp_path / "out/trials.csv")
    assert {row["status"] for row in rows} == {"finished", "stopped"}
    assert all((row["status"] == "stopped") == (int(row["steps_run"]) < 800) for row in rows)
    assert load_config(tmp_path / "out/best.yaml").problem.target == 1.1
    assert len(os.listdir(places)) == 2
    assert set() < gpus_seen(tmp_path) <= {"0", "1"}


def test_a_two_worker_trial_matches_one_process(cluster, tmp_path):
    search = "search: {optimizer.rho: [1]}\nresources: {workers: 2}\nset: {timeout: 77}"
    on_cluster(cluster, *sweep_words(tmp_path, search))
    trial = tmp_path / "out/trials/0000"
    assert json.loads((trial / "summary.json").read_text())["world_size"] == 2
    assert [path.read_text() for path in tmp_path.glob("timeout-*")] == ["77.0"] * 2
    assert_same_run(trial, train(tmp_path / "line.yaml", tmp_path / "one"), 1e-10)


def test_a_trial_reads_a_data_set_in_workers_of_its_own(cluster, tmp_path):
    config = fields.configured(tmp_path)
    settings = "search: {seed: [0]}\nset: {loader.workers: 1, problem.follows: true}"
    (tmp_path / "sweep.yaml").write_text(f"base: {config.name}\ntolerance: 1e3\n{settings}")
    on_cluster(cluster, "sweep", tmp_path / "sweep.yaml", "--out", tmp_path / "out")
    alone = train(config, tmp_path / "one", "loader.workers=0", "problem.follows=true")
    assert_same_run(tmp_path / "out/trials/0000", alone, 1e-10)


def test_a_gauss_newton_sweep_without_true_values_ranks_by_unseen_points(cluster, tmp_path):
    written(tmp_path, INVERSE)
    search = "search: {seed: [0, 1]}\n"
    search += "set: {optimizer.name: sqp-gauss-newton, problem.constraints: 3}"
    (tmp_path / "sweep.yaml").write_text(f"base: mine.yaml\ntolerance: 1e3\nrungs: 0\n{search}")
    words = "sweep", tmp_path / "sweep.yaml", "--out", tmp_path / "out"
    assert on_cluster(cluster, *words).count("constraints=3 is ignored") == 1
    rows = table(tmp_path / "out/trials.csv")
    scores = [float(r["validation_loss"]) + float(r["validation_violation"]) ** 2 for r in rows]
    best = load_config(tmp_path / "out/best.yaml").seed
    assert scores[best] < scores[1 - best]
    again = train(tmp_path / "out/best.yaml", tmp_path / "again")
    assert_same_run(tmp_path / f"out/trials/000{best}", again)


def test_compare(cluster, tmp_path):
    words = "compare", "paper/spring", "steps=20", "seeds=2", "--out", tmp_path / "out"
    on_cluster(cluster, *words)
    rows = table(tmp_path / "out/table.csv")
    assert [(row["runs"], row["steps"]) for row in rows] == [("1", "10")] * 8 + [("2", "20")] * 8
    runs = [train("paper/spring", tmp_path / str(n), "steps=20", f"seed={n}") for n in (0, 1)]
    losses = [json.loads((run / "summary.json").read_text())["loss"] for run in runs]
    assert (rows[8]["method"], float(rows[8]["loss"])) == (
        "sqp-adam",
        pytest.approx(sum(losses) / 2),
    )
    for picture in ("loss.png", "violation.png", "predictions.png"):
        assert (tmp_path / "out" / picture).read_bytes().startswith(b"\x89PNG")


def test_an_optuna_sweep_resumes_and_its_trials_without_a_gpu_see_none(cluster, tmp_path):
    search = "searcher: optuna\nsamples: 4\nsearch: {problem.target: {uniform: [1, 2]}}\n"
    search += "rungs: 1\nset: {steps: 20}\nresources: {gpus_per_worker: 0}"
    words = sweep_words(tmp_path, search, "tolerance=1")
    out = tmp_path / "out"
    with mock.patch.object(study, "ray_cluster", side_effect=KeyboardInterrupt):
        assert main(list(map(str, words))) == 130
    # As an interruption leaves them: one has ended, one was only chosen, and one was removed.
    report = {"steps": 20, "validation_rel_l2": 1e-9, "violation": 0.0, "seconds": 1.0}
    (out / "trials").mkdir()
    for number, status, reports in [(0, "finished", [report]), (2, "pending", [])]:
        record = {"settings": {"problem.target": 1.25 + number / 4}, "message": ""}
        record |= {"status": status, "reports": reports}
        (out / f"trials/000{number}.json").write_text(json.dumps(record))

    assert "[4/4]" in on_cluster(cluster, *words, "--resume")
    rows = table(out / "trials.csv")
    targets = [float(row["problem.target"]) for row in rows]
    assert (targets[0], targets[2], len(set(targets))) == (1.25, 1.75, 4)
    assert not (out / "trials/0000").exists()
    for number in (1, 2, 3):
        assert rows[number]["status"] in ("finished", "stopped")
        assert (
            load_config(out / f"trials/000{number}/config.yaml").problem.target == targets[number]
        )
    assert load_config(out / "best.yaml").problem.target == 1.25
    assert gpus_seen(tmp_path) == {""}


def test_the_manuals_tuner_and_torch_trainer(cluster):
    page = (ROOT / "docs/sweeps.md").read_text()
    snippets = re.findall(r"(?ms)^```python\n(.*?)^```", page)
    assert len(snippets) == 2
    shortened = "\n".join(snippets).replace("num_samples=4", "num_samples=1")
    script = partial(exec, shortened.replace("range(50)", "range(3)"), {"__name__": "__main__"})
    forked(script, cluster[2] | {"RAY_ADDRESS": cluster[0]})
