"""A Gram matrix that is a sum over the ranks, and its Cholesky factor, in float64.

Every rank holds a small one whole. A large one is cut into panels of columns, each with one owner.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from psqp_dist.linalg import blas
from psqp_dist.parallel.channel import Message, Purpose
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime import sizes


def is_divided(side: int, ranks: Ranks) -> bool:
    """Whether the ranks divide a Gram matrix of that size."""
    return ranks.size > 1 and side > sizes.DIVIDED_GRAM


class Symmetric(ABC):
    """The matrix M. Its methods are collective, and take and give what is alike on all ranks."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """That of M."""

    @abstractmethod
    def times(self, columns: Tensor) -> Tensor:
        """M·columns."""

    @abstractmethod
    def factor(self, left: Tensor, right: Tensor, shift: float) -> Tensor:
        """Find L with L·Lᵀ = M − left·rightᵀ − right·leftᵀ + shift·I.

        Returns:
            A number on the device, which is not 0 if this rank has found none.
        """

    @abstractmethod
    def solve(self, b: Tensor) -> Tensor:
        """(L·Lᵀ)⁻¹·b."""

    @abstractmethod
    def inverse_gram(self, columns: Tensor) -> Tensor:
        """columnsᵀ·(L·Lᵀ)⁻¹·columns."""


class WholeSymmetric(Symmetric):
    """Each rank factors all of it, which for a small one is quicker than any more messages.

    Args:
        lower: This rank's term, of which only the lower triangle counts. It is overwritten.
    """

    def __init__(self, lower: Tensor, ranks: Ranks) -> None:
        if ranks.size > 1:  # a triangle is half the message
            bands = [lower[band] for band in blas.bands(lower)]
            total = ranks.send(Message(Purpose("a Gram matrix"), parts=bands))
            for band, own in zip(bands, total.split([b.numel() for b in bands]), strict=True):
                band.copy_(own.view(band.shape))
        blas.mirror(lower)
        self._matrix = lower
        self._ranks = ranks

    def diagonal(self) -> Tensor:
        """That of M."""
        return self._matrix.diagonal()

    def times(self, columns: Tensor) -> Tensor:
        """M·columns."""
        if columns.shape[1] == 1:
            return torch.mv(self._matrix, columns[:, 0])[:, None]
        return blas.matmul(self._matrix, columns)

    def factor(self, left: Tensor, right: Tensor, shift: float) -> Tensor:
        """Find L on each rank."""
        self._lower = left.new_empty(0)  # frees the last factor
        matrix = blas.less_symmetric_product(self._matrix, left, right)
        matrix.diagonal().add_(shift)
        self._lower, failed = blas.cholesky(matrix)
        return failed

    def solve(self, b: Tensor) -> Tensor:
        """(L·Lᵀ)⁻¹·b, as this rank rounds it."""
        half = _forward(self._lower, b[:, None])
        return _backward(self._lower, half)[:, 0]

    def inverse_gram(self, columns: Tensor) -> Tensor:
        """columnsᵀ·(L·Lᵀ)⁻¹·columns, as this rank rounds it."""
        half = _forward(self._lower, columns)
        return half.T @ half


class DividedSymmetric(Symmetric):
    """It starts as 0. A panel has some columns, from their square on the diagonal downward.

    The panels get shorter, so they are dealt to the ranks forth and back.
    """

    def __init__(self, side: int, like: Tensor, ranks: Ranks) -> None:
        self._side = side
        self._like = like
        self._ranks = ranks
        self._owners: list[tuple[int, int, int]] = []  # each panel's start, stop and rank
        for number, start in enumerate(range(0, side, sizes.PANEL)):
            turn = number % (2 * ranks.size)
            owner = min(turn, 2 * ranks.size - 1 - turn)
            self._owners.append((start, min(start + sizes.PANEL, side), owner))
        self._panels = {  # by their first columns
            start: like.new_zeros(side - start, stop - start)
            for start, stop, owner in self._owners
            if owner == ranks.rank
        }
        self._factors: dict[int, Tensor] = {}  # L's, likewise
        self._is_factored = False

    def add(self, term: Callable[[int, int], Tensor]) -> None:
        """Collective. Add each rank's `term(start, stop)` to the panel of those columns."""
        for start, stop, owner in self._owners:
            total = self._ranks.send(Message(Purpose("a panel"), parts=[term(start, stop)]))
            if owner == self._ranks.rank:
                self._panels[start] += total.view_as(self._panels[start])
            del total

    def diagonal(self) -> Tensor:
        """That of M."""
        own = self._like.new_zeros(self._side)
        for start, panel in self._panels.items():
            own[start : start + panel.shape[1]] = panel.diagonal()
        return self._ranks.sum(own)

    def times(self, columns: Tensor) -> Tensor:
        """M·columns."""
        own = torch.zeros_like(columns)
        for start, panel in self._panels.items():
            width = panel.shape[1]
            stop = start + width
            own[start:] += blas.matmul(panel, columns[start:stop])
            own[start:stop] += blas.matmul(panel[width:].T, columns[stop:])
        return self._ranks.sum(own)

    def factor(self, left: Tensor, right: Tensor, shift: float) -> Tensor:
        """Find L, by the right-looking method: each finished panel updates all the later ones."""
        factors = self._factors
        factors.clear()
        down = torch.cat([left, right], 1)
        across = -torch.cat([right, left], 1)
        for start, panel in self._panels.items():
            factors[start] = blas.matmul(down[start:], across[start : start + panel.shape[1]].T)
            factors[start].add_(panel).diagonal().add_(shift)

        for start, stop, owner in self._owners:
            if owner == self._ranks.rank:
                panel = factors[start] if start else _factor_panel(factors[start])
            else:
                panel = self._like.new_empty(self._side - start, stop - start)
            self._ranks.broadcast(panel, owner)
            if panel[0, 0].isnan():
                self._is_factored = False
                return left.new_ones(())
            for later, own in factors.items():
                if later > start:
                    below = panel[later - start :]
                    blas.add_product(own, below, -below[: own.shape[1]].T)
                if later == stop:  # now, while the other ranks still have work
                    _factor_panel(own)
        self._is_factored = True
        return left.new_zeros(())

    def _half_solved(self, columns: Tensor) -> dict[int, Tensor]:
        """The rows of L⁻¹·columns that belong to this rank's panels."""
        found = {}
        rest = torch.zeros_like(columns) if self._ranks.rank else columns.clone()
        for start, stop, owner in self._owners:
            total = self._ranks.sum(rest[start:stop])
            if owner == self._ranks.rank:
                square, below = self._factors[start].tensor_split([stop - start])
                found[start] = _forward(square, total)
                rest[stop:] -= below @ found[start]
        return found

    def solve(self, b: Tensor) -> Tensor:
        """(L·Lᵀ)⁻¹·b."""
        if not self._is_factored:  # which all ranks know, and the caller is about to learn
            return torch.zeros_like(b)
        half = self._half_solved(b[:, None])
        x = torch.zeros_like(b)[:, None]
        for start, stop, owner in reversed(self._owners):
            if owner == self._ranks.rank:
                square, below = self._factors[start].tensor_split([stop - start])
                x[start:stop] = _backward(square, half[start] - below.T @ x[stop:])
            x[start:stop] = self._ranks.sum(x[start:stop])
        return x[:, 0]

    def inverse_gram(self, columns: Tensor) -> Tensor:
        """columnsᵀ·(L·Lᵀ)⁻¹·columns."""
        half = torch.cat([columns[:0], *self._half_solved(columns).values()])
        return self._ranks.sum(half.T @ half)


def _factor_panel(panel: Tensor) -> Tensor:
    """L's panel in the place of the updated one. It starts with NaN if there is no L."""
    square, below = panel.tensor_split([panel.shape[1]])
    lower, failed = blas.cholesky(square.clone())
    square.copy_(lower)
    torch.linalg.solve_triangular(lower.T, below, upper=True, left=False, out=below)
    panel[0, 0] = torch.where(failed > 0, torch.nan, panel[0, 0])
    return panel


def _forward(lower: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, columns, upper=False)


def _backward(lower: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower.T, columns, upper=True)
