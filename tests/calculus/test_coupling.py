"""A model whose rows depend on other points gets autograd's result, and a warning."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import psqp_dist as psqp
from tests.reference import nested_derivative
from tests.support import linearized, mlp, obstacles, points

COUNT = 16
RING = torch.arange(COUNT).roll(1)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h):
        return h.flip(0)

    @staticmethod
    def backward(ctx, grad):
        return grad.flip(0)


def across_points(h):
    tokens = h[None, None]
    return F.scaled_dot_product_attention(tokens, tokens, tokens)[0, 0]


def within_points(h):
    tokens = h.view(-1, 1, 2, 2)
    return F.scaled_dot_product_attention(tokens, tokens, tokens).flatten(1)


def smoothed(h, points_last):
    signal = h.T[:, None] if points_last else h[:, None]
    result = F.conv1d(signal, h.new_ones(1, 1, 3), padding=1)[:, 0]
    return result.T if points_last else result


COUPLED = {
    "centred": lambda h: h - h.mean(0),
    "a faint mean": lambda h: h + 1e-5 * h.mean(0),
    "a running sum": lambda h: h.cumsum(0),
    "index_add": lambda h: h.index_add(0, RING, h.sin()),
    "one edge": lambda h: h.index_add(0, RING[:1], h[3:4]),
    "a sparse product": lambda h: torch.sparse.mm(torch.eye(COUNT).to(h)[RING].to_sparse(), h),
    "a convolution": lambda h: smoothed(h, points_last=True),
    "a custom function": Reversed.apply,
    "batch statistics": lambda h: F.batch_norm(h, None, None, training=True),
    "attention": across_points,
    "a Cartesian product": lambda h: points(COUNT, 4).to(h) @ h.T,
}
POINTWISE = {
    "a running product": lambda h: h.cumprod(1),
    "a convolution": lambda h: smoothed(h, points_last=False),
    "attention": within_points,
    "flattened": lambda h: h.flatten().sin().view(h.shape),
    "in two halves": lambda h: torch.cat([h[:5].sin(), h[5:].cos()]),
    "there and back": lambda h: h.flip(0).sin().flip(0),
    "a detached mean": lambda h: (h - h.mean(0).detach()).cumprod(1),
    "a transform": lambda h: torch.fft.fft(h.double()).real,
    "saturated": lambda h: (-300 * h * h).exp().cumprod(1),
    "not finite": lambda h: h.sqrt().cumprod(1),
    "a constant": lambda h: h.detach().cumprod(1),
}
UNITS = [(torch.float64, 1.0), (torch.float32, 1e-25), (torch.float32, 1e25)]


def warnings_in(caplog):
    return [message for message in caplog.messages if "other points" in message]


@pytest.mark.parametrize(("dtype", "unit"), UNITS)
@pytest.mark.parametrize("name", COUPLED)
def test_a_coupled_model_is_warned_of_once(name, dtype, unit, caplog):
    inner = mlp(2, 5, 4, dtype=dtype)
    x = points(COUNT, dtype=dtype).requires_grad_()
    for _ in range(2):
        net = lambda x: unit * COUPLED[name](inner(x))
        _, u_x = psqp.derivatives(net, x, [0])
    (message,) = warnings_in(caplog)
    assert "sum" in message
    expected = nested_derivative(net, x, [0])
    torch.testing.assert_close(u_x / unit, expected / unit)


@pytest.mark.parametrize(("dtype", "unit"), [*UNITS, (torch.bfloat16, 1.0), (torch.float16, 1.0)])
@pytest.mark.parametrize("name", POINTWISE)
def test_a_model_that_is_only_slow_is_not(name, dtype, unit, caplog):
    inner = mlp(2, 5, 4, dtype=dtype)
    with obstacles() as met:
        psqp.derivatives(lambda x: unit * POINTWISE[name](inner(x)), points(99, dtype=dtype), [0])
    assert met
    assert not warnings_in(caplog)


def test_each_model_is_judged_for_itself(caplog):
    def run(inner, dim):
        psqp.derivatives(lambda x: inner(x).cumsum(dim), points(COUNT), [0])
        return len(warnings_in(caplog))

    first, second = mlp(2, 4), mlp(2, 4)
    assert [run(first, 1), run(first, 0), run(first, 0), run(second, 0)] == [0, 1, 1, 2]


def test_a_model_without_weights_or_in_torchscript(caplog):
    with warnings.catch_warnings(action="ignore"):  # of its deprecation
        scripted = torch.jit.trace(lambda x: x.cumsum(0), points(COUNT))
    for number, net in enumerate([lambda x: x - x.mean(), scripted, nn.Softmax(0)], 1):
        with torch.no_grad():
            psqp.derivatives(net, points(COUNT), [0])
        assert len(warnings_in(caplog)) == number


def test_a_coupling_that_grows_from_zero_is_found_later(caplog):
    inner, gate = mlp(2, 1), torch.zeros(()).double()
    for call in range(101):
        psqp.derivatives(lambda x: inner(x) + gate * inner(x).mean(), points(COUNT), [0])
        assert len(warnings_in(caplog)) == call // 100
        gate.add_(0.1)


def test_the_test_is_not_repeated_at_each_call():
    inner, passes = mlp(2, 1), []

    def counted(x):
        h = inner(x)
        h.register_hook(lambda grad: passes.append(None))
        return h

    counts = []
    for count in (COUNT, COUNT, 21, 35):
        passes.clear()
        psqp.derivatives(lambda x: counted(x).view(len(x), 1), points(count), [0])
        counts.append(len(passes))
    assert counts == [3, 1, 1, 1]


def test_inside_a_constraint(caplog):
    net = nn.Sequential(mlp(2, 4), nn.Softmax(0))
    slope = lambda net, x: psqp.derivatives(net, x, [0])[1]
    linearized(psqp.PointConstraints(net, slope, points(COUNT)), net.parameters())
    assert len(warnings_in(caplog)) == 1
