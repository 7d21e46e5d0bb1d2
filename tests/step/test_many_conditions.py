"""`SQPGaussNewton` with a whole boundary as constraints: a few rows held, and the rest soft."""

import copy
import math
import pickle
import warnings

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.reference import assign, flat, kkt, linearize
from tests.step.squares import (
    advance,
    error,
    greatest_error,
    network,
    poisson,
    square_edge,
    uniform,
)
from tests.step.test_gauss_newton import Vector, first_move, whole
from tests.support import assert_same_weights, mlp, record, with_sizes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def pinned(edge, width=10, **options):
    net = network(width, **options)
    constraints = psqp.PointConstraints(net, error, edge)
    return net, constraints, psqp.SQPGaussNewton(net.parameters(), constraints)


def assert_solves_kkt(count, own=slice(None), device="cpu", steps=22):
    """The first trial of a step, after so many on one batch. `own` are this rank's points."""
    net, twin, x = network().to(device), network(), uniform(count, 0)
    edge = square_edge(70)
    optimizer = psqp.SQPGaussNewton(net.parameters(), psqp.PointConstraints(net, error, edge))
    term = psqp.Residuals(net, poisson, x[own])
    for _ in range(steps):
        optimizer.step(term)
    state = record(optimizer)
    held = state.bounds.get("held", [])
    weight, damping = (state.scalars[key] for key in ("soft_weight", "damping"))

    params = list(twin.parameters())
    assign(params, flat(net.parameters()).cpu())
    r, a = (part / count**0.5 for part in linearize(lambda: poisson(twin, x), params))
    c, j = linearize(lambda: error(twin, edge), params)
    penalties = weight * a.square().sum() / len(c) / j.square().sum(1)
    g = a.T @ r + j.T @ (penalties * c)
    # The same system with its rows as unknowns, since its normal equations would lose the digits.
    stacked = torch.cat([a, penalties.sqrt()[:, None] * j, damping**0.5 * torch.eye(len(g))])
    values = torch.cat([r, penalties.sqrt() * c, 0 * g])
    free = torch.linalg.svd(j[held]).Vh[len(held) :].T if held else torch.eye(len(g)).double()
    expected = -free @ torch.linalg.lstsq(stacked @ free, values[:, None]).solution[:, 0]

    f, _, _, d = first_move(optimizer, term)
    info = optimizer.info
    torch.testing.assert_close(d.cpu(), expected, rtol=0, atol=1e-4 * d.norm())
    assert float(f) == pytest.approx(float(r @ r), rel=1e-8)
    assert info.violation == pytest.approx(float(c.abs().max()), rel=1e-8)
    assert info.exact == len(held) == (c.abs() < 1e-12).sum()
    stationarity = float((2 * g @ free).norm())
    assert info.stationarity == pytest.approx(stationarity, rel=1e-5)
    balance = 2 * a.T @ r + info.multipliers.cpu() @ j
    assert float(balance.norm()) == pytest.approx(stationarity, rel=1e-5)
    return len(held)


@pytest.mark.parametrize("count", [60, 200], ids=["wide", "tall"])
@pytest.mark.parametrize("eliminates", [True, False])
def test_a_step_solves_the_dense_problem(count, eliminates):
    with with_sizes(ELIMINATED_WEIGHTS=4096 * eliminates, DENSE_JACOBIAN=0, BLAS_MULTIPLICATIONS=0):
        assert assert_solves_kkt(count) > 5
        assert assert_solves_kkt(count, steps=2) == 0


def test_it_beats_a_penalty_inside_and_between_the_points():
    edge, fresh = square_edge(200), square_edge(999, 0.3)
    net, constraints, optimizer = pinned(edge)
    advance(net, optimizer, 80)
    held = record(optimizer).bounds["held"]
    assert optimizer.info.exact >= len(held) > 10
    assert constraints()[held].abs().max() < 1e-13
    for weight in (10, 1000):
        other = network()
        penalized = psqp.SQPGaussNewton(other.parameters(), None)
        penalty = psqp.Residuals(other, error, edge, weight)
        for step in range(80):
            penalized.step([psqp.Residuals(other, poisson, uniform(200, step)), penalty])
        assert greatest_error(net) < greatest_error(other)
        assert greatest_error(net, fresh) < greatest_error(other, fresh) / 2


