"""Bounds that broadcast against c, and bounds on wide outputs."""

import math
import re

import pytest
import torch

import psqp_dist as psqp
from tests.reference import flat, gradient
from tests.support import mlp, points


def output(net, x):
    return net(x).view(-1, 2, 3)


SHAPES = {
    "for each output": lambda count: torch.tensor([0.0, -math.inf, 0.5]),
    "for each of two": lambda count: torch.tensor([[0.2], [-math.inf]]),
    "for each point": lambda count: torch.linspace(-0.5, 0.3, count).view(-1, 1, 1),
}


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("count", [1, 3, 20, 200])
@pytest.mark.parametrize("name", SHAPES)
def test_a_bound_that_broadcasts_is_the_one_written_out(name, count, pointwise):
    x, lower, ends = points(count), SHAPES[name](count).double(), []
    for bound in (lower, lower.expand(count, 2, 3).flatten()):
        net = mlp(2, 12, 6)
        inner = (
            psqp.PointConstraints(net, output, x) if pointwise else lambda net=net: output(net, x)
        )
        bounded = psqp.Bounded(inner, bound, torch.tensor([9.0, 8.0, 7.0]))
        assert psqp.SQP(net.parameters(), bounded).restore(1e-10) <= 1e-10
        assert (lower - output(net, x)).max() <= 1e-10
        ends.append(flat(net.parameters()))
    assert torch.equal(*ends)


def test_bounds_that_fit_no_shape_or_cross_are_refused():
    constraints = psqp.PointConstraints(mlp(2, 6), output, points(20))
    with pytest.raises(ValueError, match=r"broadcasts against the shape of c, \(20, 2, 3\)"):
        psqp.Bounded(constraints, torch.zeros(2))
    with pytest.raises(ValueError, match="first in row 5"):
        psqp.Bounded(constraints, torch.tensor([0, 0, 2]), torch.tensor([[3], [1]]))


def wide(count, width, shift):
    net, x, seen = mlp(2, 4, width), points(count) / 4, []
    with torch.no_grad():
        net[2].bias += shift

    def residual(net, x):
        seen.append(len(x))
        return net(x)

    return net, x, seen, psqp.Bounded(psqp.PointConstraints(net, residual, x), lower=0)


@pytest.mark.parametrize(("count", "width"), [(1, 5000), (4, 2000), (50, 400), (300, 40)])
def test_a_wide_output_is_restored_with_about_a_thousand_rows(count, width):
    net, x, seen, bounded = wide(count, width, 0.5)
    assert (net(x) < 0).sum() > 20
    optimizer = psqp.SQPAdam(net.parameters(), bounded, normal_step="full")
    for _ in range(3):
        optimizer.step()
        assert int(re.search(r"working set has (\d+) rows", optimizer.info.route)[1]) <= 1024
        assert optimizer.info.route.startswith("layer factors")
    assert optimizer.restore(1e-12) <= 1e-12
    assert net(x).min() >= -1e-12
    assert max(seen) <= 1024


def test_a_wide_outputs_one_violation_gets_the_newton_step():
    net, x, _, bounded = wide(30, 100, 0.0)
    values, before = net(x).flatten(), flat(net.parameters())
    least, second = values.topk(2, largest=False).values.tolist()
    bounded.lower = least + 1e-3 * (second - least)
    row = gradient(values.min(), list(net.parameters()))
    psqp.SQP(net.parameters(), bounded, lr=1.0).step()
    expected = (bounded.lower - least) * row / row.dot(row)
    torch.testing.assert_close(flat(net.parameters()) - before, expected, rtol=1e-7, atol=1e-15)
