"""`SQPGaussNewton`: its linear algebra against a dense KKT solve, and whole runs against scipy."""

import copy
import math
import pickle
import re
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

import psqp_dist as psqp
from tests.jacobian.cases import CASES
from tests.reference import assign, flat, kkt, linearize
from tests.support import (
    assert_same_weights,
    jet_residual,
    mlp,
    points,
    tutorial_residual,
    value_residual,
    with_sizes,
)


class Vector(nn.Module):
    def __init__(self, *values):
        super().__init__()
        self.x = nn.Parameter(torch.tensor(values, dtype=torch.float64))


def whole(model, function):
    """The sum of the squares of `function(x)`."""
    count = len(function(model.x))
    return psqp.Residuals(model, lambda net, _: function(net.x)[None], torch.zeros(1), count)


def two_terms(model, count, own=slice(None)):
    return [
        psqp.Residuals(model, jet_residual, points(count, seed=3)[own], 0.7),
        psqp.Residuals(model, lambda net, x: net(x) - x, points(5, seed=4)[own], 3.0),
    ]


def first_move(optimizer, terms):
    """f, the damping, the penalty and d of a new optimizer's first trial, before its corrections.

    A term with no effect on f notes the weights at which it is evaluated.
    """
    params = [
        p.data for group in optimizer.param_groups for p in group["params"] if p.requires_grad
    ]
    start, seen = flat(params), []

    frozen = nn.ParameterList([nn.Parameter(start.new_zeros(()), requires_grad=False)])

    def note(net, x):
        seen.append(flat(params))
        return net[0] * x

    spy = psqp.Residuals(frozen, note, torch.zeros(1))
    f = optimizer.step([*(terms if isinstance(terms, list) else [terms]), spy])
    d = next(x - start for x in seen if not torch.equal(x, start))
    feasible = optimizer.info.violation < 1e-12
    return f, f.item() / 100, math.inf if feasible else f.item() / 1000, d


def sizes_of(model, jacobians):
    """The unit of each weight: 1 in layers, and for others 3 times the layers' typical effect."""
    groups, in_layers, start = [], [], 0
    for name, param in model.named_parameters():
        span = list(range(start, start + param.requires_grad * len(flat([param]))))
        start += len(span)
        owner = model.get_submodule(name.rpartition(".")[0])
        is_layer = type(owner).__module__.startswith("torch.nn") or hasattr(owner, "bias")
        is_named = name.rpartition(".")[2].startswith(("weight", "bias", "original"))
        if (is_layer and is_named) or (param.ndim > 1 and param.numel() > 16):
            in_layers += span
        else:
            groups += [span] if len(span) > 16 else [[column] for column in span]
    sizes = torch.ones(start, dtype=torch.float64)
    for group in groups:
        ratios = [a[:, in_layers].square().mean() / a[:, group].square().mean() for a in jacobians]
        sizes[group] = 3 * min(ratios).sqrt() if min(ratios) < math.inf else 1
    return sizes


def assert_solves_kkt(model, constraints, terms, hard=True, twin=None):
    """`twin` is the same on the CPU, with all the ranks' points."""
    optimizer = psqp.SQPGaussNewton(model.parameters(), constraints)
    if hard:
        assert optimizer.restore(1e-14) < 1e-13
    plain, plain_constraints, plain_terms = twin or (model, constraints, terms)
    assign(plain.parameters(), flat(model.parameters()).cpu())
    params = [param for param in plain.parameters() if param.requires_grad]
    c, j = linearize(plain_constraints or (lambda: torch.zeros(0)), params)
    blocks = [(term.weight, *linearize(term, params)) for term in plain_terms]
    r, a = (torch.cat([math.sqrt(b[0] / len(b[1])) * b[k] for b in blocks]) for k in (1, 2))
    sizes = sizes_of(plain, [block[2] for block in blocks])
    f, damping, mu, d = first_move(optimizer, terms)
    hessian, g = a.T @ a + damping * torch.diag(sizes**-2), a.T @ r
    assert (mu == math.inf) == hard
    if not hard:
        weighted = mu * j.T / j.square().sum(1)
        hessian, g, j, c = hessian + weighted @ j, g + weighted @ c, j[:0], c[:0]
    torch.testing.assert_close(d.cpu(), kkt(hessian, j, g, c)[0], rtol=0, atol=1e-9 * d.norm())
    assert float(f) == pytest.approx(float(r @ r), rel=1e-12)
    if hard:
        y = -torch.linalg.lstsq(j.T, 2 * g[:, None]).solution[:, 0]
        torch.testing.assert_close(optimizer.info.multipliers.cpu(), y)
        assert optimizer.info.stationarity == pytest.approx(float((sizes * (2 * g + y @ j)).norm()))
    return optimizer


