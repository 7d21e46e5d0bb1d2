"""What format 1 stored must open, and continue to the same place, in every later release.

The files in tests/formats are never regenerated; a new format gets a folder of its own.
"""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.training.config.loading import load_config
from tests.launching import ROOT, assert_same_run, metrics, refused, summary, train
from tests.support import OPTIMIZERS, jet_residual, mlp, points, take_steps

STORED = ROOT / "tests/formats/1"
LATER = ROOT / "tests/formats/1-at-1433e9d"  # format 1 again, with all that it gained


@pytest.mark.parametrize("name", ["sqp-adam", "sqp-soap"])
def test_a_run_of_two_ranks_loads_and_resumes(name, tmp_path):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    train(run / "config.yaml", run, "--resume", "steps=24", "timeout=77", "fsdp.shards=1")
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


@pytest.mark.parametrize("name", ["gauss-newton", "own-problem", "sweep/trials/0000"])
@pytest.mark.parametrize(("best", "file"), [(False, "weights"), (True, "best")])
def test_a_later_run_loads(name, best, file):
    found = psqp.load_model(LATER / name, best=best).state_dict()
    stored = load_file(LATER / name / f"{file}.safetensors")
    torch.testing.assert_close(dict(found), stored, rtol=0, atol=0)


@pytest.mark.parametrize(("name", "steps"), [("gauss-newton", 12), ("own-problem", 24)])
def test_a_later_run_resumes(name, steps, tmp_path, capsys):
    run, expected = shutil.copytree(LATER / name, tmp_path / "run"), LATER / f"{name}-continued"
    train(run / "config.yaml", run, "--resume", f"steps={steps}")
    assert str(run) not in capsys.readouterr().err  # no file is found wanting
    # Under other vector instructions, the release's own Gauss–Newton weights differ by 1e-9.
    assert_same_run(run, expected, 1e-7)
    for table in ("metrics.csv", "validation.csv"):
        assert list(metrics(run, table)) == list(metrics(expected, table))
        for column, values in metrics(expected, table).items():
            assert metrics(run, table)[column] == pytest.approx(values, rel=1e-7, abs=1e-9), column
    assert summary(run)["best"] == pytest.approx(summary(expected)["best"], rel=1e-7, abs=1e-9)
    best = [psqp.load_model(path, best=True).state_dict() for path in (run, expected)]
    torch.testing.assert_close(*best, rtol=0, atol=1e-7)


def test_a_later_sweep_resumes(tmp_path):
    out = shutil.copytree(LATER / "sweep", tmp_path / "sweep")
    for name in ("trials.csv", "best.yaml"):
        (out / name).unlink()
    assert main(["sweep", str(LATER / "sweep.yaml"), "--out", str(out), "--resume"]) == 0
    assert (out / "trials.csv").read_text() == (LATER / "sweep/trials.csv").read_text()
    assert load_config(out / "best.yaml") == load_config(LATER / "sweep/best.yaml")
