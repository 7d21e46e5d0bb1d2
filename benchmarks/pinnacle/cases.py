"""Fourteen cases of PINNacle (Hao et al., 2023) and convection, as DeepXDE's users write them.

Each is a function from the folder of the reference data to a `Case`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import or_

import deepxde as dde
import numpy as np
import torch
from deepxde.geometry import (
    Disk,
    GeometryXTime,
    Hypercube,
    Hypersphere,
    Interval,
    Rectangle,
    Sphere,
    TimeDomain,
)
from deepxde.icbc import IC, DirichletBC, NeumannBC, OperatorBC, PeriodicBC, PointSetBC, RobinBC
from numpy import pi

from benchmarks.pinnacle.references import DISCS
from psqp_dist.problems.shock import Shock

NOISE = 0.1  # of the inverse problems' measurements


@dataclass
class Case:
    """A problem, and the solution at some points.

    Attributes:
        options: For `solve`.
        features: A transform of the inputs, by which a problem is periodic.
    """

    data: dde.data.PDE
    outputs: int
    points: np.ndarray
    true: np.ndarray
    options: dict = field(default_factory=dict)
    features: Callable | None = None

    def error(self, model, where=slice(None)):
        """The relative L2 error over all outputs together."""
        true = self.true[where]
        found = model.predict(self.points[where])
        return float(np.linalg.norm(found - true) / np.linalg.norm(true))


# The points are those of DeepXDE's own training, and `solve` picks others.


def steady(domain, equations, conditions):
    return dde.data.PDE(domain, equations, conditions, 2048, 512, "pseudo")


def evolving(domain, equations, conditions):
    return dde.data.TimePDE(domain, equations, conditions, 2048, 512, 512, "pseudo")


def d(u, x, j, i=0):
    return dde.grad.jacobian(u, x, i, j)


def dd(u, x, j, i=0):
    return dde.grad.hessian(u, x, i, j, j)


def laplacian(u, x, dimensions, i=0):
    return sum(dd(u, x, j, i) for j in range(dimensions))


def anywhere(_, is_on):
    return is_on


def where(column, *values):
    return lambda x, is_on: is_on and any(abs(x[column] - value) < 1e-6 for value in values)


def on(shape):
    return lambda x, is_on: is_on and shape.on_boundary(x[: shape.dim])


def off(side):
    return lambda x, is_on: is_on and not side(x, is_on)


def equal_to(value):
    return lambda _: value


def without(shape, holes):
    # DeepXDE's time to draw from a chain of differences doubles with each of them.
    return shape - reduce(or_, holes)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def stored(folder, name, dimensions):
    table = np.load(folder / "pinnacle" / f"{name}.npy").astype(float)
    return table[:, :dimensions], table[:, dimensions:]


def scattered(domain, solution):
    points = domain.random_points(20_000)
    return points, solution(points)


def burgers(_):
    def equation(x, u):
        return d(u, x, 1) + u * d(u, x, 0) - 0.01 / pi * dd(u, x, 0)

    domain = GeometryXTime(Interval(-1, 1), TimeDomain(0, 1))
    conditions = [
        IC(domain, lambda x: -np.sin(pi * x[:, :1]), anywhere),
        DirichletBC(domain, equal_to(0), anywhere),
    ]
    x, u = Shock.solution(None, between=False)
    return Case(evolving(domain, equation, conditions), 1, grid(x, Shock.times), u.reshape(-1, 1))


def poisson_holes(folder):
    square = Rectangle([-0.5, -0.5], [0.5, 0.5])
    domain = without(square, [Disk(centre, 0.1) for centre in grid([-0.3, 0.3], [-0.3, 0.3])])
    conditions = [
        DirichletBC(domain, equal_to(1), on(square)),
        DirichletBC(domain, equal_to(0), off(on(square))),
    ]
    data = steady(domain, lambda x, u: laplacian(u, x, 2), conditions)
    return Case(data, 1, *stored(folder, "poisson1_cg_data", 2))


def poisson_boltzmann(folder):
    def equation(x, u):
        waves = torch.sin(pi * x[:, :1]) * torch.sin(4 * pi * x[:, 1:])
        source = 10 * (17 + x.square().sum(1, keepdim=True)) * waves
        return 64 * u - laplacian(u, x, 2) - source

    square = Rectangle([-1, -1], [1, 1])
    domain = without(square, [Disk([x, y], radius) for x, y, radius in DISCS])
    conditions = [
        DirichletBC(domain, equal_to(0.2), on(square)),
        DirichletBC(domain, equal_to(1), off(on(square))),
    ]
    return Case(steady(domain, equation, conditions), 1, *stored(folder, "poisson_boltzmann2d", 2))


def poisson_3d(folder):
    def equation(x, u):
        waves = torch.sin(pi * x * x.new_tensor([1, 10, 5]))
        squared = x.square().sum(1, keepdim=True)
        source = 20 * waves.sum(1, keepdim=True).exp() * (squared - 1) / (squared + 1)
        source = source + 100 * waves.prod(1, keepdim=True)
        return torch.where(x[:, 2:] < 0.5, 64, 100) * u - laplacian(u, x, 3) - source

    balls = [(0.4, 0.3, 0.6, 0.2), (0.6, 0.7, 0.6, 0.2), (0.2, 0.8, 0.7, 0.1), (0.6, 0.2, 0.3, 0.1)]
    domain = without(Hypercube([0] * 3, [1] * 3), [Sphere(ball[:3], ball[3]) for ball in balls])
    data = steady(domain, equation, [NeumannBC(domain, equal_to(0), anywhere)])
    return Case(data, 1, *stored(folder, "poisson_3d", 3))


def heat_multiscale(_):
    def equation(x, u):
        return d(u, x, 2) - dd(u, x, 0) / (500 * pi) ** 2 - dd(u, x, 1) / pi**2

    def solution(x):
        decay = np.exp(-(1 + (20 / 500) ** 2) * x[:, 2:])
        return np.sin(20 * pi * x[:, :1]) * np.sin(pi * x[:, 1:2]) * decay

    domain = GeometryXTime(Rectangle([0, 0], [1, 1]), TimeDomain(0, 5))
    conditions = [IC(domain, solution, anywhere), DirichletBC(domain, equal_to(0), anywhere)]
    return Case(evolving(domain, equation, conditions), 1, *scattered(domain, solution))


def heat_exchanger(folder):
    large = np.vstack([grid([-4, 4], [-9, -3, 3, 9]), grid([0], [-6, 0, 6])])
    small = grid([-3.2, 3.2], [-6, 0, 6])

    def on_discs(centres, radius):
        return lambda x, is_on: is_on and np.hypot(*(centres - x[:2]).T).min() < 1.01 * radius

    plate = Rectangle([-8, -12], [8, 12])
    holes = [Disk(centre, 1) for centre in large] + [Disk(centre, 0.4) for centre in small]
    domain = GeometryXTime(without(plate, holes), TimeDomain(0, 3))
    conditions = [
        IC(domain, equal_to(0), anywhere),
        RobinBC(domain, lambda _, u: 5 - u, on_discs(large, 1)),
        RobinBC(domain, lambda _, u: 1 - u, on_discs(small, 0.4)),
        RobinBC(domain, lambda _, u: 0.1 - u, on(plate)),
    ]
    data = evolving(domain, lambda x, u: d(u, x, 2) - laplacian(u, x, 2), conditions)
    places, u = stored(folder, "heat_complex", 2)
    times = np.tile(np.linspace(0, 3, 31), len(places))
    return Case(data, 1, np.column_stack([places.repeat(31, 0), times]), u.reshape(-1, 1))


def navier_stokes(reynolds):
    def equations(x, flow):
        momentum = [
            flow[:, :1] * d(flow, x, 0, i)
            + flow[:, 1:2] * d(flow, x, 1, i)
            + d(flow, x, i, 2)
            - laplacian(flow, x, 2, i) / reynolds
            for i in (0, 1)
        ]
        return [*momentum, d(flow, x, 0, 0) + d(flow, x, 1, 1)]

    return equations


def lid_driven(folder):
    domain = Rectangle([0, 0], [1, 1])
    lid = where(1, 1)
    conditions = [
        DirichletBC(domain, lambda x: 4 * x[:, :1] * (1 - x[:, :1]), lid, 0),
        DirichletBC(domain, equal_to(0), off(lid), 0),
        DirichletBC(domain, equal_to(0), anywhere, 1),
        PointSetBC([[0, 0]], [[0]], 2),
    ]
    data = steady(domain, navier_stokes(100), conditions)
    return Case(data, 3, *stored(folder, "lid_driven_a4", 2))


def back_step(folder, is_straightened=False):
    domain = Rectangle([0, 0], [4, 2]) - Rectangle([-1, 1], [2, 3])
    inlet = where(0, 0)
    outlet = where(0, 4)
    conditions = [
        DirichletBC(domain, lambda x: 4 * x[:, 1:] * (1 - x[:, 1:]), inlet, 0),
        DirichletBC(domain, equal_to(0), off(where(0, 0, 4)), 0),
        DirichletBC(domain, equal_to(0), anywhere if is_straightened else off(outlet), 1),
        DirichletBC(domain, equal_to(0), outlet, 2),
    ]
    data = steady(domain, navier_stokes(100), conditions)
    return Case(data, 3, *stored(folder, "ns_0_obstacle", 2))


def wave(_):
    def solution(x):
        x, t = x[:, :1], x[:, 1:]
        return np.sin(pi * x) * np.cos(2 * pi * t) + np.sin(4 * pi * x) * np.cos(8 * pi * t) / 2

    domain = GeometryXTime(Interval(0, 1), TimeDomain(0, 1))
    conditions = [
        IC(domain, solution, anywhere),
        OperatorBC(domain, lambda x, u, _: d(u, x, 1), lambda x, _: x[1] == 0),
        DirichletBC(domain, equal_to(0), anywhere),
    ]
    data = evolving(domain, lambda x, u: dd(u, x, 1) - 4 * dd(u, x, 0), conditions)
    return Case(data, 1, *scattered(domain, solution))


def kuramoto_sivashinsky(folder):
    def equation(x, u):
        u_xx = dd(u, x, 0)
        spread = 100 / 16**2 * u_xx + 100 / 16**4 * dd(u_xx, x, 0)
        return d(u, x, 1) + 100 / 16 * u * d(u, x, 0) + spread

    def periodic(x):
        return torch.cat([x[:, :1].cos(), x[:, :1].sin(), x[:, 1:]], 1)

    domain = GeometryXTime(Interval(0, 2 * pi), TimeDomain(0, 1))
    start = IC(domain, lambda x: np.cos(x[:, :1]) * (1 + np.sin(x[:, :1])), anywhere)
    reference = stored(folder, "Kuramoto_Sivashinsky", 2)
    return Case(evolving(domain, equation, [start]), 1, *reference, {"windows": 10}, periodic)


def poisson_5d(_):
    def equation(x, u):
        return laplacian(u, x, 5) + pi**2 / 4 * torch.sin(pi / 2 * x).sum(1, keepdim=True)

    def solution(x):
        return np.sin(pi / 2 * x).sum(1, keepdims=True)

    domain = Hypercube([0] * 5, [1] * 5)
    data = steady(domain, equation, [DirichletBC(domain, solution, anywhere)])
    return Case(data, 1, *scattered(domain, solution))


def heat_5d(_):
    def equation(x, u):
        squared = x[:, :5].square().sum(1, keepdim=True)
        return d(u, x, 5) - (laplacian(u, x, 5) - squared * torch.exp(squared / 2 + x[:, 5:])) / 5

    def solution(x):
        return np.exp(np.square(x[:, :5]).sum(1, keepdims=True) / 2 + x[:, 5:])

    domain = GeometryXTime(Hypersphere([0] * 5, 1), TimeDomain(0, 1))
    conditions = [IC(domain, solution, anywhere), NeumannBC(domain, solution, anywhere)]
    return Case(evolving(domain, equation, conditions), 1, *scattered(domain, solution))


def conduction(x, both):
    """∇·(a·∇u) in the plane, for the outputs (u, a)."""
    return sum(d(both[:, 1:] * d(both, x, j), x, j) for j in (0, 1))


def inverse(domain, equations, solution, measured_at):
    """u is measured with noise, and the conductivity a is known on the boundary."""
    noise = np.random.normal(0, NOISE, (len(measured_at), 1))
    measured = PointSetBC(measured_at, solution(measured_at)[:, :1] + noise)
    conditions = [measured, DirichletBC(domain, lambda x: solution(x)[:, 1:], anywhere, 1)]
    make = evolving if isinstance(domain, GeometryXTime) else steady
    data = make(domain, equations, conditions)
    return Case(data, 2, *scattered(domain, solution), {"noise": {measured: NOISE}})


def poisson_inverse(_):
    def equation(x, both):
        sines = torch.sin(pi * x)
        a = 1 / (1 + (x.square() + (x - 1).square()).sum(1, keepdim=True))
        drift = ((2 * x - 1) * torch.cos(pi * x) * sines.flip(1)).sum(1, keepdim=True)
        source = 2 * pi**2 * a * sines.prod(1, keepdim=True) + 2 * pi * a * a * drift
        return conduction(x, both) + source

    def solution(x):
        a = 1 / (1 + (x**2 + (x - 1) ** 2).sum(1))
        return np.column_stack([np.sin(pi * x).prod(1), a])

    nodes = np.linspace(0, 1, 50)
    return inverse(Rectangle([0, 0], [1, 1]), equation, solution, grid(nodes, nodes))


def heat_inverse(folder):
    def equations(x, both):
        sines = torch.sin(pi * x[:, :2])
        bump = sines.prod(1, keepdim=True)
        slopes = (torch.cos(pi * x[:, :2]) * sines.flip(1)).square().sum(1, keepdim=True)
        source = torch.exp(-x[:, 2:]) * ((4 * pi**2 - 1) * bump + pi**2 * (2 * bump**2 - slopes))
        # PINNacle keeps t from the network for a. With one network, that is an equation.
        return [d(both, x, 2) - conduction(x, both) - source, d(both, x, 2, 1)]

    def solution(x):
        bump = np.sin(pi * x[:, :2]).prod(1)
        return np.column_stack([np.exp(-x[:, 2]) * bump, 2 + bump])

    domain = GeometryXTime(Rectangle([-1, -1], [1, 1]), TimeDomain(0, 1))
    return inverse(domain, equations, solution, stored(folder, "heatinv_points", 3)[0])


def convection(_):
    def solution(x):
        return np.sin(x[:, :1] - 50 * x[:, 1:])

    domain = GeometryXTime(Interval(0, 2 * pi), TimeDomain(0, 1))
    conditions = [IC(domain, solution, anywhere), PeriodicBC(domain, 0, where(0, 0))]
    data = evolving(domain, lambda x, u: d(u, x, 1) + 50 * d(u, x, 0), conditions)
    return Case(data, 1, *scattered(domain, solution), {"windows": 5})


# Each case, and the least error in PINNacle's paper over all its methods.
PINNACLE = {
    "Burgers1d": (burgers, 1.3e-2),
    "Poisson2d-C": (poisson_holes, 1.2e-2),
    "Poisson2d-CG": (poisson_boltzmann, 1.4e-2),
    "Poisson3d-CG": (poisson_3d, 9.5e-2),
    "Heat2d-MS": (heat_multiscale, 1.7e-2),
    "Heat2d-CG": (heat_exchanger, 2.4e-2),
    "NS2d-C": (lid_driven, 3.6e-2),
    "NS2d-CG": (back_step, 8.2e-2),
    "Wave1d": (wave, 9.8e-2),
    "KS": (kuramoto_sivashinsky, 0.96),
    "PNd": (poisson_5d, 4.6e-4),
    "HNd": (heat_5d, 1.2e-4),
    "PInv": (poisson_inverse, 2.0e-2),
    "HInv": (heat_inverse, 5.3e-2),
}
OTHERS = {
    "convection": (convection, None),
    # The reference has v = 0 at the outlet, which PINNacle's problem leaves open.
    "NS2d-CG, v = 0 at the outlet": (partial(back_step, is_straightened=True), None),
}
