"""How a jet passes through the elementwise stages of an MLP, forward and backward."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from psqp_dist.calculus.kernels import tanh_, through_tanh
from psqp_dist.calculus.streams import Fold, Pair

Pairs = tuple[Pair, ...]
Saved = tuple[Tensor | None, Tensor | None]


class Stage(Protocol):
    def __call__(self, x: Tensor, /) -> Tensor:
        """The plain, differentiable value."""

    def forward(self, jet: Tensor, pairs: Pairs) -> tuple[Tensor, Saved]:
        """The next jet, and what `backward` needs. May overwrite `jet`."""

    def backward(self, grad: Tensor, first: Any, second: Any, fold: Fold, /) -> Tensor:
        """The gradient by the incoming jet, given what was saved. May overwrite `grad`."""


@dataclass(frozen=True)
class Affine:
    """x·scale + shift with constants. It overwrites nothing."""

    scale: Tensor | float = 1.0
    shift: Tensor | float = 0.0

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.scale + self.shift

    def forward(self, jet: Tensor, pairs: Pairs) -> tuple[Tensor, Saved]:
        jet = jet * self.scale
        jet[0].add_(self.shift)
        return jet, (None, None)

    def backward(self, grad: Tensor, first: None, second: None, fold: Fold) -> Tensor:
        return grad * self.scale


class Tanh:
    """Works in place: the derivatives of tanh are polynomials in its output y."""

    def __call__(self, x: Tensor) -> Tensor:
        return x.tanh()

    def forward(self, jet: Tensor, pairs: Pairs) -> tuple[Tensor, Saved]:
        z = jet.unbind()
        tanh_(y := z[0])
        if len(z) == 1:
            return jet, (jet, None)
        for s, i, j, _ in pairs:
            z[s].addcmul_(y * z[i], z[j], value=-2)
        jet[1:].mul_(slope := through_tanh(None, y))
        return jet, (jet, slope)

    def backward(self, grad: Tensor, jet: Tensor, slope: Tensor | None, fold: Fold) -> Tensor:
        if slope is None:
            return through_tanh(grad, jet)
        a, g = fold(jet), grad.unbind()
        overlap = g[1] * a[1]
        for s in range(2, len(a)):
            overlap.addcmul_(g[s], a[s])
        crossed = []
        for s, i, j, weight in fold.pairs:
            own = g[s] if weight is None else g[s] * weight
            crossed.append((i, j, own * a[j], None if i == j else own * a[i]))
        grad *= slope
        g[0].addcmul_(a[0], overlap, value=-2)
        for i, j, with_j, with_i in crossed:
            g[0].addcmul_(with_j, a[i], value=-2)
            g[i].addcmul_(with_j, a[0], value=-4 if with_i is None else -2)
            if with_i is not None:
                g[j].addcmul_(with_i, a[0], value=-2)
        return grad


@dataclass(frozen=True)
class Smooth:
    """Any activation, given a function that returns its value and first three derivatives."""

    taylor: Callable[..., tuple[Tensor, Tensor, Tensor, Tensor]]
    constants: tuple[float, ...] = ()  # its further arguments

    def __call__(self, x: Tensor) -> Tensor:
        return self.taylor(x, *self.constants)[0]

    def forward(self, jet: Tensor, pairs: Pairs) -> tuple[Tensor, Saved]:
        value, *others = self.taylor(jet[0], *self.constants)
        slopes = torch.stack(others)
        out = jet * slopes[0]
        out[0] = value
        for s, i, j, _ in pairs:
            out[s].addcmul_(slopes[1] * jet[i], jet[j])
        return out, (jet, slopes)

    def backward(self, grad: Tensor, jet: Tensor, slopes: Tensor, fold: Fold) -> Tensor:
        (first, second, third), z, g = slopes, fold(jet), grad.unbind()
        out = grad * first
        for s in range(1, len(z)):
            out[0].addcmul_(g[s] * second, z[s])
        for s, i, j, weight in fold.pairs:
            own = g[s] if weight is None else g[s] * weight
            bent = own * second
            out[i].addcmul_(bent, z[j])
            out[j].addcmul_(bent, z[i])
            out[0].addcmul_(own * third, z[i] * z[j])
        return out


def sine(z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    sin, cos = z.sin(), z.cos()
    return sin, cos, -sin, -cos


def sigmoid(z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    y = z.sigmoid()
    slope = y * (1 - y)
    return y, slope, slope * (1 - 2 * y), slope * (1 - 6 * slope)


def silu(z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    y, first, second, third = sigmoid(z)
    return z * y, y + z * first, 2 * first + z * second, 3 * second + z * third


def gelu(z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    square = z * z
    density = torch.exp(-0.5 * square) / math.sqrt(2 * math.pi)
    mass = torch.special.ndtr(z)
    return z * mass, mass + z * density, density * (2 - square), density * z * (square - 4)


def softplus(z: Tensor, beta: float, threshold: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    # Past the threshold torch's softplus is exactly linear.
    y, first, second, _ = sigmoid((beta * z).masked_fill(beta * z > threshold, math.inf))
    return torch.nn.functional.softplus(z, beta, threshold), y, beta * first, beta**2 * second
