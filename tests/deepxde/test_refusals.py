"""What `solve` cannot take is named, and the model stays as it was."""

import deepxde as dde
import numpy as np
import pytest
import torch
from deepxde.icbc import DirichletBC, OperatorBC, PointSetBC, RobinBC

from psqp_dist.deepxde import solve
from tests.deepxde.problems import anywhere, heat, model_of, on_line, poisson, weights


def with_condition(make):
    return lambda: on_line(poisson, lambda line: [make(line)])


def integral():
    line = dde.geometry.Interval(0, 1)
    return dde.data.IDE(line, lambda x, u, matrix: u, [], 4, num_domain=4)


def with_last_time():
    data = heat()
    last = PointSetBC([[0.5, 1.0]], 0.0)
    return dde.data.TimePDE(data.geom, data.pde, [last], 10)


STRANGER = PointSetBC([[0.5]], 1.0)
REFUSED = {
    "not IDE": (integral, {}),
    "pde is None": (lambda: on_line(None), {}),
    "the equations: the value at a point depends": (lambda: on_line(lambda x, u: u - u.mean()), {}),
    "must give a row for each": (lambda: on_line(lambda x, u: u.sum()), {}),
    "auxiliary_var_function": (lambda: on_line(lambda x, u, a: u), {}),
    r"bcs\[0\] \(OperatorBC\): the value": (
        with_condition(lambda line: OperatorBC(line, lambda x, u, _: u - x.mean(), anywhere)),
        {},
    ),
    r"bcs\[0\] \(DirichletBC\) holds at no point": (
        with_condition(lambda line: DirichletBC(line, np.sin, lambda x, _: x[0] > 2)),
        {},
    ),
    "return a column": (
        with_condition(lambda line: RobinBC(line, lambda x, u: u[:, 0], anywhere)),
        {},
    ),
    "GeometryXTime": (on_line, {"windows": 2}),
    "last time alone": (with_last_time, {"windows": 2}),
    "windows must be": (heat, {"windows": 0}),
    "at least as many steps": (heat, {"windows": 3}),
    "steps must be": (on_line, {"steps": -1}),
    "seconds must be": (on_line, {"seconds": float("nan")}),
    "must be dde.Variables": (on_line, {"variables": [1.0]}),
    "occurs in no equation": (on_line, {"variables": [dde.Variable(1.0)]}),
    "noise must map": (on_line, {"noise": 0.1}),
    "not in the data's bcs": (on_line, {"noise": {STRANGER: 0.1}}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_it_is_refused_by_name_before_anything_changes(words):
    data, options = REFUSED[words]
    model = model_of(data())
    before = weights(model)
    with pytest.raises((TypeError, ValueError), match=words):
        solve(model, **{"steps": 2} | options)
    assert weights(model).dtype == torch.float32
    assert torch.equal(weights(model), before)
    assert model.opt is None


def test_a_variable_that_was_left_out_is_named():
    k = dde.Variable(1.0)
    with pytest.warns(UserWarning, match="not in variables"):
        solve(model_of(on_line(lambda x, u: k * poisson(x, u))), steps=0)