@pytest.mark.parametrize("hard", [True, False])
@pytest.mark.parametrize("count", [30, 150, 250])
@pytest.mark.parametrize("small", [0, 2**18])
def test_a_step_solves_the_kkt_system(count, hard, small):
    model = mlp()
    constraints = psqp.PointConstraints(model, value_residual, points(6) / 2)
    with (
        with_sizes(DENSE_JACOBIAN=small),
        with_sizes(CHUNK_ROWS=64),
        with_sizes(DENSE_ROWS=40),
    ):
        info = assert_solves_kkt(model, constraints, two_terms(model, count), hard).info
    assert info.route.count("layer factors") == 3


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_model_and_residual(name):
    case = CASES[name]
    model = case.model()
    terms = [psqp.Residuals(model, case.residual, points(case.count)), two_terms(model, 1)[1]]
    with with_sizes(DENSE_JACOBIAN=0):
        assert_solves_kkt(model, [], terms[: 1 + (model(points(2)).shape == (2, 1))])


@pytest.mark.parametrize("kind", ["mean of values", "mean of points", "targets", "first targets"])
def test_a_residual_that_needs_all_its_points_is_not_divided(kind):
    model, x, y = mlp(2, 5, 1), points(90), points(90, 1, seed=5)
    residual = {
        "mean of values": lambda net, x: net(x) - 0.5 * net(x).mean() - 1,
        "mean of points": lambda net, x: net(x) - x[:, :1].mean(),
        "targets": lambda net, x: net(x) - y,
        "first targets": lambda net, x: net(x) - y[: len(x)],
    }[kind]
    with with_sizes(CHUNK_ROWS=32):
        assert_solves_kkt(model, [], [psqp.Residuals(model, residual, x)])


def trained(count, steps=6, residual=jet_residual, dtype=torch.float64):
    model = mlp(2, 8, 7, 1, dtype=dtype)
    optimizer = psqp.SQPGaussNewton(
        model.parameters(), psqp.PointConstraints(model, value_residual, points(3) / 2)
    )
    return model, optimizer, advance(model, optimizer, count, range(steps), residual)


def advance(model, optimizer, count, seeds, residual=jet_residual):
    batches = (psqp.Residuals(model, residual, points(count, seed=s) / 2) for s in seeds)
    return [float(optimizer.step(batch)) for batch in batches]


def test_rows_that_are_not_kept_give_the_same_steps():
    kept = trained(200)[0]
    calls = []

    def residual(net, x):
        calls[-1] += 1
        return jet_residual(net, x)

    for room in (2**26, -20_000):
        calls.append(0)
        with with_sizes(CHUNK_ROWS=50, KEPT_FACTOR_BYTES=room):
            assert_same_weights(trained(200, residual=residual)[0], kept, 1e-7)
    assert calls[1] > calls[0]  # for the backward passes


