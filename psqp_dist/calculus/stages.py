"""How a jet passes through the elementwise stages of an MLP, forward and backward."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from psqp_dist.calculus.kernels import Values, add_product, as_tensor, like, tanh_, through_tanh
from psqp_dist.calculus.streams import Fold, Pair

Pairs = tuple[Pair, ...]
Saved = tuple[Values, Values]


class Stage(Protocol):
    def __call__(self, x: Tensor, /) -> Tensor:
        """The plain, differentiable value."""

    def forward(self, jet: Values, pairs: Pairs) -> tuple[Values, Saved]:
        """The next jet, and what `backward` needs. May overwrite `jet`."""

    def backward(self, grad: Values, first: Values, second: Values, fold: Fold, /) -> Values:
        """The gradient by the incoming jet, given what was saved. May overwrite `grad`."""


@dataclass(frozen=True)
class Affine:
    """x·scale + shift with constants. It overwrites nothing."""

    scale: Tensor | float = 1.0
    shift: Tensor | float = 0.0

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.scale + self.shift

    def forward(self, jet: Values, pairs: Pairs) -> tuple[Values, Saved]:
        jet = jet * like(jet, self.scale)
        value = jet[0]
        value += like(jet, self.shift)
        return jet, (None, None)

    def backward(self, grad: Values, first: Values, second: Values, fold: Fold) -> Values:
        return grad * like(grad, self.scale)


class Tanh:
    """Works in place: the derivatives of tanh are polynomials in its output y."""

    def __call__(self, x: Tensor) -> Tensor:
        return x.tanh()

    def forward(self, jet: Values, pairs: Pairs) -> tuple[Values, Saved]:
        z = list(jet)
        tanh_(y := z[0])
        if len(z) == 1:
            return jet, (jet, None)
        for s, i, j, _ in pairs:
            add_product(z[s], y * z[i], z[j], -2)
        derivatives, slope = jet[1:], through_tanh(None, y)
        derivatives *= slope
        return jet, (jet, slope)

    def backward(self, grad: Values, jet: Values, slope: Values, fold: Fold) -> Values:
        if slope is None:
            return through_tanh(grad, jet)
        a, g = fold(jet), list(grad)
        overlap = g[1] * a[1]
        for s in range(2, len(a)):
            add_product(overlap, g[s], a[s])
        crossed = []
        for s, i, j, weight in fold.pairs:
            own = g[s] if weight is None else g[s] * weight
            crossed.append((i, j, own * a[j], None if i == j else own * a[i]))
        grad *= slope
        add_product(g[0], a[0], overlap, -2)
        for i, j, with_j, with_i in crossed:
            add_product(g[0], with_j, a[i], -2)
            add_product(g[i], with_j, a[0], -4 if with_i is None else -2)
            if with_i is not None:
                add_product(g[j], with_i, a[0], -2)
        return grad


@dataclass(frozen=True)
class Smooth:
    """Any activation, given a function that returns its value and first three derivatives."""

    taylor: Callable[[Tensor], tuple[Tensor, Tensor, Tensor, Tensor]]

    def __call__(self, x: Tensor) -> Tensor:
        return self.taylor(x)[0]

    def forward(self, jet: Values, pairs: Pairs) -> tuple[Values, Saved]:
        value, *others = self.taylor(as_tensor(jet[0]))
        slopes = like(jet, torch.stack(others))
        out = jet * slopes[0]
        out[0] = like(jet, value)
        for s, i, j, _ in pairs:
            add_product(out[s], slopes[1] * jet[i], jet[j])
        return out, (jet, slopes)

    def backward(self, grad: Values, jet: Values, slopes: Values, fold: Fold) -> Values:
        (first, second, third), z, g = slopes, fold(jet), list(grad)
        out = grad * first
        for s in range(1, len(z)):
            add_product(out[0], g[s] * second, z[s])
        for s, i, j, weight in fold.pairs:
            own = g[s] if weight is None else g[s] * weight
            bent = own * second
            add_product(out[i], bent, z[j])
            add_product(out[j], bent, z[i])
            add_product(out[0], own * third, z[i] * z[j])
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
