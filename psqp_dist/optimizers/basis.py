"""Coordinates in which each weight matrix W appears as leftᵀ·W·right."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Block, Dense, Factored, Looked
from psqp_dist.constraints.jacobian import Jacobian


class Frame(NamedTuple):
    """The orthogonal matrices of one parameter; None leaves that side as it is."""

    span: slice  # of the shard
    shape: tuple[int, int]
    left: Tensor | None
    right: Tensor | None


def sandwich(left: Tensor | None, matrix: Tensor, right: Tensor | None) -> Tensor:
    matrix = matrix if right is None else matrix @ right
    return matrix if left is None else left @ matrix


class Basis:
    """The frames of the whole parameters that make up this rank's shard, in order."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self.frames = frames
        self._sizes = [frame.span.stop - frame.span.start for frame in frames]

    def matrices(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split_with_sizes(self._sizes)
        return [part.view(frame.shape) for part, frame in zip(parts, self.frames, strict=True)]

    def enter(self, vector: Tensor) -> Tensor:
        parts = [
            sandwich(None if left is None else left.T, matrix, right).view(-1)
            for matrix, (_, _, left, right) in zip(self.matrices(vector), self.frames, strict=True)
        ]
        return torch.cat(parts) if parts else vector

    def leave(self, vector: Tensor) -> Tensor:
        parts = [
            sandwich(left, matrix, None if right is None else right.T).view(-1)
            for matrix, (_, _, left, right) in zip(self.matrices(vector), self.frames, strict=True)
        ]
        return torch.cat(parts) if parts else vector

    def enter_rows(self, jacobian: Jacobian) -> Jacobian:
        spans = [frame.span for frame in self.frames]
        return jacobian.mapped(spans, lambda number, block: _rotated(block, self.frames[number]))


def _rotated(block: Block, frame: Frame) -> Block:
    _, shape, left, right = frame
    if isinstance(block, Dense):
        rows = block.matrix.unflatten(1, shape)
        return Dense(sandwich(None if left is None else left.T, rows, right).flatten(1))
    if isinstance(block, Looked):
        if left is None:
            return block._replace(right=sandwich(None, block.right, right))
        block = block.factored()
    if block.left.shape[1] == 0:
        return block
    return Factored(sandwich(None, block.left, left), sandwich(None, block.right, right))