def test_both_gram_matrices_give_the_same_corrected_steps():
    def twice(net, x):
        return jet_residual(net, x)[:, None].expand(-1, 2)

    wide = trained(60)[0]  # of 95 weights
    assert_same_weights(trained(60, residual=twice)[0], wide, 1e-7)
    assert_same_weights(trained(60, residual=tutorial_residual)[0], wide, 1e-7)


def hs(residuals, constraints, start):
    stack = lambda function: lambda x: torch.stack(function(*x))
    return stack(residuals), constraints and stack(constraints), start


T = torch.linspace(0, 2, 12).double()
CLASSICAL = {  # the numbers are those of Hock and Schittkowski's collection
    "rosenbrock": hs(lambda a, b: [10 * (b - a * a), 1 - a], None, [-1.2, 1]),
    "6": hs(lambda a, b: [1 - a], lambda a, b: [10 * (b - a * a)], [-1.2, 1]),
    "27": hs(
        lambda a, b, c: [0.1 * (a - 1), b - a * a], lambda a, b, c: [a + c * c + 1], [2, 2, 2]
    ),
    "42": hs(
        lambda a, b, c, d: [a - 1, b - 2, c - 3, d - 4],
        lambda a, b, c, d: [a - 2, c * c + d * d - 2],
        [1, 1, 1, 1],
    ),
    "52": hs(
        lambda a, b, c, d, e: [4 * a - b, b + c - 2, d - 1, e - 1],
        lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
        [2, 2, 2, 2, 2],
    ),
    "77": hs(
        lambda a, b, c, d, e: [a - 1, a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3],
        lambda a, b, c, d, e: [a * a * d + (d - e).sin() - 8**0.5, b + c**4 * d * d - 8 - 2**0.5],
        [2, 2, 2, 2, 2],
    ),
    "79": hs(
        lambda a, b, c, d, e: [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2],
        lambda a, b, c, d, e: [
            a + b * b + c**3 - 2 - 18**0.5,
            b - c * c + d + 2 - 8**0.5,
            a * e - 2,
        ],
        [2, 2, 2, 2, 2],
    ),
    "a decay": hs(
        lambda a, b: list(a * (b * T).exp() - 3 * (-T).exp() - 0.1 * (9 * T).sin()), None, [1, 1]
    ),
}


def by_scipy(objective, start, equal=None, below=None):
    """SLSQP's optimum, for functions of a tensor."""

    def both(function, sign=1):
        return {
            "fun": lambda x: sign * function(torch.tensor(x)).numpy(),
            "jac": lambda x: sign * torch.func.jacrev(function)(torch.tensor(x)).numpy(),
        }

    rows = [("eq", equal, 1), ("ineq", below, -1)]
    found = optimize.minimize(
        x0=np.array(start, float),
        method="SLSQP",
        constraints=[{"type": kind} | both(f, sign) for kind, f, sign in rows if f],
        options={"ftol": 1e-15, "maxiter": 500},
        **both(objective),
    )
    return torch.tensor(found.x)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", CLASSICAL)
def test_it_finds_scipys_optimum(name, scale):
    residuals, equal, start = CLASSICAL[name]
    model = Vector(*start)
    optimizer = psqp.SQPGaussNewton(model.parameters(), equal and (lambda: equal(model.x)))
    violations = []
    for _ in range(80):
        optimizer.step(whole(model, lambda x: scale * residuals(x)))
        violations.append(float(equal(model.x.detach()).abs().max()) if equal else 0.0)
        if optimizer.info.stalled and violations[-1] < 1e-12:
            break
    expected = by_scipy(lambda x: residuals(x).square().sum(), start, equal)
    torch.testing.assert_close(model.x.detach(), expected, rtol=0, atol=1e-5)
    assert sorted(held := [v < 1e-12 for v in violations]) == held
    assert held[-1]


