"""What every `torch.optim` optimizer is expected to do."""

import copy
import gc
import io
import pickle
import sys

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.reference import Reference, flat, linearize
from tests.support import (
    OPTIMIZERS,
    PUBLISHED,
    assert_follows_reference,
    assert_same_weights,
    fit_loss,
    jet_residual,
    mlp,
    points,
    take_steps,
    value_residual,
)

every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


def constraints_of(model):
    x = points(3, dtype=next(model.parameters()).dtype)
    return psqp.PointConstraints(model, jet_residual, x)


def make(name, model, params=None, **options):
    return OPTIMIZERS[name](params or model.parameters(), constraints_of(model), 3e-3, **options)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("normal_step", ["scaled", "full"])
def test_a_saved_state_continues_bit_for_bit(name, dtype, normal_step):
    model, twin = mlp(dtype=dtype), mlp(seed=1, dtype=dtype)
    optimizer, other = (make(name, net, normal_step=normal_step) for net in (model, twin))
    take_steps(model, optimizer, 13)
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    twin.load_state_dict(weights)
    other.load_state_dict(state)
    take_steps(model, optimizer, 9)
    take_steps(twin, other, 9)
    assert_same_weights(model, twin, 0)


@every_optimizer
def test_a_deep_copy_trains_on_by_itself(name):
    model = mlp()
    optimizer = make(name, model)
    take_steps(model, optimizer, 3)
    twin, other = copy.deepcopy((model, optimizer))
    take_steps(model, optimizer, 12)
    take_steps(twin, other, 12)
    assert_same_weights(model, twin, 0)
    torch.testing.assert_close(other.state_dict()["state"], optimizer.state_dict()["state"])


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (
            lambda model: torch.optim.Adam(model.parameters()).state_dict(),
            "not the state of a psqp",
        ),
        (lambda model: make("sqp", model).state_dict(), "state of sqp, not of sqp-adam"),
        (lambda model: make("sqp-adam", mlp(2, 5, 5, 1)).state_dict(), "sizes"),
        (lambda model: {"psqp": {"format": 99}}, "newer"),
    ],
)
def test_a_foreign_state_is_refused(state, message):
    model = mlp()
    with pytest.raises(ValueError, match=message):
        make("sqp-adam", model).load_state_dict(state(model))


@every_optimizer
def test_closures_and_schedulers(name):
    model = mlp()
    optimizer = make(name, model)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, total_iters=2)

    def closure():
        optimizer.zero_grad()
        loss = fit_loss(model, points(9))
        loss.backward()
        return loss

    moves = []
    for _ in range(3):
        before, loss = flat(model.parameters()), fit_loss(model, points(9))
        with torch.no_grad():
            assert optimizer.step(closure) == loss
        scheduler.step()
        moves.append((flat(model.parameters()) - before).norm())
    assert moves[0] > 0
    assert moves[2] == 0


@every_optimizer
def test_with_no_gradient_yet_the_step_is_the_normal_step(name):
    model = mlp()
    params, optimizer = list(model.parameters()), make(name, model)
    (c, jacobian), before = linearize(constraints_of(model), params), flat(params)
    optimizer.step()
    torch.testing.assert_close(flat(params) - before, -3e-3 * jacobian.pinverse() @ c)
    assert all(param.grad is None for param in params)


@every_optimizer
def test_frozen_and_unused_parameters_stay(name):
    model = mlp()
    model[0].weight.requires_grad_(False)
    unused = nn.Parameter(torch.ones(3, 2).double())
    before = flat([model[0].weight, unused])
    take_steps(model, make(name, model, [*model.parameters(), unused]), 12)
    assert torch.equal(flat([model[0].weight, unused]), before)


class Mixed(nn.Module):
    """Real and complex parameters at odd offsets."""

    def __init__(self, small=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.odd = nn.Parameter(torch.randn(3, dtype=small))
        self.z = nn.Parameter(torch.randn(5, 2, dtype=torch.complex128).T)
        self.w = nn.Parameter(torch.randn(5, dtype=torch.float64))

    def forward(self, x):
        hidden = (x.to(self.z.dtype) @ self.z.conj() / 4).sin()
        return (hidden.real * hidden.imag.tanh() @ self.w)[:, None] + self.odd.prod()


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize(("small", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-6)])
def test_mixed_dtypes(name, small, tolerance):
    model = Mixed(small)
    assert_follows_reference(
        model, lambda net: lambda: value_residual(net, points(3)), name, 3, tolerance
    )
    assert model.odd.dtype is small


