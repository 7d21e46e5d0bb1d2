"""A study's resume never erases what it cannot read. None of these needs Ray."""

import json
import shutil
from contextlib import closing
from unittest import mock

import pytest
import torch

from psqp_dist.cli import main
from psqp_dist.studies import compare_plots, study, sweep_plot
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.loop import Run
from tests.launching import ROOT, refused
from tests.training.damage import DAMAGE, EDITORS, change, contents

STORED = ROOT / "tests/formats/1-at-1433e9d"
COMPARE = "compare", "paper/spring", "steps=2", "seeds=1", "problem.width=2", "problem.depth=1"


class ReachedRay(Exception):
    pass


@pytest.fixture(autouse=True)
def without_ray_or_pictures(monkeypatch):
    monkeypatch.setattr(study, "ray_cluster", mock.Mock(side_effect=ReachedRay))
    monkeypatch.setattr(sweep_plot, "draw", mock.Mock())


@pytest.fixture
def sweep(tmp_path):
    return shutil.copytree(STORED / "sweep", tmp_path / "sweep")


@pytest.fixture
def compare(tmp_path):
    return shutil.copytree(ROOT / "tests/formats/1/compare", tmp_path / "compare")


def words(out, *more):
    command = ("sweep", str(STORED / "sweep.yaml")) if out.name == "sweep" else COMPARE
    return [*command, *more, "--out", str(out), "--resume"]


def refusal(capsys, out, *more):
    before = contents(out)
    message = refused(capsys, *words(out, *more))
    assert contents(out) == before
    return message


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["trials.csv", "best.yaml", "psqp.json", "trials/0000.json"])
def test_what_can_be_derived_is_written_again(name, damage, sweep):
    before = contents(sweep)
    left = change(sweep / name, DAMAGE[damage])
    assert main(words(sweep)) == 0
    after = contents(sweep)
    assert after["trials.csv"] == before["trials.csv"]
    assert load_config(sweep / "best.yaml") == load_config(STORED / "sweep/best.yaml")
    assert after["psqp.json"] == before["psqp.json"]
    records = [json.loads(files["trials/0000.json"]) for files in (before, after)]
    assert records[0]["reports"][-1] == records[1]["reports"][-1]
    assert not left or left in after.values()


@pytest.mark.parametrize(
    "wrong",
    [{"status": "done"}, {"reports": []}, {"reports": [{"steps": 4}]}, {"reports": [[4]]}],
    ids=str,
)
def test_a_record_of_the_wrong_shape_is_set_aside(wrong, sweep):
    change(sweep / "trials/0001.json", lambda raw: json.dumps(json.loads(raw) | wrong).encode())
    assert main(words(sweep)) == 0
    assert (sweep / "trials/damaged-0001.json").exists()
    assert contents(sweep)["trials.csv"] == contents(STORED / "sweep")["trials.csv"]


def test_a_trial_with_neither_record_nor_summary_runs_again(sweep):
    (sweep / "trials/0001.json").write_text("{")
    shutil.rmtree(sweep / "trials/0001")
    with pytest.raises(ReachedRay):
        main(words(sweep))


def test_the_record_of_another_trial_is_refused(sweep, capsys):
    shutil.copy(sweep / "trials/0000.json", sweep / "trials/0001.json")
    assert "0001.json is damaged, remove it" in refusal(capsys, sweep)


@pytest.mark.parametrize("editor", EDITORS)
def test_files_that_an_editor_has_saved_are_read(editor, sweep, capsys):
    for name in ("study.yaml", "psqp.json", "trials/0000.json"):
        change(sweep / name, EDITORS[editor])
    assert main(words(sweep)) == 0
    assert "warning" not in capsys.readouterr().err.replace(f"warning: {sweep / 'best.yaml'}", "")
    assert contents(sweep)["trials.csv"] == contents(STORED / "sweep")["trials.csv"]


def test_notes_in_the_results_are_kept(sweep):
    noted = change(sweep / "trials.csv", lambda raw: raw + b"try a larger rate\n")
    assert main(words(sweep, "tolerance=1e-30")) == 1
    assert (sweep / "earlier-trials.csv").read_bytes() == noted
    assert contents(sweep)["earlier-best.yaml"] == contents(STORED / "sweep")["best.yaml"]
    assert not (sweep / "best.yaml").exists()


@pytest.mark.parametrize("damage", ["truncated", "garbage", "a list", "other keys"])
def test_a_damaged_definition_is_refused_and_the_remedy_works(damage, sweep, capsys):
    change(sweep / "study.yaml", DAMAGE[damage])
    assert "study.yaml is damaged, mend it or remove it" in refusal(capsys, sweep)
    (sweep / "study.yaml").unlink()
    assert "seed was 0 and is now 1" in refusal(capsys, sweep, "set.seed=1")
    assert main(words(sweep)) == 0
    assert contents(sweep)["trials.csv"] == contents(STORED / "sweep")["trials.csv"]
    assert (sweep / "study.yaml").exists()


@pytest.mark.parametrize("name", ["weights.safetensors", "summary.json", "config.yaml"])
def test_a_finished_trials_folder_is_mended_from_its_checkpoint(name, sweep):
    trial = sweep / "trials/0000"
    config = load_config(trial / "config.yaml")
    with closing(Run(config, trial, torch.device("cpu"), "overwrite")) as run:
        run.advance(config.steps)
        run.finish()
    before = contents(trial)
    (trial / name).unlink()
    assert main(words(sweep)) == 0
    assert contents(trial) == before


@pytest.mark.parametrize("damage", ["missing", "garbage"])
@pytest.mark.parametrize("name", ["summary.json", "weights.safetensors", "config.yaml"])
def test_a_comparison_names_what_it_cannot_do_without(name, damage, compare, capsys):
    change(compare / "trials/0008" / name, DAMAGE[damage])
    message = refusal(capsys, compare)
    assert f"0008/{name}" in message
    assert "remove" in message
    shutil.rmtree(compare / "trials/0008")
    with pytest.raises(ReachedRay):
        main(words(compare))


def test_a_comparison_refuses_metrics_that_it_cannot_read(compare, capsys):
    change(compare / "trials/0008/metrics.csv", DAMAGE["garbage"])
    assert "Mend metrics.csv" in refusal(capsys, compare)


def test_a_comparison_goes_on_without_lost_metrics_and_records(compare, capsys, monkeypatch):
    monkeypatch.setattr(compare_plots, "save_figure", mock.Mock())
    table = (compare / "table.csv").read_bytes()
    (compare / "trials/0000/metrics.csv").unlink()
    change(compare / "trials/0008/metrics.csv", lambda raw: raw[:-30])
    change(compare / "trials/0009/metrics.csv", lambda raw: raw.replace(b",", b";"))
    for name in ("trials/0003.json", "table.csv", "psqp.json"):
        change(compare / name, DAMAGE["truncated"])
    assert main(words(compare)) == 0
    assert capsys.readouterr().err.count("is left out of the pictures") == 2
    assert (compare / "table.csv").read_bytes() == table
