"""Poisson2d-CG by the method of fundamental solutions, to show how far its file is from the truth.

The result solves 64·u − Δu = f exactly. So by the maximum principle it is nowhere further off than
on the boundary, where that can be measured.
"""

import numpy as np
from numpy import pi
from scipy.special import k0

DISCS = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
_CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])


def _particular(z):
    """For f = 10·(17 + |z|²)·sin πx·sin 4πy, which is a sum of two waves times a polynomial."""
    x, y = z.real, z.imag
    total = 0
    for sign in (1, -1):
        along = pi * x - sign * 4 * pi * y
        squared = 17 * pi**2
        d = 64 + squared
        # The series of (d − L)⁻¹ on the polynomial, for L = 2i·k·∇ + Δ, ends after three terms.
        factor = (17 + x * x + y * y) / d + (4j * along + 4) / d**2 - 8 * squared / d**3
        total = total + sign * 5 * (factor * np.exp(1j * along)).real
    return total


def _circle(x, y, radius, count):
    return x + 1j * y + radius * np.exp(2j * pi * np.arange(count) / count)


def _square(count, size=1.0):
    along = np.cos(pi * (np.arange(count) + 0.5) / count)
    return size * np.concatenate([(1 + 1j * along) * 1j**turn for turn in range(4)])


def _boundary(count):
    sides = _square(count)
    discs = np.concatenate([_circle(*disc, count) for disc in DISCS])
    return np.concatenate([sides, discs]), np.repeat([0.2, 1.0], [len(sides), len(discs)])


def boltzmann_solution(points):
    """u at the points (N, 2), and a bound on its error."""
    rings = [_circle(x, y, 0.7 * radius, 70) for x, y, radius in DISCS]
    # The corners are weakly singular, so sources crowd toward them.
    crowded = np.outer(_CORNERS, 1 + 0.1 * 0.6 ** np.arange(12)).ravel()
    sources = np.concatenate([*rings, _square(70, 1.1), crowded])

    def basis(z):
        return k0(8 * np.abs(z[:, None] - sources))

    z, values = _boundary(300)
    strengths = np.linalg.lstsq(basis(z), values - _particular(z))[0]

    def solution(z):
        return basis(z) @ strengths + _particular(z)

    z, values = _boundary(1001)
    return solution(points @ [1, 1j])[:, None], np.abs(solution(z) - values).max()
