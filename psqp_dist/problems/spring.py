"""A damped spring: u″ + 4u′ + 400u = 0 on [0, 1], u(0) = 1, u′(0) = 0."""

from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.constraints.points import PointConstraints
from psqp_dist.problems.base import Array, Problem, Split, Term, portion
from psqp_dist.problems.drawing import StagedDraw, strata
from psqp_dist.problems.mlp import Affine, MLPOptions, label_error, mlp

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAPER_TIMES = np.array([4, 12, 21]) / 29


def solution(t: Array) -> Array:
    """The exact u(t)."""
    omega = np.sqrt(396)
    return np.exp(-2 * t) * (np.cos(omega * t) + 2 / omega * np.sin(omega * t))


def residual(net: nn.Module, t: Tensor) -> Tensor:
    """u″ + 4u′ + 400u."""
    u, u_t, u_tt = derivatives(net, t, [0, (0, 0)])
    return u_tt.add(u_t, alpha=4).add(u, alpha=400)


class Spring(Problem):
    """The paper's problem: labels up to t = 0.4, and the equation exact at a few times."""

    class Options(MLPOptions):
        """The keys under `problem:`."""

        constraints: int = Field(3, ge=0, le=20_000, description="3 are the paper's; else even.")
        width: int = Field(32, ge=1, le=4096, description="Units in each hidden layer.")
        batch: float = Field(0.5, gt=0, le=1, description="The share of the residual points.")
        residual_weight: float = Field(1e-4, ge=0, description="Relative to the labels.")

    def model(self) -> nn.Module:
        """An MLP from t to u."""
        return mlp(self.options, 1, 1, Affine([8.0], [-4.0]))

    def terms(self) -> list[Term]:
        """Ten labels, and the residual."""
        options = self.options
        labelled = np.linspace(0, 0.4, 10)[:, None]
        draw = StagedDraw(strata, lambda t: self.tensor(t[:, None]))
        return [
            Term.squared(label_error, (self.tensor(labelled), self.tensor(solution(labelled)))),
            Term.squared(
                residual,
                draw if options.fresh_points else self.tensor(np.linspace(0, 1, 30)[:, None]),
                options.residual_weight,
                options.fresh_points or portion(options.batch, 30),
            ),
        ]

    def constraints(self, model: nn.Module) -> PointConstraints:
        """The residual at the paper's three times, or at m even ones."""
        m = self.options.constraints
        times = _PAPER_TIMES if m == 3 else np.arange(1, m + 1) / (m + 1)
        return PointConstraints(model, residual, self.tensor(times[:, None]))

    def held_out(self, split: Split) -> tuple[Tensor, Tensor]:
        """The exact solution, at even times for the test and at random ones for validation."""
        t = np.linspace(0, 1, 1000) if split == "test" else self.rng(split).random(200)
        return self.tensor(t[:, None]), self.tensor(solution(t)[:, None])

    def plot(self, figure: "Figure", inputs: Array, true: Array, predicted: Array) -> None:
        """Both curves, with the labelled span shaded."""
        axes = figure.subplots()
        axes.axvspan(0, 0.4, color="0.93", label="labelled")
        axes.plot(inputs, true, color="0.6", linewidth=4, label="true")
        axes.plot(inputs, predicted, label="predicted")
        axes.set(xlabel="t", ylabel="u")
        axes.legend()
