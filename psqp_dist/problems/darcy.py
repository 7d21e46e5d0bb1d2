"""Darcy flow: from a two-valued coefficient field to the pressure, on a 16 × 16 grid."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from psqp_dist.constraints.points import PointConstraints
from psqp_dist.errors import UserError
from psqp_dist.problems import darcy_data
from psqp_dist.problems.base import Array, Problem, Split, Term, choose, portion
from psqp_dist.problems.darcy_data import SIZE, stencil_residual
from psqp_dist.problems.darcy_networks import UNet, fno
from psqp_dist.problems.drawing import StagedDraw
from psqp_dist.problems.fields import plot_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPLITS = {"training": slice(0, 100), "test": slice(100, 120), "validation": slice(120, 140)}
_INNER = (SIZE - 1) ** 2


def _residual_at(net: nn.Module, points: tuple[Tensor, Tensor]) -> Tensor:
    inputs, nodes = points
    return stencil_residual(inputs[:, 0], net(inputs)[:, 0]).flatten(1).gather(1, nodes)


def _energy(net: nn.Module, inputs: Tensor) -> Tensor:
    return darcy_data.energy_terms(inputs[:, 0], net(inputs)[:, 0])


class Darcy(Problem):
    """The paper's problem: from ν to u, with the five-point equation exact at some nodes."""

    class Options(Problem.Options):
        """The keys under `problem:`."""

        constraints: int = Field(50, ge=0, le=20_000, description="m, the number of constraints.")
        network: Literal["fno", "unet"] = Field("fno", description="neuraloperator's, or a U-Net.")
        width: int = Field(16, ge=1, le=512, description="Channels.")
        batch: float = Field(0.2, gt=0, le=1, description="The share of the fields in a step.")
        residual_weight: float = Field(1e-3, ge=0, description="Relative to the labels.")
        boundary_weight: float = Field(1e-3, ge=0, description="Relative to the labels.")
        fresh_fields: int = Field(0, ge=0, le=10**5, description="New unlabelled fields a step.")
        fresh_weight: float = Field(1.0, ge=0, description="Relative to the labels.")
        fresh_loss: Literal["residual", "energy"] = Field(
            "residual", description="Their residual in the H⁻¹ norm, or their energy."
        )
        data: str | None = Field(None, description="A neuraloperator `.pt` file to draw from.")

    def model(self) -> nn.Module:
        """A Fourier neural operator or a U-Net."""
        if self.options.network == "unet":
            return UNet(self.options.width)
        if self.dtype is not torch.float32:
            raise UserError("dtype must be float32: neuraloperator's FNO computes in complex64")
        return fno(self.options.width)

    def _inputs(self, masks: Array) -> Tensor:
        nodes = np.arange(SIZE) / SIZE
        channels = np.broadcast_arrays(darcy_data.coefficients(masks), nodes[:, None], nodes)
        return self.tensor(np.stack(channels, 1))

    @cached_property
    def _fields(self) -> tuple[Tensor, Tensor]:
        """The 140 fields most like one of them, in random order, and their solutions."""
        rng = self.rng("fields")
        masks = darcy_data.draw_masks(rng, 1000)
        solutions = None
        if self.options.data:
            masks, solutions = darcy_data.read_fields(Path(self.options.data))
            if len(masks) < 140:
                raise UserError(f"problem.data holds {len(masks)} fields; 140 are needed")
        distances = (masks != masks[rng.integers(len(masks))]).sum((1, 2))
        kept = rng.permutation(distances.argsort(kind="stable")[:140])
        nu = darcy_data.coefficients(masks[kept])
        u = darcy_data.solve(nu) if solutions is None else solutions[kept]
        return self._inputs(masks[kept]), self.tensor(u[:, None])

    def terms(self) -> list[Term]:
        """Labels, residuals and the boundary in one term; new unlabelled fields in another."""
        options = self.options
        inputs, solutions = (tensor[_SPLITS["training"]] for tensor in self._fields)
        order = self.rng("labels").random((len(inputs), SIZE**2)).argsort(1)
        nodes = torch.as_tensor(order[:, : SIZE**2 // 5], device=self.device)

        def loss(net: nn.Module, fields: tuple[Tensor, Tensor, Tensor]) -> Tensor:
            # One forward pass serves all three terms.
            inputs, nodes, labels = fields
            u = net(inputs)[:, 0]
            data = (u.flatten(1).gather(1, nodes) - labels).square().mean(1)
            residual = stencil_residual(inputs[:, 0], u).square().mean((1, 2))
            boundary = torch.cat([u[:, 0], u[:, 1:, 0]], 1).square().mean(1)
            return data + options.residual_weight * residual + options.boundary_weight * boundary

        labelled = inputs, nodes, solutions.flatten(1).gather(1, nodes)
        terms = [Term(loss, labelled, batch=portion(options.batch, len(inputs)))]
        return [*terms, self._unlabelled_term()] if options.fresh_fields else terms

    def _unlabelled_term(self) -> Term:
        """A loss on new fields. Their residuals' plain norm would all but ignore smooth errors."""
        options = self.options

        def fields(modes: Array) -> Tensor:
            return self._inputs(darcy_data.masks_of(modes))

        loss = _energy if options.fresh_loss == "energy" else self._dual_norm()
        draw = StagedDraw(darcy_data.draw_modes, fields)
        return Term(loss, draw, options.fresh_weight, options.fresh_fields)

    def _dual_norm(self) -> Callable[[nn.Module, Tensor], Tensor]:
        """The loss that is the square of the residual's H⁻¹ norm."""
        k = np.arange(1, SIZE)
        sines = self.tensor(np.sqrt(2 / SIZE) * np.sin(np.pi * np.outer(k, k) / SIZE))
        spectrum = (2 * SIZE * np.sin(np.pi * k / (2 * SIZE))) ** 2  # of the plain Laplacian
        weights = self.tensor(1 / (spectrum[:, None] + spectrum))

        def loss(net: nn.Module, inputs: Tensor) -> Tensor:
            residual = stencil_residual(inputs[:, 0], net(inputs)[:, 0])
            return (sines @ residual @ sines).square() * weights

        return loss

    def constraints(self, model: nn.Module) -> PointConstraints:
        """The five-point residual at m inner nodes of the training fields."""
        inputs = self._fields[0][_SPLITS["training"]]
        chosen = choose(self.rng("constraints"), len(inputs) * _INNER, self.options.constraints)
        nodes = torch.as_tensor(chosen[:, None] % _INNER, device=self.device)
        return PointConstraints(model, _residual_at, (inputs[chosen // _INNER], nodes))

    def held_out(self, split: Split) -> tuple[Tensor, Tensor]:
        """Fields that are not trained on, and their solutions."""
        inputs, solutions = self._fields
        return inputs[_SPLITS[split]], solutions[_SPLITS[split]]

    def plot(self, figure: "Figure", inputs: Array, true: Array, predicted: Array) -> None:
        """The first field: its coefficient, and the true and the predicted u."""
        plot_fields(figure, true[0, 0], predicted[0, 0], "xy", coefficient=inputs[0, 0])