@every_optimizer
def test_complex_weights_keep_the_invariant(name):
    model = Mixed()
    constraints = psqp.PointConstraints(model, value_residual, points(3))
    params = list(model.parameters())
    optimizer = OPTIMIZERS[name](params, constraints, 1e-3)
    take_steps(model, optimizer, 11)
    (c, jacobian), before = linearize(constraints, params), flat(params)
    take_steps(model, optimizer, 1)
    torch.testing.assert_close(jacobian @ (flat(params) - before), -1e-3 * c, rtol=0, atol=1e-12)


def test_sparse_gradients():
    class Table(nn.Module):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding(6, 3, sparse=True).double()

        def forward(self, x):
            return self.table((x[:, 0].abs() * 7).long() % 6).prod(1, keepdim=True)

    torch.manual_seed(0)
    assert_follows_reference(Table(), lambda net: lambda: net(points(2)) - 1)


@every_optimizer
@pytest.mark.parametrize("how", ["added", "unfrozen"])
def test_parameters_that_join_later_start_fresh_and_the_rest_keep_their_state(name, how):
    model = mlp()
    early, late = list(model[:3].parameters()), list(model[4].parameters())
    model[4].requires_grad_(how == "added")
    optimizer = make(name, model, early if how == "added" else early + late)
    take_steps(model, optimizer, 3)
    model[4].requires_grad_(True)
    if how == "added":
        optimizer.add_param_group({"params": late, "lr": 1e-3})
    (c, jacobian), before = linearize(constraints_of(model), early + late), flat(early + late)
    take_steps(model, optimizer, 1)
    moved = flat(early + late) - before
    torch.testing.assert_close(jacobian @ moved, -3e-3 * c)
    assert moved[-12:].abs().min() > 0
    if name != "projected-sgd":  # it counts no steps
        assert [optimizer.state[p]["step"] for p in (early[0], late[0])] == [4, 1]


def test_a_model_that_is_cast_later_keeps_its_momentum():
    model, twin = mlp(dtype=torch.float32), mlp(dtype=torch.float32).double()
    optimizer, x = make("sqp-adam", model), points(3, dtype=torch.float32).double()
    reference = Reference("sqp-adam", twin.parameters(), lambda: jet_residual(twin, x), 3e-3)
    take_steps(model, optimizer, 2)
    take_steps(model.double(), optimizer, 2)
    for _ in range(4):
        reference.step(fit_loss(twin, points(9, seed=2)))
    assert_same_weights(model, twin, 1e-5)
    assert optimizer.state[model[0].weight]["r"].dtype is torch.float64


@pytest.mark.parametrize(
    "options",
    [
        {"lr": 0.0},
        {"lr": 1.5},
        {"lr": float("nan")},
        {"rho": 0.0},
        {"rho": 1.1},
        {"h": 0.0},
        {"betas": (0.9, 0.9)},
        {"betas": (-0.1, 0.9)},
        {"eps": 0.0},
        {"weight_decay": -1.0},
        {"normal_step": "whole"},
    ],
)
def test_values_out_of_range_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        psqp.SQPAdam(mlp().parameters(), lambda: torch.empty(0), **options)


def test_groups_must_agree_on_rho():
    model = mlp()
    groups = [{"params": model[0].parameters(), "rho": 0.5}, {"params": model[2:].parameters()}]
    with pytest.raises(ValueError, match="rho must be the same"):
        make("sqp", model, groups).step()


def test_half_precision_weights_are_refused():
    model = mlp()
    optimizer = make("sqp", model)
    model.bfloat16()
    for attempt in (optimizer.step, lambda: make("sqp", model)):
        with pytest.raises(TypeError, match="bfloat16 weights"):
            attempt()


@every_optimizer
def test_a_pickled_optimizer_trains_on_and_saves_its_state(name):
    model = mlp()
    optimizer = make(name, model, normal_step="full")
    torch.optim.lr_scheduler.ConstantLR(optimizer, 1.0)
    take_steps(model, optimizer, 3)
    twin, other = pickle.loads(pickle.dumps((model, optimizer)))
    assert other.info.stationarity == optimizer.info.stationarity
    take_steps(model, optimizer, 12)
    take_steps(twin, other, 12)
    assert_same_weights(model, twin, 0)
    torch.testing.assert_close(other.state_dict()["state"], optimizer.state_dict()["state"])