def poisson(dtype, steps, m=2):
    """u″ = −π²·sin(πx), from fresh weights. The error, and max |c| after each step."""
    model, x = mlp(1, 12, 12, 1, dtype=dtype), torch.linspace(-1, 1, 101, dtype=dtype)[:, None]
    error = lambda net, x: net(x) - (math.pi * x).sin()
    constraints = psqp.PointConstraints(
        model, error, torch.linspace(-1, 1, m, dtype=dtype)[:, None]
    )
    optimizer, violations = psqp.SQPGaussNewton(model.parameters(), constraints), []
    pde = lambda net, x: psqp.derivatives(net, x, [(0, 0)])[1] + math.pi**2 * (math.pi * x).sin()
    for _ in range(steps):
        optimizer.step(psqp.Residuals(model, pde, 2 * torch.rand(120, 1) - 1))
        violations.append(float(constraints().detach().abs().max()))
    return float(error(model, x).detach().abs().max()), violations


@pytest.mark.parametrize("m", [2, 12])
def test_from_fresh_weights_the_constraints_are_reached_and_then_hold(m):
    error, violations = poisson(torch.float64, 50, m)
    assert error < 1e-6
    assert sorted(held := [v < 1e-11 for v in violations]) == held
    assert held[-1]


@pytest.mark.parametrize("m", [32, 60])
def test_a_zero_boundary_does_not_trap_it_at_the_zero_network(m):
    model, s = mlp(2, 20, 20, 1), torch.arange(m // 4).double() / (m // 4)
    sides = [(s, 0 * s), (1 + 0 * s, s), (1 - s, 1 + 0 * s), (0 * s, 1 - s)]
    edge = psqp.PointConstraints(
        model, lambda net, x: net(x), torch.cat([torch.stack(p, 1) for p in sides])
    )
    true = lambda x: (2 * math.pi * x).sin().prod(1, True)
    pde = lambda net, x: (
        sum(psqp.derivatives(net, x, [(0, 0), (1, 1)])[1:]) + 8 * math.pi**2 * true(x)
    )
    optimizer = psqp.SQPGaussNewton(model.parameters(), edge)
    for _ in range(36):
        optimizer.step(psqp.Residuals(model, pde, x := torch.rand(400, 2, dtype=torch.float64)))
    assert (model(x) - true(x)).abs().max() < 0.02
    assert m > 32 or edge().abs().max() < 1e-12


def test_float32_goes_as_far_as_it_can_and_says_so_once():
    with pytest.warns(RuntimeWarning, match="float64") as caught:
        error, violations = poisson(torch.float32, 40)
    assert (len(caught), error < 1e-4, violations[-1] < 5e-6) == (1, True, True)


def test_a_step_that_finds_no_descent_leaves_the_weights_alone():
    model = Vector(1.0, 0.0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), lambda: model.x.square().sum() - 1)
    for _ in range(3):
        assert optimizer.step(whole(model, lambda x: x - torch.tensor([3, 0]))) == 4
        assert (model.x.tolist(), optimizer.info.stalled) == ([1, 0], True)
    optimizer.step(whole(model, lambda x: x - torch.tensor([3, 1])))
    assert not optimizer.info.stalled


def test_a_trial_outside_the_residuals_domain_is_only_a_failed_trial():
    model = Vector(30.0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), [])
    for _ in range(30):
        optimizer.step(whole(model, lambda x: 1e3 * (x.log() + 3)))
    assert model.x.item() == pytest.approx(math.exp(-3))


def test_new_constraint_points_hold_after_the_next_step():
    model = mlp(2, 8, 7, 1)
    constraints = psqp.PointConstraints(model, value_residual, points(3) / 2)
    optimizer = psqp.SQPGaussNewton(model.parameters(), constraints)
    advance(model, optimizer, 60, range(25))
    for seed in range(3):
        constraints.points = constraints.points + 0.01
        advance(model, optimizer, 60, [seed])
        assert constraints().abs().max() < 1e-12


