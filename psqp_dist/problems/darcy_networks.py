"""Two networks from (ν, x, y) on the grid to u."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from psqp_dist.errors import require_extra
from psqp_dist.problems.darcy_data import HIGH, LOW


def fno(width: int) -> nn.Module:
    """neuraloperator's Fourier neural operator, with so many channels."""
    require_extra("neuralop", "Darcy's FNO")
    from neuralop.models import FNO

    class PlainFNO(FNO):  # type: ignore[misc]
        """Without the `_metadata` entry, which is no tensor and breaks nesting and loading."""

        def state_dict(self, *args: Any, **kwargs: Any) -> Any:
            return nn.Module.state_dict(self, *args, **kwargs)

    # The inputs carry their own position channels.
    return PlainFNO((12, 12), 3, 1, hidden_channels=width, n_layers=4, positional_embedding=None)


def _convolutions(inputs: int, outputs: int) -> nn.Module:
    first, second = (nn.Conv2d(fan_in, outputs, 3, padding=1) for fan_in in (inputs, outputs))
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU())


class UNet(nn.Module):
    """Levels of 16, 8 and 4 nodes a side; the coarsest is dense. u is 0 on the boundary."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.fine_in = _convolutions(3, width)
        self.middle_in = _convolutions(width, width)
        self.coarse = nn.Sequential(
            nn.Linear(16 * width, 4 * width), nn.SiLU(), nn.Linear(4 * width, 16 * width)
        )
        self.middle_out = _convolutions(width, width)
        self.fine_out = nn.Sequential(_convolutions(width, width), nn.Conv2d(width, 1, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        """From inputs (N, 3, 16, 16) to u (N, 1, 16, 16)."""
        nu = (2 * inputs[:, :1] - HIGH - LOW) / (HIGH - LOW)
        fine = self.fine_in(torch.cat([nu, 2 * inputs[:, 1:] - 1], 1))
        middle = self.middle_in(functional.avg_pool2d(fine, 2))
        coarse = functional.avg_pool2d(middle, 2)
        coarse = coarse + self.coarse(coarse.flatten(1)).view_as(coarse)
        middle = self.middle_out(middle + functional.interpolate(coarse, scale_factor=2))
        u = self.fine_out(fine + functional.interpolate(middle, scale_factor=2))
        return functional.pad(u[..., 1:, 1:], (1, 0, 1, 0))
