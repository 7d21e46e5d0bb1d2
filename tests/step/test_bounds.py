"""`Bounded`: single steps against scipy, whole runs against known optima, and bad input."""

import copy
import math
import pickle
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize

import psqp_dist as psqp
from tests.reference import flat, linearize
from tests.step.classical import PROGRAMS, solved
from tests.step.test_gauss_newton import Vector, by_scipy, first_move, hs, whole
from tests.support import (
    OPTIMIZERS,
    assert_same_weights,
    assert_unchanged,
    fit_loss,
    mlp,
    points,
    record,
    snapshot,
    take_steps,
    value_residual,
)


def output(net, x):
    return net(x)


def nearest(t, rows, low, high):
    """The d nearest to t with low ≤ rows·d ≤ high, by Lawson and Hanson's reduction to NNLS."""
    limits = np.concatenate([low - rows @ t, rows @ t - high])
    finite = np.isfinite(limits)
    system = np.vstack([np.vstack([rows, -rows])[finite].T, limits[finite]])
    if not finite.any():
        return t
    last = np.eye(len(system))[-1]
    left = system @ optimize.nnls(system, last)[0] - last
    return t - left[:-1] / left[-1]


def random_program(seed):
    """Linear rows that some point satisfies: one-sided, bands and equalities, often dependent."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 9), rng.integers(1, 14)
    rows = rng.normal(size=(m, n))
    for i in range(1, m * (seed % 2)):
        rows[i] = [rows[i], 3 * rows[i - 1], -rows[0], rows[0] + rows[i - 1]][rng.integers(4)]
    inside, slack = rows @ rng.normal(size=n), rng.choice([0, 0.5, 2, np.inf], (2, m))
    return rows, inside - slack[0], inside + slack[1], rng.normal(size=n)


@pytest.mark.parametrize("seed", range(60))
def test_a_step_is_scipys(seed):
    (rows, lower, upper, g), full = random_program(seed), seed % 3 == 0
    x = torch.zeros(len(g), dtype=torch.float64, requires_grad=True)
    scale = 10.0 ** np.random.default_rng(seed).integers(-4, 5, len(rows))
    bounded = psqp.Bounded(
        lambda: torch.tensor(scale) * (torch.tensor(rows) @ x), scale * lower, scale * upper
    )
    optimizer = psqp.SQP([x], bounded, 0.3, rho=0.8, normal_step="full" if full else "scaled")
    x.grad = torch.tensor(g)
    with warnings.catch_warnings(action="error"):
        optimizer.step()
    cone = np.where(lower >= 0, 0, -np.inf), np.where(upper <= 0, 0, np.inf)
    cone = [np.where(lower == upper, 0, side) for side in cone]
    u, y, share = (
        nearest(-g, rows, *cone),
        optimizer.info.multipliers.numpy() * scale,
        0.8 * (full or 0.3),
    )
    np.testing.assert_allclose(g + y @ rows, -u, atol=1e-9)
    assert optimizer.info.stationarity == pytest.approx(np.linalg.norm(u), abs=1e-9)
    assert ((y <= 0) | (cone[1] == 0)).all()
    assert ((y >= 0) | (cone[0] == 0)).all()
    assert optimizer.info.violation == pytest.approx(max(0, *scale * lower, *-scale * upper))
    # It is the nearest move that is within the bounds, and leaves held rows no further from theirs.
    d, held = x.detach().numpy(), (y != 0) & (lower < upper)
    change, low, high = rows @ d, share * lower, share * upper
    assert (np.maximum(low - change, change - high) < 1e-9).all()
    low = np.where(held & (y > 0), change - 1e-12, low)
    high = np.where(held & (y < 0), change + 1e-12, high)
    np.testing.assert_allclose(d, nearest(0.3 * u, rows, low - 1e-12, high + 1e-12), atol=1e-7)


def test_a_row_that_holds_the_gradient_back_ends_on_its_bound():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = psqp.SQP([x], psqp.Bounded(lambda: x, upper=[1.2, 1.3, 9]), 1.0, normal_step="full")
    for _ in range(2):
        x.grad = -torch.ones_like(x)
        optimizer.step()
    assert x.tolist() == pytest.approx([1.2, 1.3, 2], abs=1e-12)
    assert optimizer.info.multipliers.tolist() == pytest.approx([1, 1, 0])


@pytest.mark.parametrize("number", PROGRAMS)
def test_classical_programs_with_one_setting(number):
    error, violation = solved(PROGRAMS[number])
    assert (error < 1e-4, violation <= 1e-12) == (True, True)


@pytest.mark.parametrize("step", ["scaled", "full"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_far_bounds_change_nothing_and_equal_bounds_are_equalities(name, step):
    models, x = [mlp() for _ in range(4)], points(3)
    far = lambda net: psqp.Bounded(psqp.PointConstraints(net, output, points(300)), -1e4, 1e4)
    shifted = lambda: value_residual(models[3], x) + 2
    every = [
        [],
        far(models[1]),
        psqp.PointConstraints(models[2], value_residual, x),
        [far(models[3]), psqp.Bounded(shifted, 2, 2)],
    ]
    for model, constraints in zip(models, every, strict=True):
        take_steps(
            model, OPTIMIZERS[name](model.parameters(), constraints, 1e-3, normal_step=step), 4
        )
    assert_same_weights(*models[:2], 0)
    assert_same_weights(*models[2:], 1e-8)


def capped(model, count=400):
    """The loss pulls the model above a cap, at so many points."""
    cap = psqp.Bounded(psqp.PointConstraints(model, output, points(count, seed=7)), upper=0.1)
    norm = psqp.Bounded(lambda: model[0].weight.square().sum(), 1, 3)
    return {"edge": psqp.PointConstraints(model, output, points(2)), "cap": cap, "norm": norm}


def violation_of(model, count=400):
    with torch.no_grad():
        norm = float(model[0].weight.square().sum())
        above = float(model(points(count, seed=7)).max()) - 0.1
        return max(float(model(points(2)).abs().max()), above, 1 - norm, norm - 3)


@pytest.mark.parametrize("step", ["scaled", "full"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_restores_and_resumes_among_bounds(name, step):
    def build():
        model = mlp()
        return model, OPTIMIZERS[name](
            model.parameters(), capped(model), 1e-2, normal_step=step, rho=0.9
        )

    (model, optimizer), (twin, resumed) = build(), build()
    take_steps(model, optimizer, 5)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    take_steps(model, optimizer, 2)
    before = violation_of(model)
    take_steps(model, optimizer, 1)
    take_steps(twin, resumed, 3)
    assert_same_weights(model, twin, 0)
    assert optimizer.info.violation == pytest.approx(before)
    assert len(optimizer.info.multipliers) == 403
    assert optimizer.restore(1e-12) == pytest.approx(max(violation_of(model), 0), abs=1e-15)
    assert violation_of(model) <= 1e-12


def test_a_mild_violation_is_not_crowded_out_by_a_large_one():
    model, t = Vector(0.0, 0.0), torch.linspace(0, 1, 50_000, dtype=torch.float64)
    x, calls = model.x, []

    def residual(net, t):
        calls.append(len(t))
        bump = lambda centre, width: (-((t - centre) / width).square()).exp()
        return (5 + net.x[0]) * bump(0.2, 0.1) + (1.0001 + net.x[1]) * bump(0.9, 0.01)

    bounded = psqp.Bounded(psqp.PointConstraints(model, residual, t), upper=1)
    optimizer = psqp.SQP([x], bounded, normal_step="full")
    optimizer.step()
    assert bounded.constraints().max() < 1 + 1e-12
    assert "working set has 64 rows of 50,000" in optimizer.info.route
    calls.clear()
    optimizer.step()
    assert 50_000 < sum(calls) < 51_000
    assert max(calls) <= 4096


@pytest.mark.parametrize("kind", ["callable", "targets", "mean", "columns"])
def test_many_rows_in_other_forms(kind, caplog):
    model, x = mlp(2, 12, 11, 3), points(600)
    inner = {
        "callable": lambda: model(x),
        "targets": psqp.PointConstraints(model, lambda net, p: net(p) - 0.1 * x[:, :1], x),
        "mean": psqp.PointConstraints(model, lambda net, p: net(p) - p.mean(), x),
        "columns": psqp.PointConstraints(model, lambda net, p: net(p["x"]), {"x": x.numpy()}),
    }[kind]
    upper = torch.linspace(-0.2, 0.1, 1800, dtype=torch.float64)
    optimizer = psqp.SQPAdam(model.parameters(), psqp.Bounded(inner, upper=upper))
    assert optimizer.restore(1e-12) <= 1e-12
    assert (inner().flatten() - upper).max().item() < 1e-12
    assert caplog.text.count("not pointwise") == (kind in ("targets", "mean"))


def test_the_multipliers_of_many_rows_balance_the_gradient():
    model = mlp()
    constraints = capped(model)
    optimizer = psqp.SQP(model.parameters(), constraints, 0.05, normal_step="full")
    take_steps(model, optimizer, 30)
    twin = copy.deepcopy(model)
    take_steps(model, optimizer, 1)
    y, parts = optimizer.info.multipliers, capped(twin)
    c = torch.cat([parts["edge"](), parts["cap"].constraints(), parts["norm"].constraints()[None]])
    _, g = linearize(lambda: fit_loss(twin, points(9, seed=2)) + y @ c, list(twin.parameters()))
    assert optimizer.info.stationarity == pytest.approx(g.norm().item())
    assert y[2:-1].min() == 0 < y[2:-1].max()


@pytest.mark.parametrize(("pull", "end"), [(3.0, 0.5), (-3.0, -0.5), (0.2, 0.2)])
def test_a_bound_from_mini_batches_settles_at_its_edge_or_is_left_alone(pull, end):
    torch.manual_seed(0)
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    band = psqp.Bounded(lambda: x + 0.2 * torch.randn(1), -0.5, 0.5)
    optimizer = psqp.SQPAdam([x], band, 0.01, rho=0.02, normal_step="full")
    schedule, ends = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800), []
    for _ in range(800):
        x.grad = x.detach() - pull + torch.randn(1)
        optimizer.step()
        schedule.step()
        ends.append(x.item())
    assert np.mean(ends[-200:]) == pytest.approx(end, abs=0.06 if pull == 0.2 else 0.03)


@pytest.mark.parametrize("make", [psqp.SQPAdam, psqp.SQPGaussNewton])
def test_contradictory_bounds_get_the_least_violation_and_one_warning(make):
    model = Vector(9.0, 0.0)
    constraints = {
        "floor": psqp.Bounded(lambda: model.x[0], lower=2),
        "fine": psqp.Bounded(lambda: model.x[1], upper=-1),
        "ceiling": psqp.Bounded(lambda: 5 * model.x[0], upper=5),
    }
    second = make is psqp.SQPGaussNewton
    optimizer = make(model.parameters(), constraints, **({} if second else {"normal_step": "full"}))
    with pytest.warns(RuntimeWarning, match="of floor and .* of ceiling contradict") as caught:
        [optimizer.step(whole(model, lambda x: x) if second else None) for _ in range(40)]
    assert (len(caught), "fine" in str(caught[0].message)) == (1, False)
    assert model.x.tolist() == pytest.approx([1.5, -1], abs=1e-4)


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        (1, 0, "lower is above upper"),
        ([0, 0, 2], 1, "first in row 2"),
        (math.nan, 1, "lower holds NaN"),
        (0, torch.tensor([1, math.nan, 1]), "upper holds NaN"),
        (math.inf, None, "no value"),
        (torch.zeros(4), None, "lower has 4 entries, but c has 3"),
        (torch.zeros(3), np.ones(2), "upper has 2 entries"),
        (None, [], "upper has 0 entries"),
        (None, None, "needs lower"),
        ("0", None, "real number"),
    ],
)
def test_bad_bounds_are_refused_at_once(lower, upper, words):
    with pytest.raises((TypeError, ValueError), match=words):
        psqp.Bounded(psqp.PointConstraints(mlp(), output, points(3)), lower, upper)


def test_a_bound_holds_one_condition():
    for inner in ([lambda: 0], psqp.Bounded(lambda: 0, 0)):
        with pytest.raises(TypeError, match="its own Bounded"):
            psqp.Bounded(inner, 0)


@pytest.mark.parametrize("fault", ["nan", "length", "crossed"])
def test_a_fault_in_a_later_step_is_named_and_costs_nothing(fault):
    model = mlp()
    constraints = capped(model)
    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full")
    take_steps(model, optimizer, 2)
    before, memory = snapshot(model, optimizer), record(optimizer)
    if fault == "nan":
        constraints["cap"].constraints.points[333] = math.nan
    constraints["norm"].lower = {"nan": 1, "length": [1, 1], "crossed": 4}[fault]
    words = r"rows \[333\] of cap" if fault == "nan" else "norm: lower"
    with pytest.raises((FloatingPointError, ValueError), match=words):
        take_steps(model, optimizer, 1)
    assert_unchanged(model, optimizer, before)
    assert record(optimizer) == memory


def test_float32_and_pickles():
    model = mlp(dtype=torch.float32)
    bounded = psqp.Bounded(psqp.PointConstraints(model, output, points(2000)), upper=0.1)
    optimizer = psqp.SQPSoap(model.parameters(), bounded, normal_step="full")
    take_steps(model, optimizer, 30)
    twin, copied = pickle.loads(pickle.dumps((model, optimizer)))
    take_steps(model, optimizer, 2)
    take_steps(twin, copied, 2)
    assert_same_weights(model, twin, 0)
    assert optimizer.restore(2e-7) <= 2e-7


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("seed", range(12))
def test_a_gauss_newton_step_is_scipys(seed, count):
    rows, lower, upper, g = random_program(seed)
    rng, model = np.random.default_rng(seed), Vector(*g)
    a, b = rng.normal(size=(count, len(g))), 3 * rng.normal(size=count)
    bounded = psqp.Bounded(lambda: torch.tensor(rows) @ model.x, lower, upper)
    optimizer = psqp.SQPGaussNewton(model.parameters(), bounded)
    optimizer.restore(1e-15)
    x = flat(model.parameters()).numpy()
    _, damping, mu, d = first_move(
        optimizer, whole(model, lambda x: torch.tensor(a) @ x - torch.tensor(b))
    )
    inverse = np.linalg.inv(np.linalg.cholesky(a.T @ a + damping * np.eye(len(g)))).T
    room = lower - rows @ x - 1e-12, upper - rows @ x + 1e-12
    expected = inverse @ nearest((b - a @ x) @ a @ inverse, rows @ inverse, *room)
    assert mu == math.inf
    np.testing.assert_allclose(d, expected, atol=1e-7)


SQUARES = {
    "rosenbrock in a disk": hs(
        lambda a, b: [10 * (b - a * a), 1 - a], lambda a, b: [a * a + b * b - 1], [2, 2]
    ),
    "11": hs(lambda a, b: [a - 5, b], lambda a, b: [a * a - b], [4.9, 0.1]),
    "18": hs(
        lambda a, b: [a / 10, b], lambda a, b: [25 - a * b, 25 - a * a - b * b, 2 - a, -b], [2, 2]
    ),
    "22": hs(lambda a, b: [a - 2, b - 1], lambda a, b: [a + b - 2, a * a - b], [2, 2]),
    "65": hs(
        lambda a, b, c: [a - b, (a + b - 10) / 3, c - 5],
        lambda a, b, c: [a * a + b * b + c * c - 48, a - 4.5, -a - 4.5, b - 4.5],
        [-5, 5, 0],
    ),
}


@pytest.mark.parametrize("name", SQUARES)
def test_gauss_newton_finds_scipys_optimum_among_bounds(name):
    residuals, below, start = SQUARES[name]
    model, held = Vector(*start), []
    optimizer = psqp.SQPGaussNewton(
        model.parameters(), psqp.Bounded(lambda: below(model.x), upper=0)
    )
    while len(held) < 80 and not (held and held[-1] and optimizer.info.stalled):
        optimizer.step(whole(model, residuals))
        held.append(bool(below(model.x).max() < 1e-12))
    expected = by_scipy(lambda x: residuals(x).square().sum(), start, below=below)
    torch.testing.assert_close(model.x.detach(), expected, rtol=0, atol=1e-5)
    assert (sorted(held), held[-1]) == (held, True)
    assert optimizer.info.stationarity < 1e-4


@pytest.mark.parametrize("count", [60, 250])
def test_gauss_newton_fits_under_a_cap_at_many_points(count):
    model, x, held = mlp(), points(count, seed=3), []
    optimizer = psqp.SQPGaussNewton(model.parameters(), capped(model, 2000))
    target = lambda x: x[:, :1].sin()
    for _ in range(25):
        f = optimizer.step(psqp.Residuals(model, lambda net, x: net(x) - target(x), x))
        held.append(violation_of(model, 2000) < 1e-12)
    assert (sorted(held), held[-1]) == (held, True)
    assert f < 1.1 * (target(x) - 0.1).relu().square().mean()


def test_gauss_newtons_working_set_does_not_pile_up_on_the_way_to_a_far_floor():
    model, x, rows = mlp(), points(3000, seed=7), []
    floor = lambda net, x: net(x) - 1 - (3 * x[:, :1]).sin()
    above = psqp.Bounded(psqp.PointConstraints(model, floor, x), lower=0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), above)
    while floor(model, x).min() < -1e-12 and len(rows) < 60:
        optimizer.step(psqp.Residuals(model, output, x[:300]))
        rows.append(int(re.search(r"working set has (\d+) rows", optimizer.info.route)[1]))
    assert 4 < len(rows) < 60
    assert max(rows) <= 2 * rows[0]
