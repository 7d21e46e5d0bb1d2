"""The keys `timeout` and `fsdp.shards`."""

import os
import shutil
from datetime import timedelta
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from psqp_dist.cli import main
from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning import engines
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.processes import process_group
from tests.launching import ROOT, refused, train

CPU = torch.device("cpu")


def timeout_of(group):
    return group._get_backend(CPU).options._timeout


@pytest.fixture(autouse=True)
def loopback():
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo"):
        yield


@pytest.mark.parametrize("word", ["timeout=0", "timeout=1e9", "timeout=long", "fsdp.shards=0"])
def test_a_bad_value_is_refused_by_its_key(word, tmp_path, capsys):
    message = refused(capsys, "train", "spring", word, "--out", tmp_path)
    assert f"{word.partition('=')[0]}: must" in message


def test_the_timeout_reaches_the_runs_group(tmp_path):
    seen, update = [], Learner.update

    def watched(learner):
        seen.append(timeout_of(dist.group.WORLD))
        update(learner)

    with mock.patch.object(Learner, "update", watched):
        train("paper/spring", tmp_path, "steps=1", "engine=fsdp", "timeout=77")
    assert seen == [timedelta(seconds=77)]


def test_the_timeout_reaches_deepspeeds_own_group(monkeypatch):
    def initialize(*args):
        made.append(dist.new_group([0]))
        return SimpleNamespace(device=CPU, data_parallel_group=made[0])

    made = []
    monkeypatch.setattr("psqp_dist.deepspeed.initialize", initialize)
    with process_group(CPU, always=True):
        Learner(load_config("paper/spring", {"engine": "deepspeed", "timeout": 77}), CPU)
        assert timeout_of(made[0]) == timedelta(seconds=77)


def test_shards_give_a_mesh_of_two_axes_with_the_timeout():
    config = load_config("spring", {"fsdp.shards": 1, "timeout": 77})
    with process_group(CPU, always=True):
        mesh = engines._mesh(config, CPU)
        assert (mesh.mesh_dim_names, mesh.shape) == (("replicate", "shard"), (1, 1))
        assert [timeout_of(g) for g in mesh.get_all_groups()] == [timedelta(seconds=77)] * 2


def test_shards_must_divide_the_ranks():
    with (
        mock.patch.object(engines, "Ranks", return_value=SimpleNamespace(size=6)),
        pytest.raises(UserError, match=r"fsdp.shards is 4.* ranks, 6. Use 1, 2, 3, 6 or null"),
    ):
        engines._mesh(load_config("spring", {"fsdp.shards": 4}), CPU)


def test_shards_are_said_to_be_ignored_by_another_engine(tmp_path, capsys):
    train("paper/spring", tmp_path, "steps=1", "fsdp.shards=2")
    assert "fsdp.shards=2 is ignored: engine is torch" in capsys.readouterr().err


@pytest.mark.parametrize("lost", ["trials.csv", "study.yaml"])
def test_a_stored_sweep_resumes_with_another_timeout(lost, tmp_path):
    stored = ROOT / "tests/formats/1-at-1433e9d"
    out = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    (out / lost).unlink()
    words = ["sweep", str(stored / "sweep.yaml"), "timeout=77", "--out", str(out), "--resume"]
    with mock.patch("psqp_dist.studies.sweep_plot.draw"):
        assert main(words) == 0
    assert (out / "trials.csv").read_text() == (stored / "sweep/trials.csv").read_text()
    assert load_config(out / "best.yaml").timeout == 77
