"""Linear changes of the weights' coordinates, in which a step may work.

With x = T·z, a gradient enters as Tᵀ·g and a Jacobian as J·T, and a move leaves as T·d.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Block, Dense, Embedded, Factored, scaled
from psqp_dist.jacobian.operators import Jacobian
from psqp_dist.parallel.layout import Layout

AnyJacobian = TypeVar("AnyJacobian", bound=Jacobian)


class Coordinates:
    """The weights' own. The others need a shard of whole parameters."""

    def enter(self, g: Tensor) -> Tensor:
        """Tᵀ·g."""
        return g

    def leave(self, d: Tensor) -> Tensor:
        """T·d."""
        return d

    def enter_rows(self, jacobian: AnyJacobian) -> AnyJacobian:
        """J·T."""
        return jacobian


class Scaling(Coordinates):
    """T multiplies each parameter by a number. With 0, that parameter cannot move."""

    def __init__(self, factors: Sequence[float], layout: Layout) -> None:
        self._factors = factors
        self._spans = layout.spans
        self._diagonal = layout.zeros(layout.size).double()
        for span, factor in zip(layout.spans, factors, strict=True):
            self._diagonal[span] = factor

    def enter(self, g: Tensor) -> Tensor:
        """Tᵀ·g, in float64."""
        return self._diagonal * g

    def leave(self, d: Tensor) -> Tensor:
        """T·d, in float64."""
        return self._diagonal * d

    def enter_rows(self, jacobian: AnyJacobian) -> AnyJacobian:
        """J·T."""
        found = jacobian.mapped(self._spans, lambda i, block: scaled(block, self._factors[i]))
        return cast(AnyJacobian, found)


class Eigenbasis(NamedTuple):
    """The orthogonal matrices in which one weight W appears as leftᵀ·W·right. None is I."""

    span: slice  # of the shard
    shape: tuple[int, int]
    left: Tensor | None
    right: Tensor | None


class Rotation(Coordinates):
    """T is orthogonal, with an `Eigenbasis` for each parameter of the shard."""

    def __init__(self, bases: Sequence[Eigenbasis]) -> None:
        self.bases = bases
        self._sizes = [basis.span.stop - basis.span.start for basis in bases]

    def matrices(self, vector: Tensor) -> list[Tensor]:
        """Views of a shard, one for each parameter."""
        parts = vector.split_with_sizes(self._sizes)
        return [part.view(basis.shape) for part, basis in zip(parts, self.bases, strict=True)]

    def enter(self, g: Tensor) -> Tensor:
        """Tᵀ·g."""
        parts = [
            sandwich(transposed(basis.left), matrix, basis.right).view(-1)
            for matrix, basis in zip(self.matrices(g), self.bases, strict=True)
        ]
        return torch.cat(parts) if parts else g

    def leave(self, d: Tensor) -> Tensor:
        """T·d."""
        parts = [
            sandwich(basis.left, matrix, transposed(basis.right)).view(-1)
            for matrix, basis in zip(self.matrices(d), self.bases, strict=True)
        ]
        return torch.cat(parts) if parts else d

    def enter_rows(self, jacobian: AnyJacobian) -> AnyJacobian:
        """J·T, in which factors stay factors."""
        spans = [basis.span for basis in self.bases]
        found = jacobian.mapped(spans, lambda i, block: _rotated(block, self.bases[i]))
        return cast(AnyJacobian, found)


def sandwich(left: Tensor | None, matrix: Tensor, right: Tensor | None) -> Tensor:
    """left·matrix·right, where None is I."""
    matrix = matrix if right is None else matrix @ right
    return matrix if left is None else left @ matrix


def transposed(matrix: Tensor | None) -> Tensor | None:
    """The transpose, where None is I."""
    return None if matrix is None else matrix.T


def _rotated(block: Block, basis: Eigenbasis) -> Block:
    _, shape, left, right = basis
    if isinstance(block, Dense):
        rows = block.matrix.unflatten(1, shape)
        return Dense(sandwich(transposed(left), rows, right).flatten(1))
    if isinstance(block, Embedded):
        if left is None:
            return block._replace(right=sandwich(None, block.right, right))
        block = block.factored()
    if block.left.shape[1] == 0:
        return block
    return Factored(sandwich(None, block.left, left), sandwich(None, block.right, right))
