"""Bounds that are degenerate, far from 1 in size, active by the thousand, or not smooth."""

import numpy as np
import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.step.test_bounds import nearest
from tests.support import OPTIMIZERS, points

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", [3, 8, 9, 22])
@pytest.mark.parametrize(
    ("name", "lr", "normal_step"),
    [
        ("sqp", 0.2, "full"),
        ("sqp", 0.9, "full"),
        ("sqp", 0.9, "scaled"),
        ("sqp-heavy-ball", 0.3, "full"),
        ("sqp-adam", 0.1, "full"),
    ],
)
def test_steps_settle_on_a_convex_quadratic(name, lr, normal_step, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(8, 5))
    inside = rows @ rng.normal(size=5)
    norms = np.linalg.norm(rows, axis=1)
    lower = inside - norms * rng.random(8)
    upper = inside + norms * rng.random(8)
    target = 3 * rng.normal(size=5)
    optimum = torch.tensor(nearest(target, rows, lower, upper))

    x = nn.Parameter(torch.zeros(5).double())
    bound = psqp.Bounded(lambda: torch.tensor(rows) @ x, lower, upper)
    optimizer = OPTIMIZERS[name]([x], bound, lr, normal_step=normal_step)
    settled = 0
    for _ in range(300):
        x.grad = x.detach() - torch.tensor(target)
        optimizer.step()
        settled = settled + 1 if (x - optimum).norm() < 1e-4 else 0
        if settled == 10:
            break
    assert settled == 10


@pytest.mark.parametrize(("target", "end"), [(-1.0, 0.2), (0.5, 0.5)])
@pytest.mark.parametrize(
    ("make", "size", "group"),
    [
        (psqp.SQPAdam, 1e-9, {"lr": 1e-10}),
        (psqp.SQP, 1e-9, {"lr": 1e-19}),
        (psqp.SQP, 1e9, {"lr": 0.1, "h": 1e-18}),
    ],
)
def test_an_unknown_of_any_size_finds_its_optimum_within_its_bound(make, size, group, target, end):
    unknown = nn.Parameter(torch.tensor([size]))
    others = nn.Parameter(torch.zeros(20))
    floor = psqp.Bounded(lambda: unknown, lower=0.2 * size)
    groups = [{"params": [unknown], **group}, {"params": [others]}]
    optimizer = make(groups, floor, 0.05, normal_step="full")
    for noise in points(80, 20).float():
        unknown.grad = (unknown.detach() / size - target) / size
        others.grad = others.detach() - noise
        optimizer.step()
        assert unknown.item() / size > 0.2 - 1e-6
    assert unknown.item() / size == pytest.approx(end, abs=0.02)


def positive_layer():
    torch.manual_seed(0)
    layer = nn.Linear(60, 60).double()
    layer.weight.data.abs_().div_(100)
    return layer


def descend(layer, optimizer):
    optimizer.zero_grad()
    (layer(points(64, 60)) - points(64, 60, seed=2)).square().mean().backward()
    optimizer.step()


POSITIVE = {
    "weights": lambda layer: psqp.Bounded(lambda: layer.weight, lower=0.0),
    "in other units": lambda layer: psqp.Bounded(lambda: -1e9 * layer.weight, upper=0.0),
    "through a curve": lambda layer: psqp.Bounded(lambda: layer.weight.exp(), lower=1.0),
    "in two parts": lambda layer: [
        psqp.Bounded(lambda: layer.weight[:30], lower=0.0),
        psqp.Bounded(lambda: 1e-9 * layer.weight[30:], lower=0.0),
    ],
}


@pytest.mark.parametrize(
    ("form", "name", "normal_step"),
    [
        *((form, "sqp-adam", "full") for form in POSITIVE),
        ("weights", "sqp-adam", "scaled"),
        ("weights", "sqp-soap", "full"),
        ("weights", "projected-adamw", "full"),
    ],
)
def test_thousands_of_weights_stay_positive_with_a_small_working_set(form, name, normal_step):
    layer = positive_layer()
    bound = POSITIVE[form](layer)
    optimizer = OPTIMIZERS[name](layer.parameters(), bound, 1e-2, normal_step=normal_step)
    for _ in range(4):
        descend(layer, optimizer)
        assert layer.weight.min() >= -1e-12
    assert (layer.weight < 1e-4).sum() > 1024
    assert "working set has 64 rows" in optimizer.info.route


def test_they_keep_equalities_and_leave_a_frozen_group_alone():
    layer = positive_layer()
    bias = layer.bias.detach().clone()
    sums = lambda: layer.weight[:10].sum(1) + layer.bias[:10] - bias[:10] - 0.05
    groups = [{"params": [layer.weight]}, {"params": [layer.bias], "lr": 0.0}]
    conditions = [POSITIVE["weights"](layer), sums]
    optimizer = psqp.SQPAdam(groups, conditions, 1e-2, normal_step="full")
    for _ in range(3):
        descend(layer, optimizer)
    assert layer.weight.min() >= -1e-12
    assert sums().abs().max() <= 1e-12
    assert torch.equal(layer.bias, bias)


@pytest.mark.parametrize("make", [psqp.SQP, psqp.SQPGaussNewton])
def test_restore_clips_thousands_of_weights(make):
    x = nn.Parameter(points(60, 60))
    expected = x.detach().clamp(-0.5, 1.0)
    assert make([x], psqp.Bounded(lambda: x, -0.5, 1.0)).restore(1e-12) <= 1e-12
    torch.testing.assert_close(x.detach(), expected, rtol=0, atol=1e-12)


def test_restore_sorts_thousands_of_weights():
    x = nn.Parameter(points(200, 10))
    assert psqp.SQP([x], psqp.Bounded(lambda: x.diff(), lower=0.0)).restore(1e-10) <= 1e-10
    assert x.diff().min() >= -1e-10


KINKS = {
    "largest singular value": lambda x: torch.linalg.matrix_norm(x, 2),
    "largest of equal singular values": lambda x: torch.linalg.matrix_norm(x, 2),
    "largest entry": lambda x: x[:3].abs().max(),
}


@pytest.mark.parametrize("name", KINKS)
def test_restore_meets_a_bound_on_a_maximum(name):
    x = nn.Parameter(torch.eye(24).double() if "equal" in name else points(24, 24))
    bound = psqp.Bounded(lambda: KINKS[name](x), upper=0.5)
    assert psqp.SQP([x], bound).restore(1e-9) <= 1e-9
    assert KINKS[name](x).item() == pytest.approx(0.5, abs=1e-9)


def test_steps_that_cannot_keep_up_with_a_maximum_name_the_cause():
    x = nn.Parameter(torch.eye(16).double() + points(16, 16) / 100)
    bound = psqp.Bounded(lambda: torch.linalg.matrix_norm(x, 2), upper=0.5)
    optimizer = psqp.SQP([x], bound, 0.01, normal_step="full")
    x.grad = -torch.eye(16).double()
    with pytest.warns(RuntimeWarning, match="not smooth"):
        [optimizer.step() for _ in range(130)]


def test_restore_names_a_bound_with_no_solution():
    x = nn.Parameter(torch.tensor([3.0, -2.0]).double())
    bound = psqp.Bounded(lambda: x.abs().sum() + 1, upper=0.0)
    with pytest.warns(RuntimeWarning, match="not smooth here, or without a solution"):
        assert psqp.SQP([x], bound).restore(1e-9) == x.abs().sum() + 1 < 6
