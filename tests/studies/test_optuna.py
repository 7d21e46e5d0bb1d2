"""Sweeps that search with Optuna, up to the start of Ray."""

import importlib.util
import json
import math
import shutil
from dataclasses import replace
from statistics import median
from unittest import mock

import pytest

from psqp_dist.cli import main
from psqp_dist.errors import UserError
from psqp_dist.studies import study, sweep_plot, tuning
from psqp_dist.studies.adaptive import AdaptiveSweep
from psqp_dist.studies.proposals import Proposals
from psqp_dist.studies.space import SweepConfig
from psqp_dist.training.config.loading import load_config
from tests.launching import ROOT, refused

STORED = ROOT / "tests/formats/1-at-1433e9d"
SEARCH = {"optimizer.lr": {"log_uniform": [1e-6, 1]}, "optimizer.betas": [[0.5, 0.9], None]}


@pytest.fixture
def sweep(tmp_path):
    spec = SweepConfig(base="spring", search=SEARCH, searcher="optuna", samples=40, tolerance=1e-3)
    config = load_config("spring")
    return AdaptiveSweep(spec, tmp_path, lambda settings: config)


def ended(trial, score, violation=0.0, status="finished"):
    trial.status = status
    trial.reports = [{"steps": 1, "validation_rel_l2": score, "violation": violation}]
    return trial


def decades_off(trial):
    return abs(math.log10(trial.settings["optimizer.lr"]) + 2)


def search(sweep, trials, count):
    proposals = Proposals(sweep, trials)
    for _ in range(count):
        trial = proposals.add_trial()
        ended(trial, decades_off(trial))
    return trials


@pytest.mark.parametrize("is_resumed", [False, True])
def test_the_searcher_learns_from_the_trials_that_have_ended(sweep, is_resumed):
    trials = search(sweep, search(sweep, [], 25), 9) if is_resumed else search(sweep, [], 34)
    assert [trial.number for trial in trials] == list(range(34))
    assert median(map(decades_off, trials[25:])) < 0.5  # at random it is 1.5


def test_a_resumed_search_does_not_draw_its_first_points_again(sweep):
    trials = search(sweep, search(sweep, [], 3), 3)
    assert len({trial.settings["optimizer.lr"] for trial in trials}) == 6
    assert [own.settings for own in sweep.stored_trials()] == [own.settings for own in trials]


def test_settings_that_make_no_config_end_the_search(sweep):
    error = UserError("these keys do not go together")
    trials = search(sweep, [], 1)
    searcher = tuning._Adaptive(replace(sweep, configured=mock.Mock(side_effect=error)), trials, 0)
    assert [searcher.suggest(name) for name in "ab"] == [{"trial": 0}, searcher.FINISHED]
    assert (searcher.refusal, len(trials)) == (error, 1)


def test_trials_that_cannot_win_rank_behind_those_that_can(sweep):
    outcomes = [
        (0.1, 1e-4, "finished"),
        (0.5, 1.0, "stopped"),
        (0.2, 1e-2, "finished"),
        (0.01, 1e-1, "finished"),
        (0.01, 0.0, "diverged"),
    ]
    standings = [sweep.standing(ended(sweep.trial(0, {}), *outcome)) for outcome in outcomes]
    assert standings == sorted(set(standings))
    assert sweep.standing(ended(sweep.trial(0, {}), math.nan)) == math.inf


@pytest.fixture
def resume(tmp_path, monkeypatch):
    """The words that resume a stored sweep, as if Optuna had chosen its two trials."""
    monkeypatch.setattr(study, "ray_cluster", mock.Mock(side_effect=AssertionError))
    monkeypatch.setattr(sweep_plot, "draw", mock.Mock())
    out = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    with (out / "study.yaml").open("a") as file:
        file.write("searcher: optuna\n")
    return out, ["sweep", str(STORED / "sweep.yaml"), "--out", str(out), "--resume"]


def test_a_lost_record_gets_its_settings_from_the_trials_config(resume):
    out, words = resume
    (out / "trials/0000.json").write_text("{")
    (out / "trials.csv").unlink()
    assert main([*words, "searcher=optuna"]) == 0
    assert (out / "trials.csv").read_text() == (STORED / "sweep/trials.csv").read_text()


def test_settings_outside_the_space_and_another_searcher_are_refused(resume, capsys):
    out, words = resume
    assert "searcher was 'optuna'" in refused(capsys, *words)
    path = out / "trials/0001.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"settings": {"optimizer.lr": 0.7}}))
    assert "settings of trial 1 are lost" in refused(capsys, *words, "searcher=optuna")


def test_what_would_fail_later_is_refused_at_the_start(tmp_path, capsys, monkeypatch):
    words = "sweep", "sweeps/spring", "searcher=optuna", "--out", tmp_path / "out"
    too_high = "search.optimizer.lr={log_uniform: [1e-9, 1.001]}"
    assert "optimizer.lr: must be less" in refused(capsys, *words, too_high)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != "optuna" or None)
    assert "psqp_dist[optuna]" in refused(capsys, *words)
    assert not (tmp_path / "out").exists()
