"""A rank makes only its own points, and measures no more of them at once than it steps on."""

import copy
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

import psqp_dist as psqp
from psqp_dist.parallel.ranks import share
from psqp_dist.problems import burgers
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning import terms
from psqp_dist.training.learning.building import build
from psqp_dist.training.learning.known import relative_error
from psqp_dist.training.learning.objective import Objective
from psqp_dist.training.rehearsal import rehearsed
from tests.support import mlp

CPU = torch.device("cpu")


def objective_of(source, rank, size):
    ranks = SimpleNamespace(rank=rank, size=size, share=lambda count: share(count, rank, size))
    return Objective([source], 0, ranks, CPU)


def own_points(objective):
    chunks = [chunk for group in objective.passes(objective.draw(None)) for chunk in group]
    return [chunk.points for chunk in chunks]


@pytest.mark.parametrize("name", ["spring", "chemistry", "burgers", "darcy", "precise/shock"])
def test_the_ranks_shares_are_the_whole_draw(name):
    problem, model = build(
        load_config(name, {"problem.network": "unet"} if name == "darcy" else {}), CPU
    )
    drawing = [term for term in problem.terms() if callable(term.points)]
    assert drawing
    for term in drawing:
        source = terms.Source(psqp.Term(term.loss.__call__, term.points, batch=7), "", model)
        objectives = [objective_of(source, rank, 3) for rank in range(3)]
        rng = copy.deepcopy(objectives[0].rng)
        joined = terms.Points.joined([points for o in objectives for points in own_points(o)])
        whole = term.points(rng, 7)
        torch.testing.assert_close(joined.packed(joined.tensors), whole, rtol=0, atol=0)
        assert {o.rng.random() for o in objectives} == {rng.random()}


def test_a_bundled_problem_computes_only_the_ranks_rows():
    problem, model = build(load_config("burgers"), CPU)
    source = terms.Source(problem.terms()[1], "", model)
    with mock.patch.object(burgers, "_starts", wraps=burgers._starts) as starts:
        own_points(objective_of(source, 1, 8))
    assert [len(call.args[0]) for call in starts.call_args_list] == [512 // 8]


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_only_the_ranks_rows_of_a_users_draw_are_converted(wrap):
    def draw(rng, count):
        return {"x": wrap(rng.random((count, 2))), "kind": wrap(np.arange(count)), "scale": 2.0}

    source = terms.Source(psqp.Term(print, draw, batch=40), "", mlp(dtype=torch.float32))
    objective = objective_of(source, 1, 4)
    whole = draw(copy.deepcopy(objective.rng), 40)
    (points,) = own_points(objective)
    found = points.packed(points.tensors)
    expected = {"x": torch.as_tensor(whole["x"][10:20]).float(), "kind": torch.arange(10, 20)}
    torch.testing.assert_close(found, expected | {"scale": 2.0}, rtol=0, atol=0)
    assert found["x"].untyped_storage().nbytes() == 10 * 2 * 4


@pytest.fixture(scope="module")
def measured():
    settings = {"problem.batch": 0.01, "problem.width": 4, "dtype": "float64"}
    return rehearsed(load_config("paper/chemistry", settings), CPU, None)


def test_measuring_takes_no_more_rows_at_once_than_a_step(measured):
    (learner, measures), rows = measured, []
    model = learner.model
    loss = sum(term.loss(model, term.points).mean() for term in learner.problem.terms())
    inputs, true = learner.problem.held_out("test")
    error = (model(inputs) - true).norm() / true.norm()
    with model.register_forward_pre_hook(lambda _, args: rows.append(len(args[0]))):
        learner.backward()
        in_a_step = max(rows)
        assert measures.loss() == pytest.approx(loss.item(), rel=1e-12)
        assert measures.error("test") == pytest.approx(error.item(), rel=1e-12)
    assert max(rows) == in_a_step == 640


def test_the_ranks_parts_of_the_error_add_up(measured):
    learner, measures = measured
    known = learner.known["test"]
    parts = [slice(0, 0), *(share(known.inputs.count, rank, 3) for rank in range(3))]
    total = sum(known.error_sums(learner.model, rows) for rows in parts)
    assert relative_error(total) == pytest.approx(measures.error("test"), rel=1e-12)
