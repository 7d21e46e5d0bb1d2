"""The four problems have the paper's sizes, and their fast losses equal plain autograd's."""

import pytest
import torch

from benchmarks.baselines import without_jets
from psqp_dist import derivatives
from psqp_dist.problems import chemistry
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.building import build
from psqp_dist.training.learning.learner import Learner
from tests.launching import PROBLEMS
from tests.reference import flat, linearize

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("name", "n", "m", "batches", "inputs", "outputs"),
    [
        ("spring", 2209, 3, [None, 15], (1,), (1,)),
        ("chemistry", 8964, 10, [2560, 12_800], (5,), (4,)),
        ("burgers", 10_625, 10, [4000, 20_480, 640, 640], (34,), (1,)),
        ("darcy", None, 50, [20], (3, 16, 16), (1, 16, 16)),
    ],
)
def test_sizes(name, n, m, batches, inputs, outputs):
    problem, model = build(load_config(f"paper/{name}"), CPU)
    assert n in (None, len(flat(model.parameters())))
    assert len(problem.constraints(model)()) == m
    assert [term.batch for term in problem.terms()] == batches
    test, true = problem.held_out("test")
    assert (test.shape[1:], true.shape[1:]) == (inputs, outputs)
    seen = {row.numpy().tobytes() for row in problem.held_out("validation")[0]}
    assert not seen & {row.numpy().tobytes() for row in test}


@pytest.mark.parametrize("name", [*PROBLEMS, *(f"precise/{name}" for name in PROBLEMS[:3])])
def test_recipes_keep_the_papers_labels_constraints_and_test_set(name):
    found = []
    for config in (name, f"paper/{name.removeprefix('precise/')}"):
        problem, model = build(load_config(config, {"dtype": "float32"}), CPU)
        found.append(
            [problem.terms()[0].points, problem.constraints(model).points, problem.held_out("test")]
        )
    torch.testing.assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize("name", [*PROBLEMS[:3], *(f"paper/{name}" for name in PROBLEMS[:3])])
def test_the_chunked_gradient_equals_nested_autograd(name):
    config = load_config(name, {"dtype": "float64"})
    fast, plain = Learner(config, CPU), Learner(config, CPU)
    plain.objective.chunk_rows = 10**9
    loss = fast.backward().by_term()
    with without_jets():
        torch.testing.assert_close(loss, plain.backward().by_term(), rtol=1e-12, atol=0)
    grads = (flat(p.grad for p in learner.model.parameters()) for learner in (fast, plain))
    torch.testing.assert_close(*grads, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["darcy", "paper/darcy"])
def test_darcys_step_keeps_the_invariant(name):
    settings = {"problem.constraints": 6, "optimizer.normal_step": "scaled", "schedule.warmup": 0}
    learner = Learner(load_config(name, settings), CPU)
    params, optimizer = list(learner.model.parameters()), learner.config.optimizer
    before, (c, jacobian) = flat(params), linearize(learner.constraints, params)
    learner.backward()
    learner.update()
    d = flat(params) - before
    error = jacobian @ d + optimizer.lr * optimizer.rho * c
    assert (error.abs() < 1e-5 * jacobian.norm(dim=1) * d.norm()).all()


def test_chemistrys_four_rows_weigh_the_equations_and_the_balance():
    settings = {"dtype": "float64", "problem.residual_weight": 0.3, "problem.balance_weight": 0.7}
    problem, model = build(load_config("paper/chemistry", settings), CPU)
    term = problem.terms()[1]
    u, u_t = derivatives(model, term.points[:99], [4])
    ode, balance = u_t - u @ torch.tensor(chemistry.RATES.T), u_t @ torch.tensor(chemistry.MASSES)
    expected = 0.3 * ode.square().mean() + 0.7 * balance.square().mean()
    torch.testing.assert_close(term.loss(model, term.points[:99]).mean(), expected)
