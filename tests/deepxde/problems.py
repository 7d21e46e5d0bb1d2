"""Small problems with known solutions, in DeepXDE's default float32."""

import deepxde as dde
import numpy as np
import torch
from deepxde.geometry import GeometryXTime, Interval, TimeDomain
from deepxde.icbc import IC, DirichletBC


def anywhere(_, is_on):
    return is_on


def at(place, column=0):
    return lambda x, is_on: is_on and np.isclose(x[column], place, atol=0)


def model_of(data, outputs=1, widths=(8, 8), inputs=None):
    torch.manual_seed(0)
    np.random.seed(0)
    sizes = [inputs or data.geom.dim, *widths, outputs]
    return dde.Model(data, dde.nn.FNN(sizes, "tanh", "Glorot normal"))


def error(model, solution):
    """Relative to how much each output varies."""
    x = model.data.geom.random_points(300).astype(float)
    true = solution(x)
    return (np.abs(model.predict(x) - true).max(0) / np.ptp(true, axis=0)).max()


def sine(x):
    return np.sin(np.pi * x)


def poisson(x, u):
    return dde.grad.hessian(u, x) + np.pi**2 * torch.sin(np.pi * x)


def on_line(equation=poisson, conditions=None, **options):
    line = Interval(0, 1)
    conditions = conditions(line) if conditions else [DirichletBC(line, lambda _: 0, anywhere)]
    return dde.data.PDE(line, equation, conditions, 16, 2, "pseudo", **options)


def cooling(x):
    return np.sin(np.pi * x[:, :1]) * np.exp(-x[:, 1:])


def heat():
    def equation(x, u):
        return dde.grad.jacobian(u, x, j=1) - dde.grad.hessian(u, x) / np.pi**2

    domain = GeometryXTime(Interval(0, 1), TimeDomain(0, 1))
    conditions = [IC(domain, cooling, anywhere), DirichletBC(domain, lambda _: 0, anywhere)]
    return dde.data.TimePDE(domain, equation, conditions, 40, 10, 10, "pseudo")


def weights(model):
    return torch.cat([param.detach().reshape(-1) for param in model.net.parameters()])
