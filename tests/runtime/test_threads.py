"""Nothing of ours reaches another thread's work, or outlasts the calls that need it."""

import threading
from contextlib import contextmanager

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.support import mlp, points, value_residual


def first_order(residual, net):
    constraints = psqp.PointConstraints(net, residual, points(3))
    psqp.SQPAdam(net.parameters(), constraints, normal_step="full").step()


CALLS = {
    "a step": first_order,
    "a callable": lambda residual, net: psqp.SQP(
        net.parameters(), lambda: residual(net, points(3))
    ).restore(1e-9),
    "Gauss–Newton": lambda residual, net: psqp.SQPGaussNewton(net.parameters(), None).step(
        psqp.Residuals(net, residual, points(20))
    ),
    "derivatives": lambda residual, net: psqp.derivatives(
        lambda x: residual(net, x), points(3), [0]
    ),
}


@contextmanager
def paused(name, residual=value_residual):
    """In the block another thread is inside that call. Its errors are raised afterwards."""
    inside, go, errors, net = threading.Event(), threading.Event(), [], mlp()

    def waiting(net, x):
        values = residual(net, x)
        inside.set()
        assert go.wait(30)
        return values

    def work():
        try:
            CALLS[name](waiting, net)
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        assert inside.wait(30), errors
        yield
    finally:
        go.set()
        thread.join()
    assert not errors


@pytest.mark.parametrize("name", CALLS)
def test_other_threads_keep_their_dropout_and_their_autocast(name):
    other = nn.Sequential(nn.Linear(4, 1000), nn.Dropout(0.5))
    with paused(name), torch.autocast("cpu"):
        output = other(torch.ones(1, 4))
        assert (other.training, output.dtype) == (True, torch.bfloat16)
        assert (output == 0).sum() > 400


@pytest.mark.parametrize("name", CALLS)
def test_other_threads_random_numbers_are_not_drawn_again(name):
    drawn = []

    def residual(net, x):
        thread = threading.Thread(target=lambda: drawn.append(torch.rand(()).item()))
        thread.start()
        thread.join()
        return value_residual(net, x)

    net = mlp()
    CALLS[name](residual, net)
    drawn.append(torch.rand(()).item())
    torch.manual_seed(0)
    mlp()
    assert drawn == [torch.rand(()).item() for _ in drawn]


@pytest.mark.parametrize("second", CALLS)
@pytest.mark.parametrize("first", ["a step", "derivatives"])
def test_switches_return_when_the_last_overlapping_call_ends(first, second, request):
    graphs, recurrent = [], nn.GRU(2, 1).double()
    compiled = torch.compile(lambda x: x.sin() + 1, backend=lambda g, _: graphs.append(g) or g)
    torch.set_float32_matmul_precision("medium")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    request.addfinalizer(torch.compiler.reset)
    residual = lambda net, x: net(x) + 0 * recurrent(x[None])[0][0]
    calls = paused(first, residual), paused(second, residual)
    for call in calls:
        call.__enter__()
    calls[0].__exit__(None, None, None)
    if second != "derivatives":
        assert torch.get_float32_matmul_precision() == "highest"
    calls[1].__exit__(None, None, None)
    assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.enabled) == ("medium", True)
    compiled(torch.ones(2))
    assert graphs
