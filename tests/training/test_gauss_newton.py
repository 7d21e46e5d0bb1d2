"""`sqp-gauss-newton`, `Term.squared` and draws that follow the residual, in the trainer."""

import numpy as np
import pytest
import torch

import psqp_dist as psqp
from psqp_dist.errors import UserError
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems import spring
from psqp_dist.problems.mlp import label_error
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.objective import Objective
from psqp_dist.training.learning.terms import sources_of
from tests.launching import assert_same_run, metrics, refused, summary, train
from tests.support import jet_residual, mlp, points, tutorial_residual
from tests.training.test_objective import backward

CPU = torch.device("cpu")
SMALL = "problem.width=6", "problem.depth=2", "problem.fresh_points=150", "problem.constraints=3"
RECIPES = ("spring", "chemistry", "burgers", "shock", "allen-cahn", "kdv")


def test_the_precise_spring(tmp_path):
    found = summary(train("precise/spring", tmp_path))
    assert found["test_rel_l2"] < 3e-7
    assert max(found["constraint_max"], *metrics(tmp_path)["violation"][20:]) < 1e-10


@pytest.mark.parametrize("name", RECIPES)
def test_every_recipe_steps_on_the_loss_that_other_optimizers_see(name):
    settings = dict(word.split("=") for word in SMALL)
    settings = {key: int(value) for key, value in settings.items()}
    ours, other = (
        Learner(load_config(f"precise/{name}", settings | {"optimizer.name": method}), CPU)
        for method in ("sqp-gauss-newton", "sqp-soap")
    )
    loss = ours.backward()
    ours.update()
    assert loss.by_term() == pytest.approx(other.backward().by_term(), rel=1e-12)
    assert "backward pass" not in ours.optimizer.info.route


def test_a_run_with_adaptive_draws_resumes_bit_for_bit(tmp_path):
    words = *SMALL, "schedule.decay=0"
    parted = train("precise/shock", tmp_path / "parted", *words, "steps=5")
    train("precise/shock", parted, *words, "steps=12", "--resume", pictures=True)
    assert_same_run(parted, train(parted / "config.yaml", tmp_path / "whole"))


def test_debug_mode_passes_right_steps_and_finds_wrong_rows(
    tmp_path, debug_mode, capsys, monkeypatch
):
    train("precise/shock", tmp_path / "right", *SMALL, "steps=20", debug_mode)
    assert summary(tmp_path / "right")["constraint_max"] < 1e-12
    right = BlockOperator.scaled
    monkeypatch.setattr(BlockOperator, "scaled", lambda self, factor: right(self, 1.01 * factor))
    words = "train", "precise/shock", *SMALL, "steps=2", "--out", tmp_path / "wrong", debug_mode
    assert "another gradient" in refused(capsys, *words)


def test_what_it_cannot_train_is_refused_before_the_first_step(tmp_path, capsys, monkeypatch):
    words = "train", "precise/spring", "--out", tmp_path / "run"
    assert "engine=torch" in refused(capsys, *words, "engine=deepspeed")
    plain = psqp.Term(lambda net, x: net(x).abs(), points(3, 1), name="misfit")
    monkeypatch.setattr(spring.Spring, "terms", lambda self: [plain])
    assert "misfit is a plain Term" in refused(capsys, *words)
    assert not (tmp_path / "run").exists()