@pytest.mark.parametrize(("points", "copies", "least"), [(1500, 1, 10), (100, 3, 30), (24, 6, 144)])
def test_more_rows_than_weights_and_copies(points, copies, least):
    net, _, optimizer = pinned(square_edge(points).repeat(copies, 1))
    advance(net, optimizer, 50)
    assert greatest_error(net) < 2e-5
    assert optimizer.info.exact >= least


def test_many_rows_that_are_far_from_dependent_all_hold():
    net, x = mlp(30, 20, 1), torch.randn(100, 30, dtype=torch.float64)
    constraints = psqp.PointConstraints(net, lambda net, x: net(x) - x[:, :1].sin(), x)
    optimizer = psqp.SQPGaussNewton(net.parameters(), constraints)
    for _ in range(30):
        optimizer.step(psqp.Residuals(net, lambda net, x: net(x), x[:40].flip(1)))
    assert optimizer.info.exact == 100
    assert optimizer.info.violation < 1e-13


def test_dependent_linear_rows_reach_the_constrained_optimum():
    torch.manual_seed(0)
    basis = torch.randn(12, 30, dtype=torch.float64)
    rows, target = torch.randn(600, 12, dtype=torch.float64) @ basis, uniform(30, 1, 1)[:, 0]
    model = Vector(*[0.5] * 30)
    optimizer = psqp.SQPGaussNewton(model.parameters(), lambda: rows @ (model.x - 1))
    for _ in range(40):
        optimizer.step(whole(model, lambda x: x - target))
    expected = target + kkt(torch.ones(30).double(), basis, 0 * target, basis @ (target - 1))[0]
    torch.testing.assert_close(model.x.detach(), expected, rtol=0, atol=1e-7)
    assert optimizer.info.exact == 600


def test_a_few_dozen_rows_that_prove_too_dense_become_soft():
    net, _, optimizer = pinned(square_edge(56))
    advance(net, optimizer, 85)
    assert 5 < optimizer.info.exact < 56
    assert greatest_error(net) < 3e-6


def test_rows_that_contradict_are_named_at_once_and_get_least_squares():
    net, edge = network(), square_edge(200)
    odd = psqp.PointConstraints(net, lambda net, x: 1e6 * (error(net, x) - 0.2), edge[7:8])
    constraints = {"edge": psqp.PointConstraints(net, error, edge), "odd": odd}
    optimizer = psqp.SQPGaussNewton(net.parameters(), constraints)
    with pytest.warns(RuntimeWarning, match=r"rows \[7\] of edge and rows \[0\] of odd contradict"):
        advance(net, optimizer, 1)
    advance(net, optimizer, 60)
    assert 0 < error(net, edge[7:8]).item() < 0.11
    assert greatest_error(net, edge[50:]) < 0.01


def test_a_small_contradiction_is_named_later_and_gets_least_squares():
    net, edge = network(), square_edge(100)
    both = {
        "edge": psqp.PointConstraints(net, error, edge),
        "raised": psqp.PointConstraints(net, lambda net, x: error(net, x) - 1e-3, edge),
    }
    optimizer = psqp.SQPGaussNewton(net.parameters(), both)
    advance(net, optimizer, 1)
    with pytest.warns(RuntimeWarning, match="of edge and .* of raised contradict") as caught:
        advance(net, optimizer, 40)
    assert (error(net, edge) - 5e-4).abs().max() < 5e-5
    assert len(caught) == 1


def test_rows_that_the_model_meets_by_its_form_are_no_fault():
    net = network()
    by_form = lambda net, x: x[:, :1] * error(net, x) + 1e-16
    constraints = psqp.PointConstraints(net, by_form, square_edge(200))
    optimizer = psqp.SQPGaussNewton(net.parameters(), constraints)
    advance(net, optimizer, 25)
    assert optimizer.info.violation < 1e-3


def test_inconsistent_linear_rows_get_least_squares_and_one_warning():
    torch.manual_seed(0)
    rows, values = nn.functional.normalize(torch.randn(200, 6).double()), torch.randn(200).double()
    model = Vector(*[1.0] * 6)
    optimizer = psqp.SQPGaussNewton(model.parameters(), {"fit": lambda: rows @ model.x - values})
    with pytest.warns(RuntimeWarning, match="of fit: they contradict") as caught:
        [optimizer.step(whole(model, lambda x: x - 2)) for _ in range(60)]
    expected = torch.linalg.lstsq(rows, values[:, None]).solution[:, 0]
    torch.testing.assert_close(model.x.detach(), expected, rtol=0, atol=1e-4)
    assert len(caught) == 1


