"""The cavity with a flat lid, for `psqp train benchmarks/cavity.yaml problem.data=FILE`.

FILE is ldc_Re1000.mat, which has the velocities at Re = 1,000. The network gives the stream
function ψ and the pressure, with u = ψ_y and v = −ψ_x. One that gives u and v lets mass leak at the
lid's corners.
"""

import numpy as np
import scipy.io
import torch
from torch import nn

import psqp_dist as psqp

CORNER = 0.2  # the reach of the lid's singular corners
ORDERS = [0, 1, (0, 0), (0, 1), (1, 1), (0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)]


def momentum(net, points, reynolds):
    _, by_x, by_y, *higher = psqp.derivatives(net.fields, points, ORDERS)
    xx, xy, yy, xxx, xxy, xyy, yyy = (both[:, 0] for both in higher)
    u, v = by_y[:, 0], -by_x[:, 0]
    along = u * xy + v * yy + by_x[:, 1] - (xxy + yyy) / reynolds
    across = -u * xx - v * xy + by_y[:, 1] + (xxx + xyy) / reynolds
    x, y = points.detach().T
    weight = (torch.hypot(torch.minimum(x, 1 - x), 1 - y) / CORNER).clamp(max=1)
    return weight[:, None] * torch.stack([along, across], 1)


def velocity(net, points):
    _, by_x, by_y = psqp.derivatives(net.fields, points, [0, 1])
    return torch.stack([by_y[:, 0], -by_x[:, 0]], 1)


def slip(net, walls):
    return velocity(net, walls[0]) - walls[1]


def crowded(shares):
    """From even numbers in [0, 1], ones that crowd toward the walls and their layers."""
    return (1 - np.cos(np.pi * shares)) / 2


class Flow(nn.Module):
    """`fields` gives ψ, which is 0 on the walls, and p. The whole gives the speed."""

    def __init__(self, width, depth):
        super().__init__()
        layers = [nn.Linear(2, width)]
        for _ in range(depth - 1):
            layers += nn.Tanh(), nn.Linear(width, width)
        self.layers = nn.Sequential(*layers, nn.Tanh(), nn.Linear(width, 2))
        with torch.no_grad():
            layers[0].weight.mul_(3)

    def fields(self, points):
        outputs = self.layers(2 * points - 1)
        bubble = (points * (1 - points)).prod(1, keepdim=True)
        return torch.cat([4 * bubble * outputs[:, :1], outputs[:, 1:]], 1)

    def forward(self, points):
        return velocity(self, points).norm(dim=1, keepdim=True)


class Cavity(psqp.Problem):
    class Options(psqp.Problem.Options):
        data: str
        reynolds: float = 1000.0
        width: int = 20
        depth: int = 3
        points: int = 1500
        wall_points: int = 60  # on each side
        wall_weight: float = 0.1

    def model(self):
        return Flow(self.options.width, self.options.depth)

    def walls(self, count):
        along = (np.arange(count) + 0.5) / count
        sides = [np.column_stack([along, 0 * along + height]) for height in (1, 0)]
        points = np.vstack([*sides, *(side[:, ::-1] for side in sides)])
        speeds = np.zeros_like(points)
        speeds[:count, 0] = 1
        return points, speeds

    def terms(self):
        options = self.options

        def equations(net, points):
            return momentum(net, points, options.reynolds)

        def draw(rng, count):
            return crowded(rng.random((count, 2)))

        return [
            psqp.Term.squared(equations, draw, batch=options.points, name="equations"),
            psqp.Term.squared(slip, self.walls(options.wall_points), options.wall_weight),
        ]

    def constraints(self, model):
        """The pressure at the centre."""
        return psqp.PointConstraints(
            model, lambda net, x: net.fields(x)[:, 1], np.full((1, 2), 0.5)
        )

    def held_out(self, split):
        reference = scipy.io.loadmat(self.options.data)
        nodes = np.linspace(0, 1, len(reference["u"]))
        points = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1).reshape(-1, 2)
        return points, np.hypot(reference["u"], reference["v"]).reshape(-1, 1)
