import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from psqp_dist.runtime import memory
from tests.jacobian.cases import CASES, Net, NumpySine, check, scale
from tests.reference import Reference, flat, linearize
from tests.support import (
    assert_follows_reference,
    assert_same_weights,
    fit_loss,
    jet_residual,
    mlp,
    points,
    take_steps,
    tutorial_residual,
    value_residual,
)


@pytest.mark.parametrize("size", ["small", "large", "wide"])
@pytest.mark.parametrize("name", CASES)
def test_every_route_gives_the_reference_step(name, size, set_sizes):
    if size == "wide":  # the jets are torch operations, as on a GPU
        set_sizes(KERNEL_WEIGHT=0)
    if size in ("large", "wide"):  # factors stay factors, and products go in chunks
        set_sizes(DENSE_JACOBIAN=0)
        set_sizes(TEMPORARY=64)
    fast = check(CASES[name])
    assert CASES[name].fast in (fast, None)


@pytest.mark.parametrize("name", ["sqp-adam", "adam-con"])
@pytest.mark.parametrize("residual", [jet_residual, tutorial_residual])
def test_many_rows_from_factors(name, residual, set_sizes):
    set_sizes(DENSE_JACOBIAN=0)
    set_sizes(TEMPORARY=64)
    model, x = mlp(2, 40, 40, 1), points(60)
    with torch.no_grad():
        model[0].weight *= 4
    assert_follows_reference(
        model, lambda net: psqp.PointConstraints(net, residual, x), name, 1, 1e-7
    )


def test_backward_passes_do_not_grow_with_m(monkeypatch):
    counts = []
    for m in (3, 30):
        model = mlp()
        constraints = psqp.PointConstraints(model, tutorial_residual, points(m))
        optimizer = psqp.SQPAdam(model.parameters(), constraints)
        take_steps(model, optimizer, 1)
        with torch.profiler.profile() as profile:
            optimizer.step()
        counts.append(sum("TanhBackward" in event.name for event in profile.events()))
    assert counts[0] == counts[1] > 0


def test_a_residual_that_turns_dependent_is_caught_at_once():
    model, x, coupling = mlp(), points(5), [0.0]
    twin = copy.deepcopy(model)

    def residual(net, x):
        return net(x) - 1 + coupling[0] * net(x)[2]

    optimizer = psqp.SQP(model.parameters(), psqp.PointConstraints(model, residual, x), 0.1)
    reference = Reference("sqp", twin.parameters(), lambda: residual(twin, x), 0.1)
    for coupling[0] in (0.0, 0.0, 1e-7, 1e-7):
        take_steps(model, optimizer, 1, x)
        reference.step(fit_loss(twin, x))
    assert_same_weights(model, twin, 1e-11)


def test_a_parameter_held_by_the_residual_is_not_lost():
    def constraints(model):
        held = model.scale
        return psqp.PointConstraints(model, lambda net, x: net(x) * held**2 - 1, points(4))

    assert_follows_reference(Net(lambda net, h: h * net.scale, scale=scale), constraints)


def test_tuples_of_points():
    both = points(4), points(4, 1, seed=5)
    assert_follows_reference(
        mlp(), lambda net: psqp.PointConstraints(net, lambda n, p: n(p[0]) - p[1], both)
    )


@pytest.mark.parametrize("pointwise", [True, False])
def test_batch_norm_gets_the_right_step_and_keeps_its_statistics(pointwise):
    def constraints(model):
        x = points(5)
        point_constraints = psqp.PointConstraints(model, value_residual, x)
        return point_constraints if pointwise else lambda: value_residual(model, x)

    model = Net(lambda net, h: net.norm(h), norm=lambda: nn.BatchNorm1d(12))
    optimizer = assert_follows_reference(model, constraints)
    buffers = flat(model.buffers())
    optimizer.step()
    optimizer.restore(1e-3)
    assert torch.equal(flat(model.buffers()), buffers)


@pytest.mark.parametrize("extras", [{}, {"scale": scale}])
def test_dropout_stays_out_of_c_and_j(extras):
    model = Net(
        lambda net, h: net.drop(net.inner(h)) * getattr(net, "scale", 1), drop=nn.Dropout, **extras
    )
    assert_follows_reference(
        model, lambda net: psqp.PointConstraints(net, value_residual, points(4))
    )


def test_a_callable_that_vmap_cannot_enter():
    model = Net(lambda net, h: NumpySine.apply(h))
    assert_follows_reference(model, lambda net: lambda: value_residual(net, points(6)).view(2, 3))


def test_gradient_hooks_do_not_reach_the_jacobian():
    model, x = mlp(), points(3)
    c, expected = linearize(lambda: model(x), list(model.parameters()))
    calls = []
    for param in model.parameters():
        param.register_hook(lambda grad: calls.append(1) or grad.clamp(-1e-3, 1e-3))
    before = flat(model.parameters())
    psqp.SQP(model.parameters(), lambda: model(x), 0.5).step()
    torch.testing.assert_close(expected @ (flat(model.parameters()) - before), -0.5 * c)
    model(x).sum().backward()
    assert len(calls) == 6


@pytest.mark.parametrize("pointwise", [True, False])
def test_reentrant_checkpointing_is_refused(pointwise):
    model = Net(lambda net, h: checkpoint(net.inner, h, use_reentrant=True))
    constraints = psqp.PointConstraints(model, value_residual, points(3))
    params = [*model.inner.parameters(), *model.last.parameters()]
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        psqp.SQP(params, constraints if pointwise else lambda: constraints()).step()


def test_a_jacobian_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device: 10**9)
    weights = nn.Parameter(torch.ones(10**6))
    with pytest.raises(MemoryError, match=r"1,000 × 1,000,000 numbers takes 4\.0 GB"):
        psqp.SQP([weights], lambda: weights[:1000]).step()


def test_a_large_model_never_forms_its_jacobian():
    model = mlp(2, 1024, 1024, 1, dtype=torch.float32)
    constraints = psqp.PointConstraints(model, tutorial_residual, points(32, dtype=torch.float32))
    optimizer = psqp.SQPAdam(model.parameters(), constraints)
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step()
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < 3 * 4 * 1024**2  # J would take 32 times 4 MB
