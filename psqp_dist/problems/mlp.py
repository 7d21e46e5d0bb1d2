"""The tanh network of most bundled problems."""

from itertools import pairwise

import torch
from numpy.typing import ArrayLike
from pydantic import Field
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.problems.base import Problem


class NetworkOptions(Problem.Options):
    """The keys of a problem with a tanh network."""

    width: int = Field(64, ge=1, le=4096, description="Units in each hidden layer.")
    depth: int = Field(3, ge=1, le=32, description="Hidden layers.")


class MLPOptions(NetworkOptions):
    """The keys that the paper's three problems with a tanh network share."""

    scaled: bool = Field(False, description="Scale inputs and outputs inside the network.")
    batch: float = Field(0.2, gt=0, le=1, description="The share of each term's points in a step.")
    fresh_points: int = Field(
        0, ge=0, le=10**7, description="If not 0, take residuals at so many new points each step."
    )


class Affine(nn.Module):
    """x·scale + shift."""

    scale: Tensor
    shift: Tensor

    def __init__(self, scale: ArrayLike, shift: ArrayLike) -> None:
        super().__init__()
        self.register_buffer("scale", torch.as_tensor(scale, dtype=torch.float32))
        self.register_buffer("shift", torch.as_tensor(shift, dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        """Scale and shift each column."""
        return x * self.scale + self.shift


def layers(options: NetworkOptions, inputs: int, outputs: int) -> list[nn.Module]:
    """The linear layers of a network, with a tanh after each but the last."""
    hidden: list[nn.Module] = []
    for fan_in, fan_out in pairwise([inputs, *[options.width] * options.depth]):
        hidden += nn.Linear(fan_in, fan_out), nn.Tanh()
    return [*hidden, nn.Linear(options.width, outputs)]


def mlp(
    options: MLPOptions, inputs: int, outputs: int, before: Affine, after: Affine | None = None
) -> nn.Module:
    """A tanh network, between `before` and `after` if the options ask for scaling."""
    modules = layers(options, inputs, outputs)
    if options.scaled:
        modules.insert(0, before)
        if after:
            modules.append(after)
    return nn.Sequential(*modules)


def outputs_of(net: nn.Module, inputs: Tensor) -> Tensor:
    """`net(inputs)`, by way of `derivatives` and so of its kernels."""
    return derivatives(net, inputs, [])[0]


def label_error(net: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    """The network's outputs less the labels, for a batch of inputs and labels."""
    inputs, labels = batch
    return outputs_of(net, inputs) - labels
