"""What the solvers need of a Jacobian."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg import blas
from psqp_dist.runtime import sizes


class Metric(NamedTuple):
    """The diagonal D of a projection, in which D·Jᵀ·(J·D·Jᵀ)⁻¹ takes the place of Jᵀ·G⁻¹."""

    diagonal: Tensor
    separable: bool = False  # on each weight matrix it is an outer product

    def within(self, span: slice) -> "Metric":
        """The metric of some coordinates."""
        return self._replace(diagonal=self.diagonal[span])


class Operator(ABC):
    """The columns of an m × n matrix J that are in one rank's shard.

    A result with an entry for each row is in float64, and is this rank's term of a sum over the
    shards. One with an entry for each column is in `dtype`.

    Attributes:
        n: The number of columns here.
    """

    m: int
    n: int
    dtype: torch.dtype
    device: torch.device

    @abstractmethod
    def times(self, q: Tensor) -> Tensor:
        """J·q."""

    @abstractmethod
    def times_matrix(self, columns: Tensor) -> Tensor:
        """J·columns, for a float64 matrix."""

    @abstractmethod
    def transposed_times(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Jᵀ·y, for a float64 y. It is added to `onto` in place, if that is given."""

    @abstractmethod
    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""

    @abstractmethod
    def gram(self, metric: Metric | None = None) -> Tensor:
        """J·Jᵀ, or J·D·Jᵀ."""

    def gram_panel(self, width: int) -> Tensor:
        """The first columns of J·Jᵀ."""
        return self.times_matrix(self.subset(slice(width)).dense().double().T)

    @abstractmethod
    def subset(self, rows: Tensor | slice) -> "Operator":
        """Some of the rows, given their numbers."""

    @abstractmethod
    def dense(self) -> Tensor:
        """J as a matrix."""

    def compacted(self) -> "Operator":
        """The same as one matrix, if it is so small that one product beats several."""
        if self.m * self.n > sizes.DENSE_JACOBIAN.on(self.device):
            return self
        return MatrixOperator(self.dense().double(), self.dtype)


class MatrixOperator(Operator):
    """J as a float64 matrix."""

    def __init__(self, matrix: Tensor, dtype: torch.dtype = torch.float64) -> None:
        self.m, self.n = matrix.shape
        self.dtype = dtype
        self.device = matrix.device
        self._matrix = matrix

    def times(self, q: Tensor) -> Tensor:
        """J·q."""
        return torch.mv(self._matrix, q.double())

    def times_matrix(self, columns: Tensor) -> Tensor:
        """J·columns."""
        return self._matrix @ columns

    def transposed_times(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Jᵀ·y, or `onto` with that added."""
        found = (y @ self._matrix).to(self.dtype)
        return found if onto is None else onto.add_(found)

    def squared_row_norms(self) -> Tensor:
        """The diagonal of J·Jᵀ."""
        return self._matrix.square().sum(1)

    def gram(self, metric: Metric | None = None) -> Tensor:
        """J·Jᵀ, or J·D·Jᵀ."""
        weighted = self._matrix * metric.diagonal if metric else self._matrix
        return blas.matmul(weighted, self._matrix.T)

    def subset(self, rows: Tensor | slice) -> "MatrixOperator":
        """Some of the rows."""
        return MatrixOperator(self._matrix[rows], self.dtype)

    def dense(self) -> Tensor:
        """The matrix itself, in float64."""
        return self._matrix
