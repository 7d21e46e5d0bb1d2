"""Sweep files and the paper's plan, without Ray."""

import pytest

from psqp_dist.studies.compare import CompareConfig, plan
from psqp_dist.studies.space import SweepConfig, expand
from psqp_dist.studies.sweep import read_sweep
from psqp_dist.training.config.loading import find_config, load_config
from tests.launching import PROBLEMS, refused


@pytest.mark.parametrize("name", PROBLEMS)
def test_bundled_sweeps_make_valid_configs(name):
    sweep = read_sweep(find_config(f"sweeps/{name}"), {})
    configs = [load_config(sweep.base, sweep.set | settings) for settings in expand(sweep)]
    assert len({(c.optimizer.lr, c.optimizer.rho) for c in configs}) == len(configs) > 8


def test_a_grid_is_crossed_with_seeded_draws():
    search = {"a": [1, 2], "b": {"log_uniform": [1e-4, 1]}, "c": {"choice": ["x", "y"]}}
    sweep = SweepConfig(base="spring", search=search, samples=200, tolerance=1)
    trials = expand(sweep)
    assert trials == expand(sweep)
    assert [trial["a"] for trial in trials] == [1] * 200 + [2] * 200
    assert 160 < sum(trial["b"] < 1e-2 for trial in trials) < 240
    assert {trial["c"] for trial in trials} == {"x", "y"}


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("search.optimizer.lr=[0.1, 3]", "optimizer.lr: must be less"),
        ("search.optimiser.lr=[0.1]", "Did you mean 'optimizer'"),
        ("search.optimizer.lr={loguniform: [1, 2]}", "Did you mean 'log_uniform'"),
        ("search.optimizer.lr={log_uniform: [0, 1]}", "0 < low < high"),
        ("optimizer.lr=0.1", "both set and searched"),
        ("samples=1e6", "over the limit"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_starts(word, message, tmp_path, capsys):
    assert message in refused(capsys, "sweep", "sweeps/spring", word, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "rates", "full", "mini"),
    [
        ("spring", {5e-4, 1e-4}, 30_000, 60_000),
        ("chemistry", {5e-4, 1e-4}, 100_000, 100_000),
        ("burgers", {1e-3, 5e-4}, 10_000, 50_000),
        ("darcy", {5e-3, 1e-3}, 4000, 5000),
    ],
)
def test_the_default_plan_is_the_papers(name, rates, full, mini):
    base = load_config(f"paper/{name}")
    runs = plan(base, CompareConfig())
    assert {settings["optimizer.lr"] for _, settings in runs} == rates
    budgets = [(mode, settings.get("steps", base.steps)) for mode, settings in runs]
    assert budgets == [("full", full)] * 8 + [("mini", mini)] * 40


def test_a_comparison_may_leave_out_the_full_batches():
    runs = plan(load_config("paper/spring"), CompareConfig(seeds=2, full_steps=0))
    assert [mode for mode, _ in runs] == ["mini"] * 16
