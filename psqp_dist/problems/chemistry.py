"""A linear reaction network of four species, from many starts, with a mass balance."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.constraints.points import PointConstraints
from psqp_dist.problems.base import Array, Problem, Split, Term, choose, portion
from psqp_dist.problems.drawing import StagedDraw
from psqp_dist.problems.mlp import Affine, MLPOptions, label_error, mlp

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_C1, _C2, _C3, _C4, _C5 = 4.283, 1.191, 5.743, 10.219, 1.535
RATES = np.array(  # u′ = RATES·u
    [[-(_C1 + _C2 + _C4), 0, _C3, _C5], [2 * _C1, 0, 0, 0], [_C2, 0, -_C3, 0], [_C4, 0, 0, -_C5]]
)
MASSES = np.array([1, 0.5, 1, 1])
NOMINAL = np.array([14.5467, 16.335, 25.947, 23.525])
TIMES = np.linspace(0, 10, 64)


def solve(starts: Array) -> Array:
    """The concentrations (starts, times, species)."""
    result = solve_ivp(
        lambda _, u: (u.reshape(-1, 4) @ RATES.T).ravel(),
        (0, 10),
        starts.ravel(),
        method="DOP853",
        t_eval=TIMES,
        rtol=1e-12,
        atol=1e-12,
        max_step=0.05,  # longer steps would lose digits between them
    )
    return result.y.reshape(-1, 4, len(TIMES)).transpose(0, 2, 1)


class Chemistry(Problem):
    """The paper's problem: from a start and t to u, with the mass balance exact at some points."""

    class Options(MLPOptions):
        """The keys under `problem:`."""

        residual_weight: float = Field(1e-2, ge=0, description="Relative to the labels.")
        balance_weight: float = Field(1e-2, ge=0, description="Relative to the labels.")

    def model(self) -> nn.Module:
        """An MLP from the four starting concentrations and t to the four at that time."""
        scale = np.array([0.1, 0.1, 0.1, 0.1, 1.0])
        before = Affine(scale, -scale * np.append(NOMINAL, 1))
        after = Affine([5.0, 40.0, 8.0, 12.0], [2.0, 120.0, 2.0, 10.0])
        return mlp(self.options, 5, 4, before, after)

    def _trajectories(self, purpose: str, count: int) -> tuple[Tensor, Tensor]:
        starts = NOMINAL + self.rng(purpose).uniform(-1, 1, (count, 4))
        inputs = np.column_stack([starts.repeat(len(TIMES), 0), np.tile(TIMES, count)])
        return self.tensor(inputs), self.tensor(solve(starts).reshape(-1, 4))

    @cached_property
    def _training(self) -> tuple[Tensor, Tensor]:
        return self._trajectories("training", 1000)

    def terms(self) -> list[Term]:
        """Labels at a fifth of the points, and the ODE's residual with the mass balance."""
        options = self.options
        inputs, outputs = self._training
        labelled = self.rng("labels").permutation(len(inputs))[: len(inputs) // 5]
        # The balance is the ODE's residual along MASSES, so one set of four rows serves both
        # terms, if it is stretched in that direction.
        rates = self.tensor(RATES.T)
        masses = self.tensor(MASSES[:, None])
        plain = options.residual_weight**0.5
        mass = MASSES @ MASSES
        stretched = (options.residual_weight + 4 * options.balance_weight * mass) ** 0.5
        along = self.tensor((stretched - plain) / mass * MASSES)

        def physics(net: nn.Module, points: Tensor) -> Tensor:
            u, u_t = derivatives(net, points, [4])
            return plain * (u_t - u @ rates) + (u_t @ masses) * along

        def numbers(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
            return rng.uniform(-1, 1, (count, 4)), rng.random(count)

        def points(offsets: Array, roots: Array) -> Tensor:
            return self.tensor(np.column_stack([NOMINAL + offsets, 10 * roots**2]))

        draw = StagedDraw(numbers, points)
        labels = inputs[labelled], outputs[labelled]
        batch = options.fresh_points or portion(options.batch, len(inputs))
        return [
            Term.squared(label_error, labels, batch=portion(options.batch, len(labelled))),
            Term.squared(physics, draw if options.fresh_points else inputs, batch=batch),
        ]

    def constraints(self, model: nn.Module) -> PointConstraints:
        """The mass balance at m of the training points."""
        inputs = self._training[0]
        masses = self.tensor(MASSES[:, None])
        points = inputs[choose(self.rng("constraints"), len(inputs), self.options.constraints)]
        return PointConstraints(model, lambda net, x: derivatives(net, x, [4])[1] @ masses, points)

    def held_out(self, split: Split) -> tuple[Tensor, Tensor]:
        """The trajectories from 100 other starts."""
        return self._trajectories(split, 100)

    def plot(self, figure: "Figure", inputs: Array, true: Array, predicted: Array) -> None:
        """Each species along the first trajectory."""
        first = slice(len(TIMES))
        for species, axes in enumerate(figure.subplots(2, 2, sharex=True).flat):
            axes.plot(TIMES, true[first, species], color="0.6", linewidth=4, label="true")
            axes.plot(TIMES, predicted[first, species], label="predicted")
            axes.set(xlabel="t" if species > 1 else "", ylabel=f"u{species + 1}")
        axes.legend()
