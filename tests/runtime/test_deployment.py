"""Constraints are those of the model in evaluation mode and full precision."""

import functools
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

import psqp_dist as psqp
from tests.support import mlp, points, take_steps, value_residual

X = points(3, dtype=torch.float32)


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.weight = nn.Parameter(torch.randn(2, 16))
        self.rest = nn.Sequential(nn.BatchNorm1d(16), nn.Dropout(0.2), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, x):
        return self.rest(functional.dropout(x @ self.weight, 0.2, self.training))

    def gap(self):
        return value_residual(self.forward, X)


class Holder:
    def __init__(self, model):
        self.model, self.hidden = model, iter(lambda: model, None)

    def gap(self):
        return self.model.gap()


FORMS = {
    "points": lambda model: psqp.PointConstraints(model, value_residual, X),
    "a closure": lambda model: lambda: value_residual(model.forward, X),
    "a method": lambda model: model.gap,
    "a partial": lambda model: functools.partial(Noisy.gap, model),
    "an attribute": lambda model: Holder(model).gap,
    "out of sight": lambda model: functools.partial(
        lambda models: value_residual(next(models), X), Holder(model).hidden
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_deployed_model_meets_the_constraints(form, autocast):
    model = Noisy()
    if autocast:  # as Accelerate does
        model.forward = torch.autocast("cpu", torch.bfloat16)(model.forward)
    model.rest[2].eval()
    modes = [module.training for module in model.modules()]
    optimizer = psqp.SQPAdam(model.parameters(), FORMS[form](model), normal_step="full")
    take_steps(model, optimizer, 5)
    assert optimizer.restore(2e-6) <= 2e-6
    assert [module.training for module in model.modules()] == modes
    assert not torch.is_autocast_enabled("cpu")
    assert value_residual(functools.partial(Noisy.forward, model.eval()), X).abs().max() <= 4e-6


def test_modes_and_settings_return_after_an_error(request):
    torch.set_float32_matmul_precision("medium")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    model, seen = Noisy(), []

    def constraints():
        seen.append((model.training, torch.get_float32_matmul_precision()))
        raise KeyError

    with pytest.raises(KeyError), torch.autocast("cpu"):
        psqp.SQP(model.parameters(), constraints).step()
    assert seen == [(False, "highest")]
    assert (model.training, torch.get_float32_matmul_precision()) == (True, "medium")


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (functional.dropout, "dropout is active"),
        (lambda h: h + torch.rand_like(h), "draws random numbers"),
        (nn.BatchNorm1d(12, affine=False, track_running_stats=False), "statistics of the points"),
        (lambda h: h.bfloat16().double(), "computes in torch.bfloat16"),
    ],
)
def test_what_cannot_be_had_is_said_once(inner, message):
    model = mlp()
    constraints = psqp.PointConstraints(model, lambda net, x: net[1:](inner(net[0](x))), points(4))
    optimizer = psqp.SQP(model.parameters(), constraints)
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer.step()
        assert message in optimizer.info.route
        optimizer.step()
    assert sum(message in str(warning.message) for warning in caught) == 1
