"""What format 1 stored must open, and continue to the same place, in every later release.

The files in tests/formats are never regenerated; a new format gets a folder of its own.
"""

import json
import shutil

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.cli import main
from tests.launching import ROOT, assert_same_run, refused, summary, train
from tests.support import OPTIMIZERS, jet_residual, mlp, points, take_steps

STORED = ROOT / "tests/formats/1"


@pytest.mark.parametrize("name", ["sqp-adam", "sqp-soap"])
def test_a_run_of_two_ranks_loads_and_resumes(name, tmp_path):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    train(run / "config.yaml", run, "--resume", "steps=24")
    assert_same_run(run, STORED / f"{name}-continued", 1e-9)
    assert summary(run)["loss"] == pytest.approx(summary(STORED / f"{name}-continued")["loss"])


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizers_state_continues(name):
    saved = torch.load(STORED / "optimizers.pt", weights_only=True)[name]
    model = mlp(2, 4, 3, 1)
    constraints = psqp.PointConstraints(model, jet_residual, points(2))
    optimizer = OPTIMIZERS[name](model.parameters(), constraints, 1e-2, normal_step="full")
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    take_steps(model, optimizer, 12)
    torch.testing.assert_close(model.state_dict(), saved["continued"], rtol=0, atol=1e-8)


def test_a_sweep_resumes(tmp_path):
    out = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    (out / "trials.csv").unlink()
    assert main(["sweep", str(STORED / "sweep.yaml"), "--out", str(out), "--resume"]) == 0
    assert (out / "trials.csv").read_text() == (STORED / "sweep/trials.csv").read_text()


def test_a_newer_folder_is_refused(tmp_path, capsys):
    (tmp_path / "psqp.json").write_text(json.dumps({"kind": "run", "format": 99}))
    assert "newer psqp_dist" in refused(capsys, "train", "spring", "--out", tmp_path, "--resume")


def test_a_study_resumes(tmp_path):
    out = shutil.copytree(STORED / "compare", tmp_path / "compare")
    (out / "table.csv").unlink()
    words = "paper/spring", "steps=2", "seeds=1", "problem.width=2", "problem.depth=1"
    assert main(["compare", *words, "--out", str(out), "--resume"]) == 0
    assert (out / "table.csv").read_text() == (STORED / "compare/table.csv").read_text()
