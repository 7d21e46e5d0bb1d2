"""The parameter groups of `SQPGaussNewton`."""

import math
import warnings

import pytest
import torch

import psqp_dist as psqp
from tests.reference import flat, kkt, linearize
from tests.step.test_gauss_newton import first_move
from tests.support import jet_residual, mlp, points, value_residual, with_sizes

CONSTRAINTS = {
    "none": lambda net: None,
    "equalities": lambda net: psqp.PointConstraints(net, value_residual, points(3) / 2),
    "bounds": lambda net: psqp.Bounded(
        psqp.PointConstraints(net, lambda n, x: n(x), points(300)), 0.3
    ),
}


def grouped(net, constraints, **first):
    groups = [{"params": net[0].parameters(), **first}, {"params": net[1:].parameters()}]
    return psqp.SQPGaussNewton(groups, constraints)


@pytest.mark.parametrize("count", [20, 150])
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_group_with_no_rate_is_as_good_as_frozen(kind, count):
    net, twin = mlp(2, 8, 7, 1), mlp(2, 8, 7, 1)
    twin[0].requires_grad_(False)
    optimizers = [
        grouped(net, CONSTRAINTS[kind](net), lr=0.0),
        grouped(twin, CONSTRAINTS[kind](twin)),
    ]
    for model, optimizer in zip((net, twin), optimizers, strict=True):
        with with_sizes(KEPT_FACTOR_BYTES=-(10**9)):
            for _ in range(3):
                optimizer.step(psqp.Residuals(model, jet_residual, points(count) / 2))
        optimizer.restore(1e-10)
    assert torch.equal(flat(net[0].parameters()), flat(twin[0].parameters()))
    torch.testing.assert_close(flat(net.parameters()), flat(twin.parameters()), rtol=0, atol=1e-6)


@pytest.mark.parametrize("count", [20, 150])
@pytest.mark.parametrize("top", [1.0, 0.5])
def test_a_slower_group_is_damped_by_the_square_of_its_rate(count, top):
    net = mlp(2, 8, 7, 1)
    constraints, term = (
        CONSTRAINTS["equalities"](net),
        psqp.Residuals(net, jet_residual, points(count)),
    )
    optimizer = grouped(net, constraints, lr=0.1 * top)
    optimizer.param_groups[1]["lr"] = top
    assert optimizer.restore(1e-15) < 1e-14
    (c, j), (r, a) = (linearize(rows, list(net.parameters())) for rows in (constraints, term))
    _, damping, _, d = first_move(optimizer, term)
    dampings = torch.full_like(d, damping)
    dampings[:24] *= 100
    expected = top * kkt(a.T @ a / count + dampings.diag(), j, a.T @ r / count, c)[0]
    torch.testing.assert_close(d, expected, rtol=0, atol=1e-9 * d.norm())


def test_the_rate_acts_in_the_penalty_phase():
    moves = []
    for rate in (1.0, 0.25, 0.0):
        net = mlp(2, 8, 7, 1)
        optimizer = psqp.SQPGaussNewton(net.parameters(), CONSTRAINTS["equalities"](net))
        optimizer.param_groups[0]["lr"] = rate
        term, before = psqp.Residuals(net, jet_residual, points(30)), flat(net.parameters())
        if rate:
            moves.append(first_move(optimizer, term)[3])
        else:
            optimizer.step(term)
            assert torch.equal(flat(net.parameters()), before)
    torch.testing.assert_close(moves[1], moves[0] / 4)


@pytest.mark.parametrize("rate", [-0.1, 2.0, math.nan])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(ValueError, match="lr must be"):
        grouped(mlp(), None, lr=rate)


def test_settings_that_do_not_act_are_named_once():
    net = mlp(2, 4, 1)
    term = psqp.Residuals(net, value_residual, points(9))
    with pytest.warns(UserWarning, match="ignores a group's betas, weight_decay"):
        optimizer = grouped(net, None, weight_decay=0.1, betas=(0.9, 0.99))
    optimizer.param_groups[1]["rho"] = 0.5
    with pytest.warns(UserWarning, match="ignores a group's rho") as caught:
        [optimizer.step(term) for _ in range(2)]
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        optimizer = grouped(net, None, weight_decay=0.0, name="first")
        torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 10, cycle_momentum=False)
        optimizer.step(term)
