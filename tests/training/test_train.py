"""`psqp train` on one process."""

import gc
import importlib.util
import shutil
from functools import partial

import psutil
import pytest
import torch

import psqp_dist as psqp
from psqp_dist.linalg.operator import MatrixOperator
from psqp_dist.problems import spring
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.config.schema import Method
from psqp_dist.training.learning.building import build
from psqp_dist.training.learning.learner import Learner
from tests.launching import PROBLEMS, assert_same_run, metrics, refused, summary, train


@pytest.mark.parametrize("name", [*PROBLEMS, *(f"paper/{name}" for name in PROBLEMS)])
def test_the_folder_describes_the_model_that_it_holds(name, tmp_path, capsys):
    run = train(name, tmp_path / "run", "steps=3", pictures=True)
    assert str(run / "prediction.png") in capsys.readouterr().out
    for picture in ("prediction.png", "curves.png"):
        assert (run / picture).read_bytes().startswith(b"\x89PNG")
    assert metrics(run)["step"] == [1, 3]
    found, model = summary(run), psqp.load_model(run)
    problem, _ = build(load_config(run / "config.yaml"), torch.device("cpu"))
    inputs, true = problem.held_out("test")
    error = ((model(inputs) - true).norm() / true.norm()).item()
    assert found["test_rel_l2"] == pytest.approx(error, rel=1e-5)
    assert found["constraint_max"] == pytest.approx(
        problem.constraints(model)().abs().max().item(), rel=1e-4
    )
    assert (found["steps"], found["world_size"]) == (3, 1)
    assert min(found["train_seconds"], found["step_ms"], found["loss"]) > 0


@pytest.mark.parametrize("method", Method.__args__)
def test_every_method_resumes_bit_for_bit_and_repeats_from_its_saved_config(method, tmp_path):
    words = f"optimizer.name={method}", "schedule.decay=0", "optimizer.lr=1e-3"
    parted = train("spring", tmp_path / "parted", *words, "steps=13")
    train("spring", parted, *words, "steps=25", "--resume")
    assert_same_run(parted, train(parted / "config.yaml", tmp_path / "whole"))


def test_the_spring_recipe_learns_and_ends_feasible(tmp_path):
    found = summary(train("spring", tmp_path, "steps=1200"))
    assert found["test_rel_l2"] < 1e-2
    assert found["constraint_max"] < 1e-9


def test_folders_are_not_overwritten_unasked(tmp_path, capsys):
    run = train("spring", tmp_path / "run", "steps=2")
    (run / "notes.txt").write_text("mine")
    kept = shutil.copytree(run, tmp_path / "kept")
    words = "train", "spring", "steps=2", "--out"
    assert "already holds a finished run" in refused(capsys, *words, run)
    assert "seed was 0 and is now 1" in refused(capsys, *words, run, "--resume", "seed=1")
    assert "unknown key" in refused(capsys, *words, run, "--overwrite", "sed=1")
    for flag in ([], ["--resume"], ["--overwrite"]):
        assert "not a psqp run folder" in refused(capsys, *words, tmp_path, *flag)
    assert_same_run(run, kept)
    assert summary(train("spring", run, "steps=4", "--overwrite"))["steps"] == 4
    assert (run / "notes.txt").read_text() == "mine"


def test_a_missing_extra_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "psqp_dist[darcy]" in refused(capsys, "train", "paper/darcy", "--out", tmp_path)
    assert "psqp_dist[sweep]" in refused(capsys, "sweep", "sweeps/spring", "--out", tmp_path)


@pytest.mark.parametrize(
    "name", ["spring", "paper/spring", "paper/chemistry", "burgers", "paper/darcy"]
)
def test_debug_mode_passes_right_steps(name, tmp_path, debug_mode, capsys):
    train(name, tmp_path, "steps=3", "problem.constraints=3", debug_mode)
    assert "J matches finite differences" in capsys.readouterr().out


def test_debug_mode_finds_a_wrong_jacobian(tmp_path, debug_mode, capsys, monkeypatch):
    monkeypatch.setattr(spring, "residual", lambda net, t: net(t) * net(t).detach())
    assert "finite differences" in refused(capsys, "train", "spring", debug_mode, "--out", tmp_path)


def test_debug_mode_finds_a_wrong_step(tmp_path, debug_mode, capsys, monkeypatch):
    right = MatrixOperator.transposed_times
    monkeypatch.setattr(
        MatrixOperator, "transposed_times", lambda j, y, *out: right(j, 0.99 * y, *out)
    )
    message = refused(capsys, "train", "paper/spring", "steps=3", debug_mode, "--out", tmp_path)
    assert "step 1 breaks" in message


def test_memory_stays_flat():
    learner = Learner(load_config("spring"), torch.device("cpu"))
    marks = []
    for steps in (300, 2000):
        for _ in range(steps):
            learner.backward()
            learner.update()
        marks.append((psutil.Process().memory_info().rss, len(gc.get_objects())))
    assert marks[1][0] - marks[0][0] < 3e6
    assert marks[1][1] - marks[0][1] < 1500


def test_a_compiled_objective_takes_the_same_steps(tmp_path):
    from torch._dynamo.utils import counters

    words = "steps=5", "dtype=float64", "problem.depth=1"
    graphs = counters["stats"]["unique_graphs"]
    compiled = train("paper/spring", tmp_path / "compiled", *words, "compile=true")
    assert counters["stats"]["unique_graphs"] > graphs
    assert_same_run(compiled, train("paper/spring", tmp_path / "plain", *words), 1e-10)


def test_a_term_that_cannot_be_compiled_is_named(tmp_path, capsys, monkeypatch):
    def residual(net, t):
        return torch.autograd.grad(net(t.requires_grad_()).sum(), t, create_graph=True)[0]

    monkeypatch.setattr(spring, "residual", residual)
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    message = refused(capsys, "train", "paper/spring", "compile=true", "--out", tmp_path)
    assert "a term calls autograd.grad" in message
