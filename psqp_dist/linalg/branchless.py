"""Solves with a Gram matrix by a fixed sequence of operations, none of which waits for the device.

An eigendecomposition would wait. So all rests on float64 Cholesky factors of shifted matrices.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from psqp_dist.linalg.factorization import STRONG, WEAK, rounding_cutoff

# Of x ← 3x² − 2x³, which takes λ / (λ + cutoff) to 0 or 1. These leave 1e-13 at 8 times the cutoff.
_PURIFICATIONS = 5
_DAMPINGS = 14  # that are tried at once, evenly in the logarithm from the cutoff to 100


class BranchlessFactorization:
    """As `Factorization`, on the device: rows of length 1, and no directions below the cutoff.

    Args:
        eps: The rounding unit of the dtype in which J was computed.

    Attributes:
        norms: Of the rows of J.
        scale: Their reciprocals, and 0 for a zero row.
    """

    def __init__(self, gram: Tensor, eps: float) -> None:
        self.norms = gram.diagonal().sqrt()
        self.scale = self.norms.reciprocal().nan_to_num(0.0, 0.0)
        scales = self.scale.outer(self.scale)
        self._cosines = gram * scales
        self._identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        self._largest = self._cosines.norm().clamp(min=1.0)  # at least the largest eigenvalue
        self._cutoff = rounding_cutoff(eps)

        shift = self._cutoff * self._largest
        dropped = shift * self._inverse(self._cosines + shift * self._identity)
        for _ in range(_PURIFICATIONS):
            square = dropped @ dropped
            dropped = torch.addmm(square, square, dropped, beta=3, alpha=-2)
        # `dropped` now projects onto the directions that do not count.
        self._kept = self._identity - dropped
        half = self._half_inverse(self._cosines + dropped, self._kept)
        self._root = half * self.scale  # G⁻¹ = rootᵀ·root

    def _half_inverse(self, matrix: Tensor, columns: Tensor) -> Tensor:
        lower, _ = torch.linalg.cholesky_ex(matrix)
        return torch.linalg.solve_triangular(lower, columns, upper=False)

    def _inverse(self, matrix: Tensor) -> Tensor:
        half = self._half_inverse(matrix, self._identity)
        return half.T @ half

    def solve(self, b: Tensor) -> Tensor:
        """G⁻¹·b."""
        return self._root.T.mv(self._root.mv(b))

    def length(self, b: Tensor) -> Tensor:
        """The length of the shortest d with J·d = b, for a vector or each row of a matrix."""
        return torch.linalg.vector_norm(b @ self._root.T, dim=-1)

    def in_range(self, b: Tensor) -> Tensor:
        """J·d for the least-squares solution of J·d = b."""
        return self.norms * self._kept.mv(self.scale * b)

    def damped(self, b: Tensor, length: Tensor) -> Tensor:
        """J·d for a d no longer than `length` that comes about nearest to J·d = b.

        It lies on a polygon through points of the Levenberg–Marquardt curve.
        """
        relative = torch.logspace(
            math.log10(self._cutoff) + 1, 2, _DAMPINGS, dtype=b.dtype, device=b.device
        )
        whole = self.in_range(b)
        corners = torch.cat([whole[None], self._with_damping(whole, relative), 0 * whole[None]])
        lengths = self.length(corners)
        shares = ((length - lengths[1:]) / (lengths[:-1] - lengths[1:])).nan_to_num(0.0)
        is_within = lengths[:-1] <= length
        return torch.where(is_within, 1.0, shares.clamp(0, 1)) @ (corners[:-1] - corners[1:])

    def _with_damping(self, b: Tensor, relative: Tensor) -> Tensor:
        """A row J·d for each damping, which is relative to the largest eigenvalue."""
        dampings = (relative * self._largest).view(-1, 1, 1)
        lower, _ = torch.linalg.cholesky_ex(self._cosines + dampings * self._identity)
        half = torch.linalg.solve_triangular(lower, (self.scale * b)[:, None], upper=False)
        y = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
        return self.norms * (y @ self._cosines)

    def strong_part(self, b: Tensor) -> Tensor:
        """About `in_range`, for a d along the strong directions alone."""
        return self._with_damping(b, b.new_full((1,), STRONG))[0]

    @cached_property
    def weak(self) -> Tensor:
        """About the number of weak directions, among those that count."""
        shift = WEAK * self._largest
        return shift * (self._inverse(self._cosines + shift * self._identity) * self._kept).sum()
