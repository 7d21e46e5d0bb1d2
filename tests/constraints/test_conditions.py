"""Lists and dicts of conditions, and points in all their forms."""

import copy
import re
from collections import UserDict, namedtuple

import numpy as np
import pytest
import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.runtime import memory
from tests.jacobian.cases import CASES
from tests.reference import flat, linearize
from tests.support import (
    OPTIMIZERS,
    assert_follows_reference,
    assert_same_weights,
    jet_residual,
    mlp,
    points,
    take_steps,
    tutorial_residual,
    value_residual,
)


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = mlp(), mlp(2, 9, 1, seed=1)

    def forward(self, x):
        return self.first(x) + self.second(x)


def conditions(net):
    return {
        "values": psqp.PointConstraints(net.first, value_residual, points(3)),
        "norm": lambda: net.first[0].weight.square().sum() - 4,
        "equations": [
            psqp.PointConstraints(net.second, jet_residual, points(4, seed=3)),
            psqp.PointConstraints(net, tutorial_residual, points(2, seed=4)),
        ],
        "none": psqp.PointConstraints(net, value_residual, points(0)),
        "interface": psqp.PointConstraints(
            net.first, lambda n, x: n(x) - net.second(x), points(2, seed=5)
        ),
        "mean": lambda: net(points(7)).mean(),
    }


def concatenated(net):
    parts = [part for c in conditions(net).values() for part in (c if isinstance(c, list) else [c])]
    return lambda: torch.cat([part().reshape(-1) for part in parts])


def assert_parts_follow_reference(name):
    return assert_follows_reference(Pair(), conditions, name, plain=concatenated)


@pytest.mark.parametrize("small", [2**18, 0])
@pytest.mark.parametrize("name", ["sqp-adam", "adam-con"])
def test_parts_take_the_step_of_their_concatenation(name, small, set_sizes):
    set_sizes(DENSE_JACOBIAN=small)
    routes = dict(
        line.split(": ") for line in assert_parts_follow_reference(name).info.route.splitlines()
    )
    assert {routes[key] for key in ("values", "equations[0]", "interface")} == {"layer factors"}
    assert "plain callable" in routes["mean"]


@pytest.mark.parametrize("exact_up_to", [0, 100])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_takes_parts_with_groups(name, exact_up_to, set_sizes):
    set_sizes(DENSE_JACOBIAN=0)
    set_sizes(EXACT_METRIC_ROWS=exact_up_to)
    nets = Pair(), Pair()
    for net, form in zip(nets, (conditions, concatenated), strict=True):
        groups = [
            {"params": net.first.parameters()},
            {"params": net.second.parameters(), "lr": 3e-4},
        ]
        take_steps(net, OPTIMIZERS[name](groups, form(net), 1e-3), 12)
    assert_same_weights(*nets, 1e-8)


def test_conditions_and_points_change_between_steps():
    model, more = mlp(), points(2, seed=7)
    constraints = {"values": psqp.PointConstraints(model, value_residual, points(2))}
    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full")
    for change, m in [
        (lambda: None, 2),
        (lambda: setattr(constraints["values"], "points", points(5).numpy()), 5),
        (lambda: constraints.update(more=lambda: model(more)), 7),
        (lambda: more.resize_(1, 2), 6),
        (lambda: setattr(constraints["values"], "points", points(1)), 2),
    ]:
        change()
        take_steps(model, optimizer, 2)
        assert len(optimizer.info.multipliers) == m
        assert optimizer.restore(1e-11) <= 1e-11
        assert max(part().abs().max() for part in constraints.values()) <= 1e-11


def test_a_length_that_changes_within_a_step_is_refused():
    x, lengths = nn.Parameter(torch.ones(4)), iter([2, 3])
    with pytest.raises(ValueError, match="length from 2 to 3 within one step"):
        psqp.SQP([x], lambda: x[: next(lengths)] ** 2, normal_step="full").step()
    assert x.tolist() == [1] * 4


Labelled = namedtuple("Labelled", "x y")


class Tagged(torch.Tensor):
    def column(self, name):
        return self[:, self.labels.index(name), None]


def tagged(x):
    x = x.as_subclass(Tagged)
    x.labels = ["x", "t"]
    return x


X = points(4).float().double()
FORMS = {
    "NumPy": (X.numpy()[::-1].copy()[::-1], value_residual),
    "float32": (X.float(), value_residual),
    "a named tuple": (Labelled(X.numpy(), X[:, :1].float()), lambda net, p: net(p.x) - p.y),
    "a list": ([X, X[:, :1]], lambda net, p: net(p[0]) - p[1]),
    "a dict": (
        {"x": X, "by": {"k": 0, "rows": np.arange(4)}},
        lambda net, p: net(p["x"]) - X[p["by"]["rows"], p["by"]["k"], None],
    ),
    "a mapping": (UserDict(x=X), lambda net, p: value_residual(net, **p)),
    "a subclass": (tagged(X), lambda net, p: net(p) - p.column("x")),
}


def assert_form_follows_reference(name):
    given, residual = FORMS[name]
    optimizer = assert_follows_reference(
        mlp(),
        lambda net: psqp.PointConstraints(net, residual, given),
        plain=lambda net: lambda: value_residual(net, X),
    )
    assert optimizer.info.route == "layer factors"


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_points(name):
    assert_form_follows_reference(name)


