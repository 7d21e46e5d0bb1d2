import pytest
import torch
from torch import nn

import psqp_dist as psqp
from tests.reference import assign, flat, gradient, linearize
from tests.support import assert_same_weights, fit_loss, mlp, points, take_steps

INNER = {
    "sgd": lambda params: torch.optim.SGD(params, 0.02, momentum=0.9, nesterov=True),
    "adamw": lambda params: torch.optim.AdamW(params, 0.02, weight_decay=0.1),
    "rmsprop": lambda params: torch.optim.RMSprop(params, 0.02),
    "muon": lambda params: torch.optim.Muon(params, 0.02),
    "adagrad": lambda params: torch.optim.Adagrad(params, 0.02),
    "adadelta": lambda params: torch.optim.Adadelta(params, 0.02, rho=0.8),
}


def matrices(model):
    return [param for param in model.parameters() if param.ndim == 2]


@pytest.mark.parametrize("name", INNER)
def test_the_inner_rule_runs_between_two_explicit_projections(name):
    if name == "muon" and not hasattr(torch.optim, "Muon"):
        pytest.skip("this torch has no Muon")
    model, twin, x = mlp(), mlp(), points(3)
    take_steps(model, psqp.Projected(INNER[name](matrices(model)), lambda: model(x), rho=0.5), 5)
    params = matrices(twin)
    inner = INNER[name](params)
    for _ in range(5):
        c, jacobian = linearize(lambda: twin(x), params)
        start, inverse = flat(params), jacobian.pinverse()
        projector = torch.eye(len(start)).double() - inverse @ jacobian
        g = gradient(fit_loss(twin, points(9, seed=2)), params)
        for param in params:
            param.grad = torch.empty_like(param)
        assign([param.grad for param in params], projector @ g)
        inner.step()
        assign(params, start + projector @ (flat(params) - start) - 0.02 * 0.5 * inverse @ c)
    assert_same_weights(model, twin, 1e-9)


def test_a_used_optimizer_keeps_its_state_its_scheduler_and_its_unused_parameters():
    models = mlp(), mlp()
    for model, wrap in zip(models, (True, False), strict=True):
        model.unused = nn.Parameter(torch.ones(2).double())
        inner = INNER["adamw"](model.parameters())
        scheduler = torch.optim.lr_scheduler.ExponentialLR(inner, 0.5)
        take_steps(model, inner, 2)
        optimizer = psqp.Projected(inner, lambda: torch.empty(0)) if wrap else inner
        for _ in range(3):
            take_steps(model, optimizer, 1)
            scheduler.step()
    assert_same_weights(*models, 1e-14)


def test_an_optimizer_that_needs_a_closure_is_refused():
    with pytest.raises(TypeError, match="LBFGS"):
        psqp.Projected(torch.optim.LBFGS(mlp().parameters()), lambda: torch.empty(0))
