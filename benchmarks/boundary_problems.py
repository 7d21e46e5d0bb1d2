"""Four equations with every output's values given on the whole boundary, in float64."""

import math
from itertools import pairwise

import torch
from torch import nn, pi

import psqp_dist as psqp
from benchmarks import poisson
from psqp_dist.problems.mlp import Affine


def network(*sizes):
    """tanh and PyTorch's initialization, with the first layer's weights tripled."""
    layers = []
    for pair in pairwise(sizes):
        layers += [nn.Linear(*pair), nn.Tanh()]
    layers[0].weight.data *= 3
    return nn.Sequential(*layers[:-1]).double()


def uniform(*shape, generator=None):
    return torch.rand(*shape, dtype=torch.float64, generator=generator)


class Rectangle:
    """A subclass gives `equation`, `solution` and its sizes."""

    corners = ((0.0, 0.0), (1.0, 1.0))
    sizes: tuple[int, ...]
    interior_points: int
    boundary_points = 200

    def network(self):
        return network(*self.sizes)

    def _placed(self, unit):
        low, high = torch.tensor(self.corners, dtype=torch.float64)
        return low + (high - low) * unit

    def inside(self, count, generator=None):
        return self._placed(uniform(count, 2, generator=generator))

    def along(self, share):
        """The points at each share of the way round the boundary, and the values there."""
        (left, bottom), (right, top) = self.corners
        width, height = right - left, top - bottom
        s = 2 * (width + height) * share
        x = s.clamp(0, width) - (s - width - height).clamp(0, width)
        y = (s - width).clamp(0, height) - (s - 2 * width - height).clamp(0, height)
        points = torch.stack([left + x, bottom + y], 1)
        return points, self.boundary_values(points)

    def boundary_values(self, points):
        return self.solution(points)

    def boundary(self, count=None):
        count = count or self.boundary_points
        return self.along(torch.arange(count, dtype=torch.float64) / count)

    @torch.no_grad()
    def errors(self, net):
        """The relative L2 error inside, and the greatest error on fresh boundary points."""
        generator = torch.Generator().manual_seed(12345)
        points = self.inside(4000, generator)
        true = self.solution(points)
        fresh = self.along(uniform(4000, generator=generator))
        return float((net(points) - true).norm() / true.norm()), float(
            misfit(net, fresh).abs().max()
        )


def misfit(net, pair):
    return net(pair[0]) - pair[1]


def laplacian(net, points):
    u, u_xx, u_yy = psqp.derivatives(net, points, [(0, 0), (1, 1)])
    return u, u_xx + u_yy


class Poisson(Rectangle):
    sizes = (2, 16, 16, 16, 1)
    interior_points = 1000
    equation = staticmethod(poisson.residual)
    solution = staticmethod(poisson.solution)

    def network(self):
        layers = network(*self.sizes)
        layers[0].weight.data /= 3  # the inputs are scaled instead
        return nn.Sequential(Affine([2.0], [-1.0]), *layers).double()


class Kovasznay(Rectangle):
    """Steady Navier–Stokes at Re = 40. The outputs are u, v and p."""

    corners = ((-0.5, -0.5), (1.0, 1.5))
    sizes = (2, 24, 24, 24, 3)
    interior_points = 200

    def equation(self, net, points):
        w, w_x, w_y, w_xx, w_yy = psqp.derivatives(net, points, [0, 1, (0, 0), (1, 1)])
        transport = w[:, :1] * w_x + w[:, 1:2] * w_y - (w_xx + w_yy) / 40
        columns = transport[:, 0] + w_x[:, 2], transport[:, 1] + w_y[:, 2], w_x[:, 0] + w_y[:, 1]
        return torch.stack(columns, 1)

    def solution(self, points):
        k = 20 - math.sqrt(400 + 4 * pi**2)
        wake, angle = (k * points[:, 0]).exp(), 2 * pi * points[:, 1]
        u, v = 1 - wake * angle.cos(), k / (2 * pi) * wake * angle.sin()
        return torch.stack([u, v, (1 - wake**2) / 2], 1)


class Helmholtz(Rectangle):
    corners = ((-1.0, -1.0), (1.0, 1.0))
    sizes = (2, 24, 24, 24, 1)
    interior_points = 800

    def equation(self, net, points):
        u, curvature = laplacian(net, points)
        return curvature + u - (1 - 17 * pi**2) * self.solution(points)

    def solution(self, points):
        return (pi * points[:, :1]).sin() * (4 * pi * points[:, 1:]).sin()


class Holes(Rectangle):
    """Laplace's equation, with 1 on a square and 0 on four discs within it."""

    corners = ((-0.5, -0.5), (0.5, 0.5))
    sizes = (2, 20, 20, 20, 1)
    interior_points = 1500
    boundary_points = 600
    radius = 0.1
    centres = 0.3 * torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]], dtype=torch.float64)

    def __init__(self):
        self._coefficients = None

    def equation(self, net, points):
        return laplacian(net, points)[1]

    def inside(self, count, generator=None):
        points = super().inside(2 * count + 20, generator)
        return points[torch.cdist(points, self.centres).amin(1) > self.radius][:count]

    def boundary_values(self, points):
        return torch.ones_like(points[:, :1])

    def along(self, share):
        circles = 4 * 2 * pi * self.radius
        s = share * (4 + circles)
        square, ones = super().along(s[s < 4] / 4)
        turns = 4 * (s[s >= 4] - 4) / circles
        spokes = torch.stack([(2 * pi * turns).cos(), (2 * pi * turns).sin()], 1)
        discs = self.centres[turns.long()] + self.radius * spokes
        return torch.cat([square, discs]), torch.cat([ones, 0 * discs[:, :1]])

    def _harmonics(self, points):
        """Powers about the origin, and multipoles in the discs and in their mirror images."""
        z = torch.view_as_complex(points.contiguous())[:, None]
        line = torch.tensor([-0.7, -0.3, 0.3, 0.7], dtype=torch.float64)
        offsets = z - torch.view_as_complex(torch.cartesian_prod(line, line))
        poles = (self.radius / offsets)[..., None] ** torch.arange(1, 15)
        series = torch.cat([(z / 0.7) ** torch.arange(33), poles.flatten(1)], 1)
        return torch.cat([offsets.abs().log(), series.real, series.imag], 1)

    def solution(self, points):
        """A series of harmonic functions, fitted to the boundary."""
        if self._coefficients is None:
            edge, values = self.boundary(2000)
            fit = torch.linalg.lstsq(self._harmonics(edge), values, 1e-14, driver="gelsd")
            self._coefficients = fit.solution
            fresh, values = self.boundary(1333)
            assert (self.solution(fresh) - values).abs().max() < 1e-8  # which bounds it inside
        return self._harmonics(points) @ self._coefficients


PROBLEMS = {"Poisson": Poisson, "Kovasznay": Kovasznay, "Helmholtz": Helmholtz, "holes": Holes}