def test_a_subclass_reaches_the_model_through_derivatives():
    def residual(net, p):
        return psqp.derivatives(lambda y: net(y) * y.column("t"), p, [0])[1]

    def plain(net):
        return lambda: psqp.derivatives(net, X, [0])[1] * X[:, 1:]

    assert_follows_reference(
        mlp(), lambda n: psqp.PointConstraints(n, residual, tagged(X)), plain=plain
    )


def test_float64_points_take_a_float32_models_dtype():
    model = mlp(dtype=torch.float32)
    constraints = psqp.PointConstraints(model, jet_residual, X.numpy())
    torch.testing.assert_close(constraints(), jet_residual(model, X.float()))
    with torch.inference_mode():
        torch.testing.assert_close(constraints(), jet_residual(model, X.float()))


@pytest.mark.parametrize(
    ("given", "message"),
    [([[0.0, 1.0]], "this list holds none"), ({"x": X, "y": X[:2]}, r"lengths: \[2, 4\]")],
)
def test_bad_points_are_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        psqp.PointConstraints(mlp(), value_residual, given)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda net: 3, "'bad' must be a callable"),
        (lambda net: lambda: net(X).detach(), "^bad: the constraints are detached"),
        (lambda net: lambda: {}["key"], "was in bad"),
        (lambda net: lambda: net(X)[:, 0] / X.new([1, 1, 0, 1]), r"rows \[2\] of bad"),
    ],
)
def test_errors_name_the_part(part, message):
    model = mlp()
    with pytest.raises(Exception, match=message):
        psqp.SQP(model.parameters(), {"good": lambda: model(X), "bad": part(model)}).step()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("coefficient", "^layer factors$"),
        ("weight norm", "^layer factors$"),
        ("checkpointed", "^layer factors$"),
        ("complex", "^layer factors; vmap for z, whose operations have no factors$"),
        ("neighbours", "^a backward pass for each row, because its rows are not pointwise"),
    ],
)
def test_the_route_says_how_and_why(name, words):
    model = CASES[name].model()
    optimizer = psqp.SQP(model.parameters(), psqp.PointConstraints(model, CASES[name].residual, X))
    optimizer.step()
    assert re.search(words, optimizer.info.route), optimizer.info.route


def test_the_route_names_an_operation_with_no_rule():
    model = mlp()
    constraints = psqp.PointConstraints(
        model, lambda net, x: jet_residual(lambda y: net(y.cumsum(1)), x), X
    )
    optimizer = psqp.SQP(model.parameters(), constraints)
    optimizer.step()
    assert optimizer.info.route == "layer factors; derivatives take nested autograd, for Cumsum"


def test_advice_on_memory_fits_the_case(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device: 10**9)
    model = mlp()
    with pytest.raises(MemoryError, match=r"Gram matrix of 9,000 .* fewer constraints\.$"):
        psqp.SQP(
            model.parameters(), psqp.PointConstraints(model, value_residual, points(9000))
        ).step()


@pytest.mark.parametrize("retain_graph", [True, False])
@pytest.mark.parametrize("pointwise", [True, False])
def test_the_losss_forward_pass_is_refused_under_the_full_step(retain_graph, pointwise):
    model = mlp()
    before, outputs = flat(model.parameters()), model(X)
    constraints = psqp.PointConstraints(model, lambda net, x: net(x + 1) - outputs, X)
    constraints = constraints if pointwise else lambda: outputs.mean() + model(X + 1).mean()
    outputs.square().sum().backward(retain_graph=retain_graph)
    with pytest.raises(ValueError, match="reuses an earlier forward pass"):
        psqp.SQPAdam(model.parameters(), constraints, normal_step="full").step()
    assert torch.equal(flat(model.parameters()), before)


def test_the_losss_forward_pass_serves_the_scaled_step_while_its_graph_lasts():
    model = mlp()
    twin = copy.deepcopy(model)
    optimizer = psqp.SQPAdam(model.parameters(), lambda: outputs.mean() - 3)
    other = psqp.SQPAdam(twin.parameters(), lambda: twin(X).mean() - 3)
    for _ in range(3):
        outputs = model(X)
        (outputs.square().sum() + twin(X).square().sum()).backward(retain_graph=True)
        optimizer.step()
        other.step()
    assert_same_weights(model, twin)
    outputs = model(X)
    outputs.sum().backward()
    with pytest.raises(ValueError, match="retain_graph=True"):
        optimizer.step()


def test_old_views_of_weights_and_other_networks_outputs_are_no_reuse():
    model = mlp()
    row, target = model[0].weight[0], mlp(seed=1)(X)
    constraints = [lambda: row.square().sum() - 1, lambda: model(X) - target]
    assert psqp.SQP(model.parameters(), constraints).restore(1e-12) <= 1e-12


def test_rows_that_mix_only_once_there_are_several_points_are_caught():
    model = CASES["no linear layer"].model()
    constraints = psqp.PointConstraints(model, lambda net, x: net(x) - 0.5 * net(x).mean(), X[:1])
    params, optimizer = list(model.parameters()), psqp.SQP(model.parameters(), constraints, 0.1)
    optimizer.step()
    constraints.points = X
    (c, rows), before = linearize(constraints, params), flat(params)
    optimizer.step()
    torch.testing.assert_close(rows @ (flat(params) - before), -0.1 * c)