def test_only_a_network_that_is_plainly_too_small_is_blamed():
    net, _, optimizer = pinned(square_edge(400), width=4)
    advance(net, optimizer, 90)
    assert 1e-6 < optimizer.info.violation < 1e-3
    net, _, optimizer = pinned(square_edge(400), width=2)
    with pytest.warns(RuntimeWarning, match="too small") as caught:
        advance(net, optimizer, 120)
    assert len(caught) == 1


def test_bounds_and_other_forms_beside_many_rows():
    net = network()
    cap = psqp.PointConstraints(net, lambda net, x: net(x), uniform(500, 3))
    raised = psqp.PointConstraints(net, lambda net, x: error(net, x) + 2, square_edge(99))
    constraints = [
        psqp.Bounded(cap, -0.5, 1.2),
        psqp.Bounded(raised, 2, 2),
        lambda: error(net, uniform(9, 1)).mean(),
    ]
    optimizer = psqp.SQPGaussNewton(net.parameters(), constraints)
    advance(net, optimizer, 45)
    assert greatest_error(net) < 2e-5
    assert 510 < optimizer.info.exact < len(optimizer.info.multipliers) == 600


def test_the_points_may_change_in_place_and_in_number():
    net, constraints, optimizer = pinned(square_edge(200))
    for step in range(45):
        constraints.points = square_edge(200, step / 45)
        advance(net, optimizer, 1, first=step)
    assert greatest_error(net) < 5e-5
    for count, least in [(150, 8), (12, 12), (300, 8)]:
        constraints.points = square_edge(count)
        advance(net, optimizer, 8)
        assert optimizer.info.exact >= least
        assert greatest_error(net) < (5e-5 if count > 100 else 1e-3)


def test_nan_in_a_soft_row_is_named_and_costs_nothing():
    net, constraints, optimizer = pinned(square_edge(200))
    advance(net, optimizer, 2)
    weights, state = copy.deepcopy(net), optimizer.state_dict()
    constraints.points[133] = math.nan
    with pytest.raises(FloatingPointError, match=r"rows \[133\]"):
        advance(net, optimizer, 1)
    assert_same_weights(net, weights, 0)
    assert optimizer.state_dict() == state


@pytest.mark.parametrize("stop", [3, 25])
def test_its_state_resumes(stop):
    net, _, optimizer = pinned(square_edge(100))
    advance(net, optimizer, stop)
    twin, _, resumed = pinned(square_edge(100))
    twin.load_state_dict(net.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    runs = [(net, optimizer), (twin, resumed), pickle.loads(pickle.dumps((net, optimizer)))]
    assert runs[2][1].info.exact == optimizer.info.exact
    for model, own in runs:
        advance(model, own, 6, first=stop)
        assert_same_weights(model, net, 0)


@pytest.fixture(scope="module")
def solved():
    net, edge = network(16), square_edge(200)
    optimizer = psqp.SQPGaussNewton(net.parameters(), None)
    for step in range(25):
        inside = psqp.Residuals(net, poisson, uniform(300, step))
        optimizer.step([inside, psqp.Residuals(net, error, edge, 100)])
    return net


@pytest.mark.parametrize("count", [16, 32, 64, 200])
def test_a_solution_survives_making_its_boundary_hard(count, solved):
    net = copy.deepcopy(solved)
    constraints = psqp.PointConstraints(net, error, square_edge(count))
    optimizer = psqp.SQPGaussNewton(net.parameters(), constraints)
    for step in range(10):
        advance(net, optimizer, 1, 300, step)
        assert greatest_error(net) < 10 * greatest_error(solved)


@pytest.mark.parametrize("make", [psqp.SQP, psqp.SQPGaussNewton])
def test_exact_counts_the_rows_that_hold_in_any_units(make):
    model = Vector(1.0, 2.0, 3.0, 4.0)
    scales = torch.tensor([1e9, 1e-20, 1.0], dtype=torch.float64)
    constraints = [
        lambda: scales * (model.x[:3] - torch.tensor([1 + 4e-16, 2.5, 3], dtype=torch.float64)),
        psqp.Bounded(lambda: model.x[3] - torch.arange(1000), lower=-600.0),
    ]
    optimizer = make(model.parameters(), constraints)
    with warnings.catch_warnings(action="ignore"):
        optimizer.step(whole(model, lambda x: x) if make is psqp.SQPGaussNewton else None)
    assert optimizer.info.exact == 2 + 605
