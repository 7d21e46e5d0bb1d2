"""The C++ kernels against plain torch, at the sizes and layouts where raw addresses go wrong."""

import math
import random
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import psqp_dist as psqp
from psqp_dist.calculus import eager
from psqp_dist.native.library import library
from psqp_dist.problems.mlp import Affine
from tests.calculus.test_derivatives import ORDERS, assert_matches_autograd
from tests.reference import flat, gradient, linearize, nested_derivative
from tests.support import linearized, mlp, obstacles, points

ACTIVATIONS = [nn.Tanh, nn.Tanh, nn.Sigmoid, nn.SiLU, nn.GELU, nn.Softplus]
WIDTHS = [1, 2, 3, 5, 8, 9, 16, 17, 33]


@pytest.fixture(autouse=True)
def _built():
    assert library(), "the kernels must be built for these tests; the log says why they are not"


@pytest.fixture
def eager_passes():
    """The backward passes that torch ran in the kernel's place."""
    with mock.patch.object(eager, "as_weight", wraps=eager.as_weight) as as_weight:
        yield as_weight


@pytest.fixture(params=[1, 3])
def threads(request):
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(1)


def random_case(seed):
    """A network and orders, with widths around the vector's and the register block's."""
    rng = random.Random(seed)
    inputs, outputs = rng.choice([1, 2, 3, 9]), rng.choice([1, 1, 1, 2, 9])
    hidden = rng.choices(WIDTHS, k=rng.randrange(4))
    model = mlp(inputs, *hidden, outputs, activation=rng.choice(ACTIVATIONS), seed=seed)
    if rng.random() < 0.4:
        model.insert(0, Affine(torch.rand(inputs) + 0.5, 0.2))
        model.append(Affine(torch.rand(1, outputs) + 0.5, torch.rand(outputs)))
    for layer in model:
        if isinstance(layer, nn.Linear) and rng.random() < 0.2:
            layer.bias = None
    orders = [
        tuple(rng.choices(range(inputs), k=rng.choice([1, 2, 2, 3 - (outputs > 2)])))
        for _ in range(rng.randrange(5))
    ]
    return rng, model.double(), inputs, orders


@pytest.mark.parametrize("seed", range(40))
def test_jets_of_random_networks(seed, threads, eager_passes):
    rng, model, inputs, orders = random_case(seed)
    with obstacles() as met:
        assert_matches_autograd(model, points(rng.choice([1, 5, 16, 17, 47, 301]), inputs), orders)
    assert not met
    assert not eager_passes.called


@pytest.mark.parametrize("form", ["rows", "factors"])
@pytest.mark.parametrize("seed", range(20))
def test_jacobians_of_random_networks(seed, form, threads, set_sizes):
    rng, model, inputs, orders = random_case(seed)
    set_sizes(DENSE_JACOBIAN=2**30 * (form == "rows"))

    def residual(net, x, derivatives=psqp.derivatives):
        return sum(value.sin() for value in derivatives(net, x, orders))[:, :2]

    def nested(net, x, orders):
        return [nested_derivative(lambda y: net(y)[:, :2], x, order) for order in [(), *orders]]

    constraints = psqp.PointConstraints(
        model, residual, points(rng.choice([1, 7, 26, 130 if len(orders) < 2 else 17]), inputs)
    )
    found = linearized(constraints, model.parameters())
    assert (found.route(), found.tally.doubts.tolist()) == ("layer factors", [0])
    x, params = constraints.points.requires_grad_(), list(model.parameters())
    _, rows = linearize(lambda: residual(model, x, nested), params)
    jacobian = found.jacobian.compacted()
    ours = [jacobian.dense(), jacobian.gram()]
    torch.testing.assert_close(ours, [rows, rows @ rows.T], rtol=1e-11, atol=1e-11)


def identity(dtype, activation):
    layer = nn.Linear(1, 1, bias=False, dtype=dtype)
    nn.init.ones_(layer.weight)
    return nn.Sequential(layer, activation)


@pytest.mark.parametrize("inputs", [7, 8, 67])
@pytest.mark.parametrize("outputs", [1, 4])
def test_a_narrow_layers_sum_is_rounded_once(inputs, outputs):
    layer, slopes = nn.Linear(inputs, outputs, bias=False), points(500, inputs).float()
    _, found = psqp.derivatives(lambda x: layer(x * slopes), points(500, 1).float(), [0])
    exact = slopes.double() @ layer.weight.double().T
    torch.testing.assert_close(found.double(), exact, rtol=torch.finfo(found.dtype).eps, atol=1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("activation", ACTIVATIONS[1:])
def test_nan_and_large_inputs_stay_in_their_rows(dtype, activation):
    x = torch.tensor([[0.3], [math.nan], [1e10], [-1e10], [0.0]], dtype=dtype)
    model = identity(dtype, activation())
    u, u_x = psqp.derivatives(model, x, [0])
    (slope,) = torch.autograd.grad(model(x.requires_grad_()).sum(), x)
    torch.testing.assert_close([u, u_x], [model(x), slope], equal_nan=True)


def test_strided_points_and_weights():
    model = mlp(3, 8, 8, 1)
    assert_matches_autograd(model, points(3, 10).T[::2], ORDERS)
    model[2].weight.data = model[2].weight.data.T
    assert_matches_autograd(model, points(5, 3), ORDERS)


def test_tensors_that_broadcast():
    model = mlp(3, 8, 1)
    model[0].bias.data = model[0].bias.data[:1].clone()
    with torch.no_grad():
        torch.testing.assert_close(
            psqp.derivatives(model, points(5, 3), [])[0], model(points(5, 3))
        )
    widened = nn.Sequential(mlp(3, 8, 1), Affine([1.0, 2.0, 3.0], 0.0)).double()
    with torch.no_grad():
        u, _ = psqp.derivatives(widened, points(5, 3), [0])
    torch.testing.assert_close(u, widened(points(5, 3)))


def test_layers_that_do_not_fit_get_torchs_error():
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(9, 1)).double()
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        psqp.derivatives(model, points(5, 3), [0])


def loss_of(model):
    return sum(value.square().sum() for value in psqp.derivatives(model, points(30, 3), ORDERS))


def test_weights_that_move_between_the_passes_change_no_bit():
    model = mlp(3, 8, 8, 1)
    expected, loss = gradient(loss_of(model), list(model.parameters())), loss_of(model)
    for param in model.parameters():  # as a sharding engine does
        old, param.data = param.data, param.data.clone()
        old.fill_(math.nan)
    loss.backward()
    assert torch.equal(flat(param.grad for param in model.parameters()), expected)


@pytest.mark.parametrize("unpack", [torch.clone, lambda t: torch.stack([t, t], -1)[..., 0]])
def test_saved_tensors_that_move_between_the_passes(unpack):
    model = mlp(3, 8, 8, 1)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, unpack):
        loss = loss_of(model)
    params = list(model.parameters())
    torch.testing.assert_close(gradient(loss, params), gradient(loss_of(model), params))


def test_a_dispatch_mode_sees_the_products():
    model = mlp(3, 8, 8, 1)
    loss = loss_of(model)
    for work in (lambda: loss_of(model), loss.backward):
        with FlopCounterMode(display=False) as counter:
            work()
        assert counter.get_total_flops() >= 2 * 30 * 8 * 8
