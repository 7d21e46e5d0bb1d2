"""What the benchmarks of Raissi, Perdikaris and Karniadakis (2019) share.

Each is an equation for u(x, t) on [−1, 1] × [0, 1] with no labels. Its start holds exactly at some
points, and by a term of the loss between them.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from pydantic import Field
from scipy import fft
from torch import Tensor, nn

from psqp_dist.constraints.points import PointConstraints
from psqp_dist.problems.base import Array, Problem, Split, Term
from psqp_dist.problems.drawing import StagedDraw, strata
from psqp_dist.problems.fields import plot_fields
from psqp_dist.problems.mlp import NetworkOptions, label_error, layers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Circle(nn.Module):
    """(x, t) → (cos πx, sin πx, 2t − 1), which makes any network periodic in x."""

    def forward(self, points: Tensor) -> Tensor:
        """The three features of each point."""
        angle, t = torch.pi * points[:, :1], points[:, 1:]
        return torch.cat([angle.cos(), angle.sin(), 2 * t - 1], 1)


class Classical(Problem):
    """A benchmark with no labels. A subclass gives its equation, its start and its solution."""

    class Options(NetworkOptions):
        """The keys under `problem:`."""

        width: int = Field(20, ge=1, le=4096, description="Units in each hidden layer.")
        depth: int = Field(4, ge=1, le=32, description="Hidden layers.")
        fresh_points: int = Field(3000, ge=1, le=10**7, description="Residual points in a step.")
        candidates: int = Field(
            4, ge=1, le=1000, description="Points drawn for each one taken; 1 takes them evenly."
        )
        edge_points: int = Field(300, ge=1, le=10**7, description="Points on the edge in a step.")
        edge_weight: float = Field(100.0, ge=0, description="Relative to the residual.")

    times: ClassVar[Array] = np.linspace(0, 1, 201)
    span: tuple[float, float] = (0.0, 1.0)

    @staticmethod
    @abstractmethod
    def residual(net: nn.Module, points: Tensor) -> Tensor:
        """The equation's residual at points (x, t)."""

    @staticmethod
    @abstractmethod
    def start(x: Array) -> Array:
        """u(x, 0)."""

    @abstractmethod
    def solution(self, between: bool) -> tuple[Array, Array]:
        """x and u (x, times), on the published grid or midway between its nodes."""

    def edge(self, share: Array) -> tuple[Array, Array]:
        """The x and t of the points at each `share` of the way along the edge where u is known."""
        return 2 * share - 1, 0 * share

    def model(self) -> nn.Module:
        """An MLP that is periodic in x."""
        return nn.Sequential(Circle(), *layers(self.options, 3, 1))

    def _known(self, share: Array) -> tuple[Tensor, Tensor]:
        x, t = self.edge(share)
        points = self._in_span(x, t)
        values = self.tensor(self.start(x)[:, None])
        if self.earlier:
            values = torch.where(self.tensor(t)[:, None] == 0, self.earlier(points), values)
        return points, values

    def _in_span(self, x: Array, share: Array) -> Tensor:
        """The points at those shares of the way through the present span of time."""
        start, stop = self.span
        return self.tensor(np.column_stack([x, start + (stop - start) * share]))

    def terms(self) -> list[Term]:
        """The residual inside, and the known values on the edge, both at new points."""
        options = self.options
        inside = StagedDraw(
            lambda rng, count: (rng.random((count, 2)),),
            lambda shares: self._in_span(2 * shares[:, 0] - 1, shares[:, 1]),
        )
        on_edge = StagedDraw(strata, self._known)

        def term(
            residual: Callable[..., Tensor], draw: object, weight: float, batch: int, name: str
        ) -> Term:
            candidates = options.candidates * batch
            return Term.squared(residual, draw, weight, batch, name, candidates=candidates)

        return [
            term(self.residual, inside, 1.0, options.fresh_points, "equation"),
            term(label_error, on_edge, options.edge_weight, options.edge_points, "edge"),
        ]

    def constraints(self, model: nn.Module) -> PointConstraints:
        """The known values at m even points of the edge."""
        m = self.options.constraints
        return PointConstraints(model, label_error, self._known((np.arange(m) + 0.5) / max(m, 1)))

    def held_out(self, split: Split) -> tuple[Tensor, Tensor]:
        """The solution on the published grid for the test, and between its nodes for validation."""
        x, u = self.solution(split == "validation")
        inputs = np.column_stack([x.repeat(len(self.times)), np.tile(self.times, len(x))])
        return self.tensor(inputs), self.tensor(u.reshape(-1, 1))

    def plot(self, figure: "Figure", inputs: Array, true: Array, predicted: Array) -> None:
        """The true and the predicted field."""
        shape = (-1, len(self.times))
        plot_fields(figure, true.reshape(shape), predicted.reshape(shape), "xt", (-1, 1, 0, 1))


def spectral(
    start: Array,
    linear: Callable[[Array], Array],
    nonlinear: Callable[[Array, Array], Array],
    substeps: int,
) -> Array:
    """The periodic u (x, times) for u_t = L·u + N(u), by Cox and Matthews's ETDRK4.

    Args:
        start: u at even points from −1.
        linear: From the symbol of ∂/∂x to that of L.
        nonlinear: From that symbol and u to the Fourier coefficients of N(u).
        substeps: Between two of the times.
    """
    waves = 1j * np.pi * np.arange(len(start) // 2 + 1)
    h = Classical.times[1] / substeps
    half = np.exp(h * linear(waves) / 2)
    whole = np.exp(h * linear(waves))
    # Means over a circle give the weights without cancellation near 0.
    z = h * linear(waves)[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    inner = h * ((np.exp(z / 2) - 1) / z).mean(1)

    def weight(plain: Array, grown: Array) -> Array:
        return h * ((plain + np.exp(z) * grown) / z**3).mean(1)

    first = weight(-4 - z, 4 - 3 * z + z**2)
    middle = weight(2 + z, z - 2)
    last = weight(-4 - 3 * z - z**2, 4 - z)

    def slope(modes: Array) -> Array:
        return nonlinear(waves, fft.irfft(modes))

    v = fft.rfft(start)
    states = [start]
    for _ in Classical.times[1:]:
        for _ in range(substeps):
            at_v = slope(v)
            a = half * v + inner * at_v
            at_a = slope(a)
            at_b = slope(half * v + inner * at_a)
            at_c = slope(half * a + inner * (2 * at_b - at_v))
            v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        states.append(fft.irfft(v))
    return np.stack(states, 1)


def grid(size: int) -> Array:
    """So many even nodes on [−1, 1), starting at −1."""
    return 2 * np.arange(size) / size - 1


def on_published_grid(u: Array, between: bool) -> tuple[Array, Array]:
    """x and u at the 512 published nodes, or midway between them, from u on a finer grid."""
    every = len(u) // 512
    nodes = slice(every // 2 if between else 0, None, every)
    return grid(len(u))[nodes], u[nodes]