@pytest.mark.parametrize("name", [*PUBLISHED, "sqp-soap"])
def test_weight_decay_is_decoupled_and_projected(name):
    model = mlp()
    params = list(model.parameters())
    optimizer = make(name, model, [{"params": params[:2]}, {"params": params[2:]}])
    take_steps(model, optimizer, 11)
    twin, other = copy.deepcopy((model, optimizer))
    other.param_groups[1]["weight_decay"] = 2.0
    _, jacobian = linearize(constraints_of(model), params)
    decay = -2 * 3e-3 * flat([0 * param for param in params[:2]] + params[2:])
    take_steps(model, optimizer, 1)
    take_steps(twin, other, 1)
    difference = flat(twin.parameters()) - flat(params)
    assert (jacobian @ difference).abs().max() < 1e-14
    torch.testing.assert_close(other.state_dict()["state"], optimizer.state_dict()["state"])
    if name in ("adam-con", "sqp-soap"):  # they project in a metric of their own
        assert torch.cosine_similarity(difference, decay, 0) > 0.5
    else:
        torch.testing.assert_close(difference, decay - jacobian.pinverse() @ jacobian @ decay)


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "sqp"])
def test_one_cycle_cycles_the_momentum(name):
    ends = []
    for cycles in (True, False):
        model = mlp()
        optimizer = make(name, model)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, 9, cycle_momentum=cycles)
        for _ in range(8):
            take_steps(model, optimizer, 1)
            scheduler.step()
        ends.append(flat(model.parameters()))
    assert (ends[0] - ends[1]).norm() > 1e-4


def test_the_heavy_balls_momentum_has_two_names():
    models = mlp(), mlp()
    for model, key in zip(models, ("beta", "momentum"), strict=True):
        optimizer = make("sqp-heavy-ball", model, [{"params": model[:3].parameters()}])
        optimizer.add_param_group({"params": model[4].parameters()})
        for group in optimizer.param_groups:
            group[key] = 0.3
        take_steps(model, optimizer, 3)
    assert_same_weights(*models, 0)


def test_a_groups_setting_that_would_be_ignored_is_named():
    model = mlp()
    with pytest.warns(UserWarning, match="ignores a group's amsgrad, maximize"):
        make("sqp-adam", model, [{"params": model.parameters(), "maximize": 1, "amsgrad": 1}])


@pytest.mark.parametrize("name", ["adam-con", "sqp-soap"])
@pytest.mark.parametrize("m", [3, 130])
def test_info_is_euclidean_under_any_metric(name, m, set_sizes):
    set_sizes(DENSE_JACOBIAN=0)
    model = mlp(20, 30, 30, 1)
    params, x = list(model.parameters()), points(9, 20)
    constraints = psqp.PointConstraints(model, jet_residual, points(m, 20, 4))
    optimizer = OPTIMIZERS[name](params, constraints, 1e-3)
    take_steps(model, optimizer, 11, x)
    (c, jacobian), before = linearize(constraints, params), flat(params)
    take_steps(model, optimizer, 1, x)
    torch.testing.assert_close(jacobian @ (flat(params) - before), -1e-3 * c, rtol=0, atol=1e-12)
    g = flat(param.grad for param in params)
    assert optimizer.info.stationarity == pytest.approx(
        (g - jacobian.pinverse() @ (jacobian @ g)).norm()
    )


def test_steps_drop_no_references_to_none():
    """Python 3.11 aborts when the last one goes."""
    model, counts = mlp(), []
    optimizer = make("sqp-adam", model)
    for _ in range(3):
        take_steps(model, optimizer, 60)
        gc.collect()
        counts.append(sys.getrefcount(None))
    # A leak drops some in every round. What earlier tests left behind may go in any one.
    assert max(counts[1] - counts[0], counts[2] - counts[1]) > -60


@pytest.mark.parametrize("betas", [(0.95, 0.95), (0.99, 0.9), (0.0, 0.0)])
@pytest.mark.parametrize("name", ["sqp-soap", "adam-con"])
def test_only_algorithm_3_needs_its_betas_in_order(name, betas):
    model = mlp()
    params, optimizer = list(model.parameters()), make(name, model, betas=betas)
    take_steps(model, optimizer, 11)
    (c, jacobian), before = linearize(constraints_of(model), params), flat(params)
    take_steps(model, optimizer, 1)
    torch.testing.assert_close(jacobian @ (flat(params) - before), -3e-3 * c)