def test_noise_and_automatic_weights_reach_the_step(tmp_path, capsys, monkeypatch, debug_mode):
    t = torch.linspace(0, 1, 200, dtype=torch.float64)[:, None]
    noise = 0.1 * points(200, 1) / points(200, 1).std()

    def terms(weight):
        data = t, torch.from_numpy(spring.solution(t.numpy())) + noise
        return lambda self: [
            psqp.Term.squared(label_error, data, name="data", noise=0.1),
            psqp.Term.squared(spring.residual, t, weight, name="equation"),
        ]

    monkeypatch.setattr(spring.Spring, "terms", terms("auto"))
    words = "problem.width=10", "problem.depth=2", "steps=60"
    run = train("precise/spring", tmp_path / "auto", *words, debug_mode)
    assert 0.09 < (psqp.load_model(run)(t) - terms(1)(None)[0].points[1]).std() < 0.11
    assert summary(run)["test_rel_l2"] < 0.1

    first_order = "train", "spring", "steps=2", "--out", tmp_path / "soap"
    assert "equation: only sqp-gauss-newton" in refused(capsys, *first_order)
    monkeypatch.setattr(spring.Spring, "terms", terms(1e-4))
    train("spring", tmp_path / "soap", "steps=2")
    assert "data: sqp-soap takes no account of its noise" in capsys.readouterr().err


def test_a_run_with_soft_rows_and_momentum_resumes_bit_for_bit(tmp_path, debug_mode):
    sizes = {"width": 30, "depth": 2, "fresh_points": 60, "edge_points": 10, "constraints": 100}
    words = *(f"problem.{key}={size}" for key, size in sizes.items()), "schedule.decay=0"
    parted = train("precise/shock", tmp_path / "parted", *words, "steps=20")
    assert "momentum" in next(parted.glob("checkpoints/*/index.json")).read_text()
    train("precise/shock", parted, *words, "steps=24", "--resume")
    assert_same_run(parted, train(parted / "config.yaml", tmp_path / "whole"))
    train("precise/shock", tmp_path / "checked", *words, "steps=4", debug_mode)


def test_a_squared_term_may_call_autograd_and_be_complex():
    model, x = mlp(), points(9)
    expected = 2 * jet_residual(model, x).square().mean().item()
    by_autograd = lambda net, x: tutorial_residual(net, x) if x.requires_grad else slope(net, x)
    slope = lambda net, x: torch.autograd.grad(net(x).sum(), x)[0]
    assert backward(model, [psqp.Term.squared(by_autograd, x, 2)]) == pytest.approx(expected)
    turned = psqp.Term.squared(lambda net, x: jet_residual(net, x) * 1j, x, 4)
    assert backward(model, [turned]) == pytest.approx(expected)


@pytest.mark.parametrize("fixed", [True, False])
def test_points_are_drawn_in_proportion_to_the_residual_plus_its_mean(fixed):
    def draw(rng, count):
        return torch.tensor(rng.random((count, 1)))

    pool = draw(np.random.default_rng(0), 200_000) if fixed else draw
    term = psqp.Term.squared(lambda net, x: -1.0 * (x < 0.1), pool, batch=2000, candidates=100_000)
    (batch,) = Objective(sources_of([term], mlp()), 0, Ranks(CPU), CPU).draw(mlp())
    (x,) = batch.rows(slice(0, batch.size)).tensors
    assert len(x.unique()) == 2000
    assert (x < 0.1).double().mean() == pytest.approx(0.1 * 1.1 / 0.2, abs=0.04)


@pytest.mark.parametrize("batch", [None, 9])
def test_candidates_need_a_smaller_batch(batch):
    with pytest.raises(UserError, match="8 candidates"):
        backward(mlp(), [psqp.Term.squared(jet_residual, points(20), batch=batch, candidates=8)])


@pytest.mark.parametrize("config", ["precise/spring", "spring", "paper/spring"])
def test_a_problem_with_bounds_trains_in_debug_mode(config, tmp_path, debug_mode, monkeypatch):
    t = torch.linspace(0, 1, 300, dtype=torch.float64)[:, None]
    cap = lambda self, net: psqp.Bounded(psqp.PointConstraints(net, lambda n, t: n(t), t), -9, 0.1)
    monkeypatch.setattr(spring.Spring, "constraints", cap)
    run = train(config, tmp_path, "steps=8", "dtype=float64", debug_mode)
    outside = (psqp.load_model(run)(t) - 0.1).relu().max().item()
    assert summary(run)["constraint_max"] == pytest.approx(outside, abs=1e-14)
