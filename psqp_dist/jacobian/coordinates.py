"""Linear changes of the weights' coordinates, in which a step may work.

With x = T·z, a gradient enters as Tᵀ·g and a Jacobian as J·T, and a move leaves as T·d.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Block, Dense, Embedded, Factored, Modewise, scaled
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

    def sizes(self) -> Tensor | float:
        """For each weight, a change that counts as large."""
        return 1.0


class Scaling(Coordinates):
    """T is diagonal: each weight's size, times its parameter's rate. With 0, that cannot move.

    Args:
        sizes: By the number of a parameter whose size is not 1. It has one, or one for each entry.
    """

    def __init__(
        self, rates: Sequence[float], sizes: Mapping[int, Sequence[float]], layout: Layout
    ) -> None:
        self._spans = layout.spans
        self._sizes = layout.zeros(layout.size).double() + 1
        for number, own in sizes.items():
            host = torch.tensor(own, dtype=torch.float64, device="cpu")
            self._sizes[layout.spans[number]] = host.to(layout.device, non_blocking=True)
        self._diagonal = self._sizes.clone()
        for span, rate in zip(layout.spans, rates, strict=True):
            self._diagonal[span] *= rate
        self._factors = [
            [rate * size for size in sizes.get(number, [1.0])] for number, rate in enumerate(rates)
        ]

    def enter(self, g: Tensor) -> Tensor:
        """Tᵀ·g, in float64."""
        return self._diagonal * g

    def leave(self, d: Tensor) -> Tensor:
        """T·d, in float64."""
        return self._diagonal * d

    def enter_rows(self, jacobian: AnyJacobian) -> AnyJacobian:
        """J·T."""
        return cast(AnyJacobian, jacobian.mapped(self._spans, self._scaled))

    def sizes(self) -> Tensor:
        """For each weight, a change that counts as large."""
        return self._sizes

    def _scaled(self, number: int, block: Block) -> Block:
        factors = self._factors[number]
        if len(factors) == 1:
            return block if factors == [1.0] else scaled(block, factors[0])
        matrix = block.dense()
        return Dense((matrix * self._diagonal[self._spans[number]]).to(matrix.dtype))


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
    if isinstance(block, Modewise) and right is None:
        rows = sandwich(transposed(left), block.left.flatten(3), None)
        return block._replace(left=rows.view(block.left.shape))
    if isinstance(block, Dense | Modewise):
        rows = block.dense().unflatten(1, shape)
        return Dense(sandwich(transposed(left), rows, right).flatten(1))
    if isinstance(block, Embedded):
        if left is None:
            return block._replace(right=sandwich(None, block.right, right))
        block = block.factored()
    if block.left.shape[1] == 0:
        return block
    return Factored(sandwich(None, block.left, left), sandwich(None, block.right, right))
