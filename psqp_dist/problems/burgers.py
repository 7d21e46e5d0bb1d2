"""Burgers' equation u_t + u·u_x = 0.01·u_xx, periodic on [0, 1], from u₀ = sin(2πx + ξπ)."""

from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from pydantic import Field
from scipy import fft
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.constraints.points import PointConstraints
from psqp_dist.problems.base import Array, Problem, Split, Term, choose, portion
from psqp_dist.problems.drawing import StagedDraw
from psqp_dist.problems.fields import plot_fields
from psqp_dist.problems.mlp import Affine, MLPOptions, label_error, mlp, outputs_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VISCOSITY = 0.01
X = np.arange(32) / 32
T = np.linspace(0, 1, 32)
_FINE = 256  # grid points; Fourier modes beyond these are below 1e-10
_WAVES = 2j * np.pi * np.arange(_FINE // 2 + 1)


@cache
def _fine_solution() -> Array:
    """The Fourier coefficients (modes, times) of the solution for ξ = 0."""

    def slope(_: float, modes: Array) -> Array:
        flux = fft.rfft(fft.irfft(modes, norm="forward") ** 2 / 2, norm="forward")
        return _WAVES * (VISCOSITY * _WAVES * modes - flux)

    start = fft.rfft(np.sin(2 * np.pi * np.arange(_FINE) / _FINE), norm="forward")
    return solve_ivp(slope, (0, 1), start, method="DOP853", t_eval=T, rtol=1e-10, atol=1e-13).y


def solve(phases: Array) -> Array:
    """u as (phases, x, t). A phase only shifts the solution, so one solve serves them all."""
    shifted = X + phases[:, None] / 2
    return 2 * (np.exp(shifted[..., None] * _WAVES) @ _fine_solution()).real


def _starts(phases: Array) -> Array:
    return np.sin(2 * np.pi * X + np.pi * phases[:, None])


def residual(net: nn.Module, points: Tensor) -> Tensor:
    """u_t + u·u_x − 0.01·u_xx, at points that hold x, t and the start at 32 nodes."""
    u, u_x, u_t, u_xx = derivatives(net, points, [0, 1, (0, 0)])
    return torch.addcmul(u_t, u, u_x).sub(u_xx, alpha=VISCOSITY)


def _periodicity(net: nn.Module, left: Tensor) -> Tensor:
    right = torch.cat([left[:, :1] + 1, left[:, 1:]], 1)
    pairs = torch.stack([left, right], 1).flatten(0, 1)  # a point's rows stay together, for factors
    at_left, at_right = outputs_of(net, pairs).view(-1, 2).unbind(1)
    return at_left - at_right


class Burgers(Problem):
    """The paper's problem: from a start, x and t to u, with the equation exact at some points."""

    class Options(MLPOptions):
        """The keys under `problem:`."""

        residual_weight: float = Field(1e-3, ge=0, description="Relative to the labels.")
        boundary_weight: float = Field(1e-3, ge=0, description="Relative to the labels.")

    def model(self) -> nn.Module:
        """An MLP from x, t and the start at 32 nodes to u."""
        scale = np.array([4.0, 2.0, *[0.5] * 32])
        centre = np.concatenate([[0.45, 0.5], _starts(np.array([0.1]))[0]])
        return mlp(self.options, 34, 1, Affine(scale, -scale * centre))

    def _solutions(self, purpose: str, count: int) -> tuple[Tensor, Tensor]:
        """Inputs (starts, x, t, 34) and outputs (starts, x, t, 1)."""
        phases = self.rng(purpose).uniform(0, 0.2, count)
        inputs = np.empty((count, 32, 32, 34))
        inputs[..., 0] = X[:, None]
        inputs[..., 1] = T
        inputs[..., 2:] = _starts(phases)[:, None, None]
        return self.tensor(inputs), self.tensor(solve(phases)[..., None])

    @cached_property
    def _training(self) -> tuple[Tensor, Tensor]:
        return self._solutions("training", 100)

    def terms(self) -> list[Term]:
        """Labels, the residual, the start and periodicity."""
        options = self.options
        grid, solution = self._training
        inputs, outputs = grid.flatten(0, 2), solution.flatten(0, 2)
        rng = self.rng("labels")
        labelled = np.concatenate([1024 * i + rng.permutation(1024)[:200] for i in range(100)])
        initial = grid[:, :, 0].flatten(0, 1), grid[:, 0, 0, 2:].reshape(-1, 1)
        left = grid[:, 0].flatten(0, 1)

        def numbers(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
            return rng.uniform(0, 0.2, count), rng.random((count, 2))

        def points(phases: Array, places: Array) -> Tensor:
            return self.tensor(np.column_stack([places, _starts(phases)]))

        edge = portion(options.batch, len(left))
        half = options.boundary_weight / 2
        return [
            Term.squared(
                label_error,
                (inputs[labelled], outputs[labelled]),
                1,
                portion(options.batch, 20_000),
            ),
            Term.squared(
                residual,
                StagedDraw(numbers, points) if options.fresh_points else inputs,
                options.residual_weight,
                options.fresh_points or portion(options.batch, len(inputs)),
            ),
            Term.squared(label_error, initial, half, edge),
            Term.squared(_periodicity, left, half, edge),
        ]

    def constraints(self, model: nn.Module) -> PointConstraints:
        """The residual at m of the training points."""
        inputs = self._training[0].flatten(0, 2)
        chosen = choose(self.rng("constraints"), len(inputs), self.options.constraints)
        return PointConstraints(model, residual, inputs[chosen])

    def held_out(self, split: Split) -> tuple[Tensor, Tensor]:
        """The solutions from 20 other starts."""
        inputs, outputs = self._solutions(split, 20)
        return inputs.flatten(0, 2), outputs.flatten(0, 2)

    def plot(self, figure: "Figure", inputs: Array, true: Array, predicted: Array) -> None:
        """The true and the predicted field of the first start."""
        plot_fields(figure, true[:1024].reshape(32, 32), predicted[:1024].reshape(32, 32), "xt")
