import math

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.reference import Reference, flat
from tests.support import (
    OPTIMIZERS,
    assert_same_weights,
    assert_unchanged,
    fit_loss,
    jet_residual,
    mlp,
    points,
    snapshot,
    take_steps,
)


def variable(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64))


# Objective, constraints, start and least value; numbered as in Hock and Schittkowski (1981).
CLASSICAL = {
    "hs6": (lambda x: (1 - x[0]) ** 2, lambda x: [10 * (x[1] - x[0] ** 2)], [-1.2, 1], 0),
    "hs7": (
        lambda x: torch.log(1 + x[0] ** 2) - x[1],
        lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
        [2, 2],
        -math.sqrt(3),
    ),
    "hs39": (
        lambda x: -x[0],
        lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        [2, 2, 2, 2],
        -1,
    ),
    "hs40": (
        lambda x: -x.prod(),
        lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
        [0.8] * 4,
        -0.25,
    ),
    "circle, from afar": (lambda x: x.sum(), lambda x: [x @ x - 2], [3e3, -1e4], -2),
    "circle, from its centre": (lambda x: x.sum(), lambda x: [x @ x - 2], [1e-9, -2e-9], -2),
}


@pytest.mark.parametrize("name", ["sqp-heavy-ball", "sqp-adam", "sqp-soap"])
@pytest.mark.parametrize("problem", CLASSICAL)
def test_classical_problems_reach_their_optima(problem, name):
    objective, constraints, start, least = CLASSICAL[problem]
    x = variable(*start)
    optimizer = OPTIMIZERS[name]([x], lambda: torch.stack(constraints(x)), 0.03, normal_step="full")
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, max(2 - k / 200, 0)))
    for _ in range(403):
        optimizer.zero_grad()
        objective(x).backward()
        optimizer.step()
        scheduler.step()
    assert objective(x).item() == pytest.approx(least, abs=1e-5)
    assert optimizer.info.violation < 1e-12


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (torch.atan, 30.0),
        (lambda x: x.tanh() - 0.9, -5.0),
        (lambda x: x.exp() - 1, -20.0),
        (lambda x: x.log(), 50.0),
        (lambda x: x.sign() * x.abs() ** (1 / 3) - 0.1, 8.0),
    ],
    ids=["atan", "plateau", "overflow", "nan beyond", "cube root"],
)
def test_starts_from_which_newton_alone_diverges(function, start):
    x = variable(start)
    optimizer = psqp.SQP([x], lambda: function(x), normal_step="full")
    violations = []
    for _ in range(80):
        optimizer.step()
        violations.append(optimizer.info.violation)
    assert violations[-1] < 1e-12
    assert max(violations) == violations[0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_constraints_with_no_solution_settle_at_the_least_violation():
    x = variable(3.0)
    assert psqp.SQP([x], lambda: x**2 + 1).restore(1e-9) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", ["sqp", "sqp-heavy-ball", "sqp-adam"])
def test_where_the_linear_model_holds_the_whole_normal_step_is_taken(name):
    model, twin, x = mlp(), mlp(), points(9, seed=2)

    def constraints(net):
        return lambda: points(3, 12) @ net[0].bias - 40

    take_steps(
        model,
        OPTIMIZERS[name](model.parameters(), constraints(model), 0.01, rho=0.5, normal_step="full"),
        6,
    )
    reference = Reference(name, twin.parameters(), constraints(twin), 0.01, rho=0.5, full=True)
    for _ in range(6):
        reference.step(fit_loss(twin, x))
    assert_same_weights(model, twin, 1e-9)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_network_ends_feasible_to_rounding(name):
    model = mlp()
    constraints = psqp.PointConstraints(model, jet_residual, points(5))
    optimizer = OPTIMIZERS[name](model.parameters(), constraints, 3e-3, normal_step="full")
    for step in range(104):
        optimizer.param_groups[0]["lr"] = 3e-3 * max(1 - step / 100, 0)
        take_steps(model, optimizer, 1)
    assert constraints().abs().max() < 1e-13


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_nearly_singular_jacobian_is_safe(dtype):
    model, x = mlp(1, 20, 20, 1, dtype=dtype), torch.linspace(-1, 1, 51, dtype=dtype)[:, None]
    constraints = psqp.PointConstraints(model, lambda net, x: net(x) + (torch.pi * x).sin(), x)
    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full")
    for _ in range(150):
        optimizer.zero_grad()
        model(2 * x).square().mean().backward()
        optimizer.step()
    assert optimizer.info.condition > 1e5
    assert optimizer.restore(1e-6) < 1e-4
    assert flat(model.parameters()).abs().max() < 10


def test_noise_is_not_taken_for_failure():
    x, generator = variable(4.0, 0.0), torch.Generator().manual_seed(0)

    def noisy():
        return x[0] + torch.randn((), generator=generator)

    optimizer = psqp.SQP([x], noisy, rho=0.05, normal_step="full")
    shares = []
    for _ in range(300):
        before = x[0].item()
        optimizer.step()
        shares.append(abs(x[0].item() - before) / (0.05 * optimizer.info.violation))
    assert sum(shares) / len(shares) > 0.9
    assert abs(x[0]) < 0.5


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_restore_reaches_the_tolerance_and_keeps_the_momentum(name):
    model = mlp()
    constraints = psqp.PointConstraints(model, jet_residual, points(5))
    optimizer = OPTIMIZERS[name](model.parameters(), constraints, 1e-3)
    take_steps(model, optimizer, 3)
    _, state = snapshot(model, optimizer)
    assert optimizer.restore(1e-12) == constraints().abs().max() <= 1e-12
    assert_unchanged(model, optimizer, (model.state_dict(), state))
    assert optimizer.restore(0.0) < 1e-15


def test_an_error_during_a_trial_step_restores_the_weights():
    model, calls = mlp(), []

    def constraints():
        calls.append(1)
        if len(calls) == 2:
            raise OSError("the data is gone")
        return model(points(3)) - 1

    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full")
    before = snapshot(model, optimizer)
    with pytest.raises(OSError, match="gone"):
        take_steps(model, optimizer, 1)
    assert_unchanged(model, optimizer, before)