def test_contradictory_constraints_get_the_least_violation_and_one_warning():
    model = Vector(5.0, 5.0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), lambda: model.x[:1] - torch.tensor([1, 2]))
    with pytest.warns(RuntimeWarning, match="contradict") as caught:
        [optimizer.step(whole(model, lambda x: x + 1)) for _ in range(40)]
    assert model.x.tolist() == pytest.approx([1.5, -1], abs=1e-4)
    assert len(caught) == 1


def test_a_random_residual_keeps_its_draws_within_a_step():
    model = Vector(0.0)
    optimizer = psqp.SQPGaussNewton(model.parameters(), [])
    term = psqp.Residuals(model, lambda net, x: net.x - 2 + 0.1 * torch.randn(len(x)), points(50))
    for _ in range(10):
        optimizer.step(term)
        assert not optimizer.info.stalled
    assert model.x.item() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("stop", [1, 8])
def test_its_state_resumes(stop):
    straight = trained(60, 12)[0]
    model, optimizer, _ = trained(60, stop)
    twin, resumed, _ = trained(60, 0)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    for net, own in [(twin, resumed), pickle.loads(pickle.dumps((model, optimizer)))]:
        advance(net, own, 60, range(stop, 12))
        assert_same_weights(net, straight, 0)


def failing_at(call):
    calls = iter(range(10**6))
    return lambda net, x: jet_residual(net, x) if next(calls) != call else 1 / 0


BAD = {
    "a loss": (lambda net: net(points(3)).sum(), TypeError, "no sum of squares"),
    "a closure": (lambda net: lambda: 0, TypeError, "takes Residuals"),
    "nothing": (lambda net: [], ValueError, "have points"),
    "no points": (lambda net: psqp.Residuals(net, jet_residual, points(0)), ValueError, "points"),
    "nan": (
        lambda net: {"edge": psqp.Residuals(net, lambda n, x: n(x) * math.nan, points(4))},
        FloatingPointError,
        "edge hold NaN",
    ),
    "an infinite slope": (
        lambda net: psqp.Residuals(net, lambda n, x: (n(x) - n(x).detach()).sqrt(), points(4)),
        FloatingPointError,
        "Jacobian holds NaN",
    ),
    "detached": (
        lambda net: psqp.Residuals(net, lambda n, x: n(x).detach() - x[:, :1], points(9)),
        ValueError,
        "detached",
    ),
    "another model": (
        lambda net: psqp.Residuals(mlp(), jet_residual, points(9)),
        ValueError,
        "detached",
    ),
    "an error in a trial": (
        lambda net: psqp.Residuals(net, failing_at(4), points(9)),
        ZeroDivisionError,
        "residuals",
    ),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_residuals_are_named_and_cost_nothing(name):
    (make, kind, words), (model, optimizer, _) = BAD[name], trained(60, 2)
    weights, state = copy.deepcopy(model), optimizer.state_dict()
    with pytest.raises(kind, match=words):
        optimizer.step(make(model))
    assert_same_weights(model, weights, 0)
    assert optimizer.state_dict() == state


@pytest.mark.parametrize("weight", [-1, math.nan, math.inf, torch.ones(3), "1"])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises((TypeError, ValueError), match="weight must be"):
        psqp.Residuals(mlp(), jet_residual, points(3), weight)


def test_a_batch_that_cannot_fit_is_refused_and_the_one_it_names_fits():
    model = mlp(2, 150, 150, 2)
    optimizer = psqp.SQPGaussNewton(model.parameters(), [])
    with (
        with_sizes(UNCHECKED_BYTES=0),
        mock.patch("psqp_dist.runtime.memory.free_memory", return_value=10**7),
        warnings.catch_warnings(action="error"),
    ):
        with pytest.raises(MemoryError, match="has 5,000 points") as refusal:
            optimizer.step(psqp.Residuals(model, value_residual, points(5000)))
        count = int(re.search(r"one of (\d+) points", str(refusal.value))[1])
        optimizer.step(psqp.Residuals(model, value_residual, points(count)))
    assert count > 100
