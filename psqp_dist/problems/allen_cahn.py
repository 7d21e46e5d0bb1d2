"""Allen–Cahn: u_t = 1e-4·u_xx + 5u − 5u³, periodic, from x²·cos(πx)."""

from functools import cache

import numpy as np
from scipy import fft
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.problems.base import Array
from psqp_dist.problems.classical import Classical, grid, on_published_grid, spectral

DIFFUSION = 1e-4


class AllenCahn(Classical):
    """The Allen–Cahn benchmark, against a spectral solution."""

    @staticmethod
    def residual(net: nn.Module, points: Tensor) -> Tensor:
        """u_t − 1e-4·u_xx − 5u + 5u³ at points (x, t)."""
        u, u_t, u_xx = derivatives(net, points, [1, (0, 0)])
        return u_t - DIFFUSION * u_xx - 5 * u * (1 - u * u)

    @staticmethod
    def start(x: Array) -> Array:
        """x²·cos(πx)."""
        return x**2 * np.cos(np.pi * x)

    def solution(self, between: bool) -> tuple[Array, Array]:
        """x and u (x, times), by a spectral method."""
        return on_published_grid(_solved(), between)


@cache
def _solved() -> Array:
    # The start has a kink at x = ±1, so the error falls only with the square of the spacing.
    return spectral(
        AllenCahn.start(grid(8192)),
        lambda waves: DIFFUSION * waves**2,
        lambda _, u: fft.rfft(5 * u * (1 - u * u)),
        4,
    )
