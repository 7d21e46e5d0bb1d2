"""The cavity with a flat lid, for `psqp train benchmarks/cavity.yaml problem.data=FILE`.

FILE is ldc_Re1000.mat, which has the velocities at Re = 1,000.
"""

import numpy as np
import scipy.io
import torch
from torch import nn

import psqp_dist as psqp


def navier_stokes(net, x, reynolds):
    flow, by_x, by_y, by_xx, by_yy = psqp.derivatives(net.flow, x, [0, 1, (0, 0), (1, 1)])
    carried = flow[:, :1] * by_x[:, :2] + flow[:, 1:2] * by_y[:, :2]
    pressure = torch.cat([by_x[:, 2:], by_y[:, 2:]], 1)
    momentum = carried + pressure - (by_xx + by_yy)[:, :2] / reynolds
    return torch.cat([momentum, by_x[:, :1] + by_y[:, 1:2]], 1)


def slip(net, walls):
    x, velocity = walls
    return net.flow(x)[:, :2] - velocity


class Speed(nn.Module):
    """`flow` gives u, v and p, and the whole the speed, by which the result is judged."""

    def __init__(self, width, depth):
        super().__init__()
        layers = [nn.Linear(2, width)]
        for _ in range(depth - 1):
            layers += nn.Tanh(), nn.Linear(width, width)
        self.layers = nn.Sequential(*layers, nn.Tanh(), nn.Linear(width, 3))
        with torch.no_grad():
            layers[0].weight.mul_(3)

    def flow(self, x):
        return self.layers(2 * x - 1)

    def forward(self, x):
        return self.flow(x)[:, :2].norm(dim=1, keepdim=True)


class Cavity(psqp.Problem):
    class Options(psqp.Problem.Options):
        data: str
        reynolds: float = 1000.0
        width: int = 20
        depth: int = 3
        points: int = 1500
        wall_points: int = 50  # on each side

    def model(self):
        return Speed(self.options.width, self.options.depth)

    def walls(self, count):
        along = (np.arange(count) + 0.5) / count
        sides = [np.column_stack([along, 0 * along + height]) for height in (1, 0)]
        x = np.vstack([*sides, *(side[:, ::-1] for side in sides)])
        velocity = np.zeros_like(x)
        velocity[:count, 0] = 1
        return x, velocity

    def terms(self):
        options = self.options

        def equations(net, x):
            return navier_stokes(net, x, options.reynolds)

        def draw(rng, count):
            return rng.random((count, 2))

        return [psqp.Term.squared(equations, draw, "auto", options.points, "equations")]

    def constraints(self, model):
        gauge = psqp.PointConstraints(model, lambda net, x: net.flow(x)[:, 2], np.full((1, 2), 0.5))
        walls = psqp.PointConstraints(model, slip, self.walls(self.options.wall_points))
        return {"pressure": gauge, "walls": walls}

    def held_out(self, split):
        reference = scipy.io.loadmat(self.options.data)
        nodes = np.linspace(0, 1, len(reference["u"]))
        x = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1).reshape(-1, 2)
        return x, np.hypot(reference["u"], reference["v"]).reshape(-1, 1)
