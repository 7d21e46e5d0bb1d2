"""Burgers' shock: u_t + u·u_x = (0.01/π)·u_xx, from −sin(πx), with u = 0 at x = ±1."""

from functools import cache

import numpy as np
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.problems.base import Array
from psqp_dist.problems.classical import Classical
from psqp_dist.problems.mlp import Affine, layers

VISCOSITY = 0.01 / np.pi


class Shock(Classical):
    """The benchmark of Burgers' shock, against the Cole–Hopf solution."""

    times = np.arange(100) / 100

    @staticmethod
    def residual(net: nn.Module, points: Tensor) -> Tensor:
        """u_t + u·u_x − viscosity·u_xx at points (x, t)."""
        u, u_x, u_t, u_xx = derivatives(net, points, [0, 1, (0, 0)])
        return u_t + u * u_x - VISCOSITY * u_xx

    @staticmethod
    def start(x: Array) -> Array:
        """−sin(πx)."""
        return -np.sin(np.pi * x)  # which is also the 0 on both sides

    def edge(self, share: Array) -> tuple[Array, Array]:
        """The x and t of points on the start and on both sides."""
        along = 4 * share - 2  # down one side, along the start, and up the other
        return along.clip(-1, 1), (np.abs(along) - 1).clip(0)

    def model(self) -> nn.Module:
        """An MLP of (x, t), both scaled to [−1, 1]."""
        return nn.Sequential(Affine([1.0, 2.0], [0.0, -1.0]), *layers(self.options, 2, 1))

    def solution(self, between: bool) -> tuple[Array, Array]:
        """x and u (x, times), by quadrature of the Cole–Hopf formula."""
        return _cole_hopf(between)


@cache
def _cole_hopf(between: bool) -> tuple[Array, Array]:
    x = np.linspace(-1, 1, 256)
    x = (x[1:] + x[:-1]) / 2 if between else x
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    angle = np.pi * (x[:, None, None] - 2 * np.sqrt(VISCOSITY * Shock.times[:, None]) * nodes)
    kernel = weights * np.exp(-np.cos(angle) / (2 * np.pi * VISCOSITY))
    return x, -(np.sin(angle) * kernel).sum(-1) / kernel.sum(-1)
