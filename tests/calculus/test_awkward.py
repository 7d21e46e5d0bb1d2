"""Models in which a forward formula and a backward pass could part ways."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import psqp_dist as psqp
from benchmarks import architectures
from psqp_dist.runtime.constants import constant
from psqp_dist.runtime.internals import DispatchMode
from tests.calculus.test_any_model import assert_same_as_autograd, runner  # noqa: F401
from tests.reference import gradient, nested_derivative
from tests.support import mlp, obstacles, points

pytestmark = pytest.mark.usefixtures("runner")


class Around(nn.Module):
    """A function of h, beside a path that has rules: a constant in its place would go unseen."""

    def __init__(self, function):
        super().__init__()
        self.inner = mlp(3, 4)
        self.function = function

    def forward(self, x):
        h = self.inner(x).sin()
        return h[:, :1] + self.function(h).reshape(len(h), -1).square().sum(1, keepdim=True)


def added_to_zeros(h):
    return torch.zeros_like(h).index_add_(1, torch.tensor([0, 0, 1, 3]), h)


def copied_under_a_view(h):
    base = torch.zeros_like(h)
    view = base[:, :2]
    base.copy_(h)
    return view


SEVERAL_RESULTS = {
    "max": lambda h: h.max(1).values,
    "min": lambda h: torch.min(h, dim=1, keepdim=True)[0],
    "max, by its indices too": lambda h: h.gather(1, h.max(1, True).indices) * h.max(1, True)[0],
    "sort": lambda h: h.sort(1).values[:, :2],
    "topk": lambda h: h.topk(2).values,
    "kthvalue": lambda h: h.kthvalue(2).values,
    "median": lambda h: h.median(1).values,
    "mode": lambda h: h.mode(1).values,
    "cummax": lambda h: h.cummax(1).values,
    "amax": lambda h: h.amax(1),
    "var_mean": lambda h: torch.mul(*torch.var_mean(h, 1)),
    "frexp": lambda h: h.frexp().mantissa,
    "a list": lambda h: torch.broadcast_tensors(h[:, :1], h)[0],
    "a split with an empty part": lambda h: h.split([0, 4], 1)[1],
    "a pool": lambda h: F.max_pool1d(h[:, None], 2, return_indices=True)[0],
    "joined with integers": lambda h: torch.cat([h[:, 0], torch.tensor([1, 2])])[: len(h)],
    "integers written": lambda h: h.clone().index_put_((h > 0,), torch.tensor(1.0).double()),
    "added to zeros": added_to_zeros,
    "copied under a view": copied_under_a_view,
}


@pytest.mark.parametrize("name", SEVERAL_RESULTS)
def test_an_operation_with_no_rule_is_no_constant(name):
    assert_same_as_autograd(Around(SEVERAL_RESULTS[name]), points(4, 3), [(0,), (0, 1)])


def written_tanh(z):
    return (z.exp() - (-z).exp()) / (z.exp() + (-z).exp())


# In float32: a function, and a point. Both derivatives are compared entry by entry.
HARD = {
    "a vortex's core, by where": (lambda r: torch.where(r < 0.1, r, 0.01 / r), 1e-5),
    "a vortex's core, by minimum": (lambda r: torch.minimum(r, 0.01 / r), 1e-5),
    "a vortex's core, by maximum": (lambda r: torch.maximum(-0.01 / r, -r), 1e-5),
    "a small branch beside a plain one": (lambda x: torch.where(x > 0, 1e-12 * x * x, x), 2.0),
    "a branch that overflows": (lambda x: torch.where(x > 0, x, x.exp() * x.exp()), 50.0),
    "a polynomial that overflows": (lambda x: torch.where(x > 0, x, (x * x) * (x * x)), 1e15),
    "an overflow under relu": (lambda x: x + F.relu(-(x * x) * (x * x)), 1e15),
    "an overflow under clamp": (lambda x: x + (x.exp() * x.exp()).clamp(max=1), 50.0),
    "an overflow under tanh": (lambda x: x + ((x * x) * (x * x)).tanh(), 1e15),
    "a tie of infinities": (lambda x: torch.maximum(x + math.inf, 3 * x + math.inf), 1.0),
    "an infinite bound": (lambda x: torch.minimum(x * x, torch.tensor(math.inf)), 3.0),
    "tanh written out": (written_tanh, 60.0),
    "a large quotient": (lambda x: 1e30 * x / (x * x), 1e5),
    "softplus written out": (lambda x: (1 + x.exp()).log(), 60.0),
    "scales that undo each other": (lambda x: 1e-30 * (1e20 * x).sin(), 1e-20),
    "a saturated softmax": (lambda x: torch.cat([1234.5 * x, -x], 1).softmax(1)[:, :1], 0.7),
    "a small prelu": (lambda x: F.prelu(x, torch.tensor([1e12])), 2.0),
    "a long hypot": (lambda x: torch.hypot(x, torch.tensor(1.0)), 1e25),
    "zero times infinity": (lambda x: 0 * x.log() + x, 0.0),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_points(name):
    function, value = HARD[name]
    x = torch.full((2, 1), value, requires_grad=True)
    found = psqp.derivatives(function, x, [0, (0, 0)])
    for order, ours in zip([(), (0,), (0, 0)], found, strict=True):
        try:
            theirs = nested_derivative(function, x, order)
        except RuntimeError:  # the first derivative is a constant
            theirs = torch.zeros_like(x)
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=0, equal_nan=True)


def test_slopes_that_autograd_loses_are_the_true_ones():
    _, u_x = psqp.derivatives(F.softsign, torch.tensor([[1e8]]), [0])
    assert u_x.item() / 1e-16 == pytest.approx(1)
    _, u_xy = psqp.derivatives(lambda x: x.prod(1), torch.full((1, 3), 1e-25), [(0, 1)])
    assert u_xy.item() / 1e-25 == pytest.approx(1)


def test_scales_whose_product_leaves_float64():
    x = torch.tensor([[1e200]], dtype=torch.float64)
    _, u_xx = psqp.derivatives(lambda x: 1e300 * (1e-200 * x).sin(), x, [(0, 0)])
    assert u_xx.item() / -1e-100 == pytest.approx(math.sin(1))


def test_a_call_that_is_out_of_range_leaves_the_next_on_the_rules():
    with obstacles() as met:
        slopes = [psqp.derivatives(torch.log, torch.tensor([[x]]), [0])[1] for x in (1e-30, 2.0)]
    assert [slope.item() for slope in slopes] == pytest.approx([1e30, 0.5])
    assert met == ["numbers that are huge, tiny or not finite"]


LOOKALIKES = {
    "a mask and indices": ([1, 1], [True, True]),
    "a mask and other indices": ([0, 1], [False, True]),
    "a new axis and an index": (1, True),
    "NumPy's": ([np.int64(1)] * 2, [True, True]),
    "a list and a tuple": ([1, 0], (1, 0)),
    "tensors": (torch.tensor([1, 1]), torch.tensor([True, True])),
    "other indices": (torch.tensor([1, 1]), torch.tensor([0, 1])),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_indices_that_python_finds_equal_get_plans_of_their_own(name):
    x = points(3).requires_grad_()
    for index in LOOKALIKES[name]:
        net = lambda x, index=index: (x[:, index] ** 2).reshape(3, -1)
        torch.testing.assert_close(psqp.derivatives(net, x, [0])[1], nested_derivative(net, x, [0]))


def test_a_constant_keeps_the_sign_of_its_zero():
    like = torch.ones(1)
    assert [constant(zero, like).signbit().item() for zero in (0.0, -0.0)] == [False, True]


@pytest.mark.parametrize("order", [True, 1.0, (1, True), [1.0], ()])
def test_an_order_must_be_whole_numbers_whatever_was_asked_before(order):
    psqp.derivatives(torch.sin, points(2), [1, (1, 1), [1]])
    with pytest.raises(ValueError, match="does not name columns"):
        psqp.derivatives(torch.sin, points(2), [order])


def test_an_order_may_be_numpys():
    _, u_y = psqp.derivatives(torch.sin, points(2), np.array([1]))
    torch.testing.assert_close(u_y[:, 1], points(2)[:, 1].cos())


@pytest.mark.parametrize("wrap", [lambda h: h, lambda h: h.cumsum(1)], ids=["rules", "nested"])
def test_points_that_a_model_closes_over_are_constants(wrap):
    x = points(3, 1).requires_grad_()
    _, u_x = psqp.derivatives(lambda y: wrap(y * x), x, [0])
    torch.testing.assert_close(u_x, x)
    torch.testing.assert_close(gradient(u_x.sum(), [x]), torch.ones(3).double())


@pytest.mark.parametrize("name", ["mlp", "layer_norm", "deeponet", "elu", "chebyshev_kan"])
def test_at_no_points_every_weight_gets_a_gradient_of_zero(name):
    model = (architectures.COMMON | architectures.OTHERS)[name]()
    x = torch.zeros(0, architectures.columns(name), requires_grad=True)
    results = psqp.derivatives(model, x, [0, (0, 1)])
    assert [result.shape for result in results] == [(0, 1)] * 3
    results[2].square().sum().backward()
    assert x.grad.shape == x.shape
    assert not any(param.grad.any() for param in model.parameters())


def test_outputs_with_no_columns_or_of_integers():
    x = points(3).requires_grad_()
    _, (empty, top) = psqp.derivatives(lambda x: (x[:, :0], x.max(1)), x, [0])
    assert empty.shape == (3, 0)
    assert top.values.tolist() == (x[:, 0] > x[:, 1]).tolist()
    assert not top.indices.any()


class Operations(DispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("name", "is_checked"),
    [("mlp", False), ("siren", False), ("pirate", False), ("relu", False), ("gaussian", True)],
)
def test_only_networks_with_unbounded_slopes_have_their_range_read(name, is_checked):
    model = (architectures.COMMON | architectures.OTHERS)[name]()
    with Operations() as operations:
        sum(psqp.derivatives(model, torch.rand(5, 2), [0, (1, 1)])).sum().backward()
    assert ("aminmax" in operations.names) == is_checked
    assert "_local_scalar_dense" not in operations.names
