"""Each case gives the right step, or an error that names the cause and changes nothing."""

import re
import warnings

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.reference import flat
from tests.support import OPTIMIZERS, assert_unchanged, fit_loss, mlp, points, snapshot, take_steps

ROWS = points(3, 6)
SCALES = torch.tensor([[1e-9], [1.0], [1e9]]).double()
WIDE = points(70, 90)


@pytest.mark.parametrize(
    ("matrix", "target", "rank", "message"),
    [
        (ROWS[[0, 1, 2, 0]], [1, 2, 3, 5], 3, r"rows \[0, 3\] contradict"),
        (ROWS[[0, 1, 1, 2]], [1, 2, 2, 3], 3, None),
        (torch.cat([ROWS, 0 * ROWS[:1]]), [1, 2, 3, 4], 3, r"rows \[3\] have a zero gradient"),
        (0 * ROWS, [1, 2, 3], 0, "zero gradient"),
        (nn.functional.normalize(points(9, 6)), range(9), 6, "rank 6 of 9"),
        (torch.cat([WIDE, WIDE[:1]]), [*range(70), 0], 70, None),
        (ROWS * SCALES, SCALES[:, 0], 3, None),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_defective_rows_give_the_least_squares_step_and_a_warning_if_unmet(
    matrix, target, rank, message, dtype
):
    target = torch.as_tensor(target).double()
    x = nn.Parameter(torch.zeros(matrix.shape[1], dtype=dtype))
    optimizer = psqp.SQP([x], lambda: matrix.to(dtype) @ x - target.to(dtype), 1.0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer.step()
    assert [bool(re.search(message, str(w.message))) for w in caught] == [True] * bool(message)
    rows = (1 / matrix.norm(dim=1, keepdim=True)).nan_to_num(posinf=1.0)
    expected = torch.linalg.pinv(rows * matrix) @ (rows[:, 0] * target)
    tolerance = 1e3 * torch.finfo(dtype).eps
    torch.testing.assert_close(flat([x]), expected, rtol=tolerance, atol=tolerance)
    assert optimizer.info.rank == rank
    with warnings.catch_warnings(action="error"):
        optimizer.step()


def test_an_ill_conditioned_jacobian_is_solved_to_its_own_condition():
    left, _, right = torch.linalg.svd(points(6, 20), full_matrices=False)
    matrix = left @ torch.diag(torch.logspace(0, -5, 6).double()) @ right
    x = nn.Parameter(torch.zeros(20).double())
    psqp.SQP([x], lambda: matrix @ (x - right.sum(0)), 1.0).step()
    torch.testing.assert_close(x.detach(), right.sum(0), rtol=0, atol=1e-9)


def infinite_slope(c):
    return c + (c - c.detach()).abs().sqrt()


FAULTS = {
    "nan in c": (
        lambda c: c + torch.where(torch.arange(len(c)) == len(c) - 1, torch.nan, 0),
        FloatingPointError,
        r"values c .* rows \[2\]",
    ),
    "nan in J": (infinite_slope, FloatingPointError, "Jacobian J"),
    "detached": (lambda c: c.detach(), ValueError, "detached"),
    "another graph": (lambda c: c.detach().requires_grad_() * 2, ValueError, "detached"),
    "no tensor": (lambda c: c.tolist(), TypeError, "must return a tensor, not list"),
    "a comparison": (lambda c: c > 0, TypeError, "differentiable"),
    "raises": (lambda c: {}["missing"], KeyError, "missing"),
}


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("name", ["sqp-adam", "adam-con", "sqp-soap", "projected-adamw"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_changes_nothing(fault, name, pointwise):
    spoil, kind, message = FAULTS[fault]
    model, broken = mlp(), []
    constraints = psqp.PointConstraints(
        model, lambda net, x: spoil(net(x)[:, 0]) if broken else net(x), points(3)
    )
    optimizer = OPTIMIZERS[name](
        model.parameters(),
        constraints if pointwise else constraints.__call__,
        1e-3,
        normal_step="full",
    )
    take_steps(model, optimizer, 2)
    before = snapshot(model, optimizer)
    broken.append(True)
    with pytest.raises(kind, match=message):
        take_steps(model, optimizer, 1)
    assert_unchanged(model, optimizer, before)
    broken.clear()
    take_steps(model, optimizer, 1)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e25])
def test_a_bad_gradient_is_named_and_changes_nothing(name, value):
    model, x = mlp(dtype=torch.float32), points(3, dtype=torch.float32)
    optimizer = OPTIMIZERS[name](model.parameters(), lambda: model(x), 1e-3)
    take_steps(model, optimizer, 2)
    before = snapshot(model, optimizer)
    fit_loss(model, x).backward()
    model[2].bias.grad[3] = value
    with pytest.raises(FloatingPointError, match="the gradient"):
        optimizer.step()
    assert_unchanged(model, optimizer, before)


def test_constraints_computed_only_once_are_refused():
    model = mlp(2, 1)
    c = model(points(1))
    with pytest.raises(TypeError, match="must be a callable"):
        psqp.SQP(model.parameters(), c)
    optimizer = psqp.SQP(model.parameters(), lambda: c)
    optimizer.step()
    with pytest.raises(ValueError, match="same tensor twice"):
        optimizer.step()


def boundary(waves):
    """Fifty values along three sides of a square."""
    line = torch.linspace(-1, 1, 26)[:, None]
    sides = [torch.cat([line, 0 * line], 1)]
    sides += [torch.cat([0 * line[14:] + end, line[14:]], 1) for end in (-1, 1)]
    x = torch.cat(sides)
    return x, -torch.sin(waves * torch.pi * x[:, :1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["sqp-adam", "sqp-soap"])
@pytest.mark.parametrize("normal_step", ["scaled", "full"])
@pytest.mark.parametrize(("dtype", "waves"), [(torch.float32, 1), (torch.float64, 3)])
def test_ordinary_boundary_points_raise_no_warning(name, normal_step, dtype, waves):
    model = mlp(2, 32, 32, 1, dtype=dtype)
    constraints = psqp.PointConstraints(model, lambda net, p: net(p[0]) - p[1], boundary(waves))
    optimizer = OPTIMIZERS[name](model.parameters(), constraints, 1e-3, normal_step=normal_step)
    take_steps(model, optimizer, 1)
    assert optimizer.info.rank < 50
    take_steps(model, optimizer, 60)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_contradiction_among_them_is_named_at_once(unit):
    model = mlp(2, 32, 32, 1)
    x, y = boundary(1)
    constraints = {
        "sides": psqp.PointConstraints(model, lambda net, p: net(p[0]) - p[1], (x, y)),
        "corner": psqp.PointConstraints(model, lambda net, x: unit * (net(x) - 0.5), x[:1]),
    }
    with pytest.warns(RuntimeWarning, match=r"rows \[0\] of sides and rows \[0\] of corner contra"):
        psqp.SQP(model.parameters(), constraints).step()


@pytest.mark.parametrize("by", ["restore", "steps"])
def test_rows_that_stay_out_of_reach_are_named(by):
    x, matrix = (
        nn.Parameter(torch.zeros(30).double()),
        torch.vander(torch.linspace(0, 1, 30).double()),
    )
    optimizer = psqp.SQP([x], lambda: matrix @ x - points(30)[:, 0])
    with warnings.catch_warnings(action="error"):
        optimizer.step()
    with pytest.warns(RuntimeWarning, match="not all constraints can be met.* too small"):
        optimizer.restore(1e-6) if by == "restore" else [optimizer.step() for _ in range(502)]
