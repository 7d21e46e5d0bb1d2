"""The published updates against the dense reference, and their invariants."""

import copy

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.optimizers.baselines import Adam
from tests.reference import Reference, flat, gradient, kkt, linearize
from tests.support import (
    OPTIMIZERS,
    PUBLISHED,
    assert_same_weights,
    fit_loss,
    mlp,
    points,
    take_steps,
    value_residual,
)

every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)
seeds = pytest.mark.parametrize("seed", range(3))


def constraints_of(model, seed=1):
    return lambda: value_residual(model, points(4, seed=seed))


@seeds
@pytest.mark.parametrize("name", PUBLISHED)
def test_updates_equal_the_reference(name, seed):
    model, twin, x = mlp(seed=seed), mlp(seed=seed), points(9)
    optimizer = PUBLISHED[name](model.parameters(), constraints_of(model, 5), 0.01, rho=0.6, h=2.0)
    reference = Reference(name, twin.parameters(), constraints_of(twin, 5), 0.01, rho=0.6, h=2.0)
    for step in range(15):
        group = optimizer.param_groups[0]
        group["rho"], group["h"] = reference.rho, reference.h = 1 / (1 + step % 3), 1.0 + step % 2
        take_steps(model, optimizer, 1, x)
        reference.step(fit_loss(twin, x))
    assert_same_weights(model, twin, 1e-10)


def test_the_baseline_is_torch_adam():
    model, twin = mlp(), mlp()
    take_steps(model, Adam(model.parameters(), lambda: torch.empty(0), 0.01), 20)
    take_steps(twin, torch.optim.Adam(twin.parameters(), 0.01, eps=1e-7), 20)
    assert_same_weights(model, twin, 1e-12)


@seeds
@pytest.mark.parametrize("fused", [True, False])
def test_sqp_solves_the_kkt_system_with_a_rate_for_each_group(seed, fused, set_sizes):
    set_sizes(DENSE_JACOBIAN=2**18 * fused)
    model = mlp(seed=seed)
    params = list(model.parameters())
    groups = [{"params": params[:2], "lr": 0.02, "h": 3.0}, {"params": params[2:]}]
    optimizer = psqp.SQP(groups, constraints_of(model), 0.1)
    c, jacobian = linearize(constraints_of(model), params)
    g, before = gradient(fit_loss(model, points(9, seed=2)), params), flat(params)
    hessian = torch.ones_like(g)
    hessian[: len(flat(params[:2]))] = 3.0 * 0.1 / 0.02
    take_steps(model, optimizer, 1)
    torch.testing.assert_close(
        flat(params) - before, 0.1 * kkt(hessian, jacobian, g, c)[0], rtol=0, atol=1e-12
    )


@every_optimizer
def test_info(name):
    model = mlp()
    params = list(model.parameters())
    optimizer = OPTIMIZERS[name](params, constraints_of(model), 0.01, h=2.0)
    assert optimizer.info is None
    take_steps(model, optimizer, 11)
    c, jacobian = linearize(constraints_of(model), params)
    g = gradient(fit_loss(model, points(9, seed=2)), params)
    take_steps(model, optimizer, 1)
    info = optimizer.info
    assert info.violation == pytest.approx(c.abs().max().item())
    assert info.stationarity == pytest.approx(
        (g - jacobian.pinverse() @ jacobian @ g).norm().item()
    )
    torch.testing.assert_close(info.multipliers, kkt(torch.full_like(g, 2.0), jacobian, g, c)[1])
    assert info.rank == 4
    assert info.condition == pytest.approx(
        torch.linalg.cond(nn.functional.normalize(jacobian)).item()
    )


@seeds
@every_optimizer
@pytest.mark.parametrize("rates", [(0.01, 0.01), (0.001, 0.01), (0.01, 0.0)])
def test_j_times_d_is_minus_rho_c(name, rates, seed):
    model = mlp(seed=seed)
    params = list(model.parameters())
    groups = [{"params": params[:3], "lr": rates[0]}, {"params": params[3:], "lr": rates[1]}]
    optimizer = OPTIMIZERS[name](groups, constraints_of(model, seed), 0.01, rho=0.4)
    resting = flat(params[3:])
    for _ in range(12):
        (c, jacobian), before = linearize(constraints_of(model, seed), params), flat(params)
        take_steps(model, optimizer, 1)
        torch.testing.assert_close(
            jacobian @ (flat(params) - before) / 0.01, -0.4 * c, rtol=0, atol=1e-10
        )
    assert torch.equal(flat(params[3:]), resting) == (rates[1] == 0)


@seeds
def test_p_is_a_projection_onto_the_null_space(seed):
    jacobian, q = points(3, 8, seed), points(1, 8, seed + 9)[0]

    def project(vector):
        x = nn.Parameter(torch.zeros(8).double())
        x.grad = -vector
        psqp.SQP([x], lambda: jacobian @ x, 1.0).step()
        return x.detach()

    assert project(q).norm() > 0.1
    torch.testing.assert_close(project(project(q)), project(q), rtol=0, atol=1e-13)
    assert (jacobian @ project(q)).abs().max() < 1e-13


@seeds
@every_optimizer
def test_linear_constraints_shrink_by_one_minus_alpha_rho(name, seed):
    model, matrix = mlp(seed=seed), points(3, 12, seed)

    def constraints():
        return matrix @ model[0].bias - 1

    start = constraints().detach()
    take_steps(model, OPTIMIZERS[name](model.parameters(), constraints, 0.05, rho=0.5), 14)
    torch.testing.assert_close(
        constraints().detach(), start * (1 - 0.025) ** 14, rtol=0, atol=1e-11
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@every_optimizer
@pytest.mark.parametrize(
    "change",
    [
        lambda c: c * torch.tensor([1e-6, -3.0, 1e6, 1.0]).double(),
        lambda c: c[[2, 0, 3, 1]],
        lambda c: torch.cat([c, c[:2], c[:1] - 2 * c[3:]]),
    ],
    ids=["scaled", "permuted", "duplicated"],
)
def test_equivalent_rows_give_the_same_step(name, change):
    model, twin = mlp(), mlp()
    changed = OPTIMIZERS[name](
        model.parameters(), lambda: change(constraints_of(model)().flatten()), 0.003
    )
    take_steps(model, changed, 5)
    take_steps(twin, OPTIMIZERS[name](twin.parameters(), constraints_of(twin), 0.003), 5)
    assert_same_weights(model, twin, 1e-8)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("name", PUBLISHED)
def test_without_constraints_p_is_the_identity(name, pointwise):
    model, x = mlp(), points(9, seed=2)
    twin = copy.deepcopy(model)
    none = (
        psqp.PointConstraints(model, value_residual, points(0))
        if pointwise
        else lambda: torch.empty(0)
    )
    optimizer = PUBLISHED[name](model.parameters(), none, 0.01, normal_step="full")
    take_steps(model, optimizer, 3)
    reference = Reference(name, twin.parameters(), lambda: torch.empty(0), 0.01)
    for _ in range(3):
        reference.step(fit_loss(twin, x))
    assert_same_weights(model, twin)
    assert (optimizer.info.violation, optimizer.info.rank, len(optimizer.info.multipliers)) == (
        0,
        0,
        0,
    )
