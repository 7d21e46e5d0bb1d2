"""Korteweg–de Vries: u_t + u·u_x + 0.0025·u_xxx = 0, periodic, from cos(πx)."""

from functools import cache

import numpy as np
from scipy import fft
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.problems.base import Array
from psqp_dist.problems.classical import Classical, grid, on_published_grid, spectral

DISPERSION = 0.0025


class KdV(Classical):
    """The Korteweg–de Vries benchmark, against a spectral solution."""

    @staticmethod
    def residual(net: nn.Module, points: Tensor) -> Tensor:
        """u_t + u·u_x + dispersion·u_xxx at points (x, t)."""
        u, u_x, u_t, u_xxx = derivatives(net, points, [0, 1, (0, 0, 0)])
        return u_t + u * u_x + DISPERSION * u_xxx

    @staticmethod
    def start(x: Array) -> Array:
        """cos(πx)."""
        return np.cos(np.pi * x)

    def solution(self, between: bool) -> tuple[Array, Array]:
        """x and u (x, times), by a spectral method."""
        return on_published_grid(_solved(), between)


@cache
def _solved() -> Array:
    return spectral(
        KdV.start(grid(1024)),
        lambda waves: -DISPERSION * waves**3,
        lambda waves, u: -waves * fft.rfft(u * u / 2),
        25,
    )
