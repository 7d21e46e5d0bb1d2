"""Points that choose themselves, the polynomial in a network's place, and `Windowed`."""

import numpy as np
import pytest
import torch

import psqp_dist as psqp
from psqp_dist.collocation.expansion import expanded
from psqp_dist.collocation.spreading import stratified
from psqp_dist.collocation.system import differentiable
from tests.reference import flat
from tests.support import mlp, points, tutorial_residual


def on_line(rng, count):
    return rng.random((count, 1))


def bump(net, x):
    return 1e-3 * net(x) + torch.exp(-(((x - 0.7) / 0.02) ** 2))


def test_an_uneven_pool_is_covered_evenly_in_any_units():
    pool = np.random.default_rng(0).random((4000, 1)) ** 4
    chosen = [
        psqp.SampledConstraints(mlp(1, 3, 1), bump, unit * pool, 33).chosen for unit in (1, 2**-30)
    ]
    assert np.array_equal(*chosen)
    assert np.diff(np.sort(pool[chosen[0], 0])).max() < 2 / 32


def test_a_condition_moves_into_the_gap_where_it_fails():
    constraints = psqp.SampledConstraints(mlp(1, 3, 1), bump, np.linspace(0, 1, 501)[:, None], 5)
    assert constraints().abs().max() < 0.01
    assert constraints.refine() == pytest.approx(1, abs=0.01)
    assert constraints().abs().max() > 0.99
    assert len(constraints.points) == 5


def test_a_stratified_draw_has_the_chances_that_it_was_given():
    rng = np.random.default_rng(0)
    density = np.array([100.0, *[2.0] * 9, *[1.0] * 18])
    draws = [stratified(rng.random((28, 2)), density, 10, rng) for _ in range(2000)]
    assert {len(set(draw)) for draw in draws} == {10}
    chances = np.bincount(np.concatenate(draws)) / 2000
    assert chances == pytest.approx([1, *[0.5] * 9, *[0.25] * 18], abs=0.04)


def test_points_are_kept_while_new_ones_are_no_worse():
    net = mlp(1, 3, 1)
    even = psqp.SampledResiduals(net, lambda net, x: net(x) + 5, on_line, 50)
    before = even.points
    assert even.refine() == pytest.approx(1, abs=0.05)
    assert even.points is before
    assert even.check()

    peaked = psqp.SampledResiduals(net, bump, on_line, 100)
    peaked.refine(always=True)
    assert ((peaked.points - 0.7).abs() < 0.04).sum() > 20  # where an even draw has 8


def test_an_overfitted_batch_is_named_and_half_replaced():
    net = mlp(1, 10, 1)
    term = psqp.SampledResiduals(net, lambda net, x: net(x) - torch.sin(6 * x), on_line, 4)
    optimizer = psqp.SQPGaussNewton(net.parameters(), None)
    for _ in range(20):
        optimizer.step(term)
    with pytest.warns(RuntimeWarning, match="as large on fresh points"):
        assert not term.check()
    before = term.points
    assert term.refine() > 10
    assert torch.isin(term.points, before).sum() == 2


def test_a_point_with_no_residual_is_named():
    with pytest.raises(FloatingPointError, match=r"at the point \[0\.[0-4]"):
        psqp.SampledResiduals(mlp(1, 3, 1), lambda net, x: net(x) * (x - 0.5).log(), on_line, 9)


def in_divergence_form(net, own):
    (x,) = own
    u = net(x)
    slopes = torch.autograd.grad(u[:, 0].sum(), x, create_graph=True)[0]
    flux = torch.autograd.grad((u[:, 1] * slopes[:, 0]).sum(), x, create_graph=True)[0]
    return torch.autograd.grad(flux[:, 1].sum(), x, create_graph=True)[0][:, :1]


@pytest.mark.parametrize(
    ("residual", "outputs", "highest"),
    [
        (lambda net, own: tutorial_residual(net, own[0])[:, None], 1, (0, 0)),
        (in_divergence_form, 2, (0, 0, 1)),
    ],
)
def test_the_polynomial_gives_the_values_and_gradients_of_nested_autograd(
    residual, outputs, highest
):
    net = mlp(2, 6, 5, outputs)
    quick = expanded(residual, net, (points(20),))
    assert max(quick.orders, key=len) == highest
    found = []
    for function in (quick, residual):
        values = function(net, differentiable((points(7, seed=3),)))
        grads = torch.autograd.grad(
            values.square().sum(), [*net.parameters()], materialize_grads=True
        )
        found.append((values, flat(grads)))
    torch.testing.assert_close(*found, rtol=1e-10, atol=1e-13)


def test_a_residual_that_looks_elsewhere_gets_no_polynomial():
    delayed = lambda net, own: net(own[0]) - net(own[0] - 1)
    assert expanded(delayed, mlp(1, 6, 1), (points(20, 1),)) is None


def test_each_time_goes_to_its_own_network():
    nets = [mlp(2, 4, 3, seed=seed) for seed in range(3)]
    model = psqp.Windowed(nets, (1.0, 4.0))
    x = torch.tensor([[0.3, t] for t in (3.5, -7, 2, 2.5, 9, 1.5)], dtype=torch.float64)
    expected = [nets[number](row) for number, row in zip((2, 0, 0, 1, 2, 0), x, strict=True)]
    torch.testing.assert_close(model(x), torch.stack(expected))
    assert model(x[:0]).shape == (0, 3)
    with pytest.raises(ValueError, match="start < stop"):
        psqp.Windowed(nets, (1.0, 1.0))
