"""The m × m solve with G = J·Jᵀ, in float64 on the host. It knows nothing of ranks."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg import blas

_EPS = torch.finfo(torch.float64).eps
_CHOLESKY_FROM = 48  # below this size an eigendecomposition costs next to nothing
_GAP = 1e6  # of the least eigenvalue kept over the cutoff, if the others are to count as exactly 0
_NOTICEABLE = 1e-2  # the share of the largest violation by which two parallel rows must differ
# A direction is weak if its eigenvalue is below this share of the largest, and strong above the
# other. A change of c along it then takes a move over 30 times as long, or under 6 times.
WEAK = 1e-3
STRONG = 3e-2
_SECULAR_STEPS = 50  # of Newton's method for the damping, which usually needs a handful


def rounding_cutoff(eps: float) -> float:
    """Relative to the largest eigenvalue: the rounding of J, squared, or that of G itself."""
    return max((8 * eps) ** 2, 16 * _EPS)


class Spectrum(NamedTuple):
    """Eigenvalues in ascending order, and their vectors as columns."""

    values: Tensor
    vectors: Tensor

    def packed(self) -> Tensor:
        """As one matrix, with the values above the vectors."""
        return torch.cat([self.values[None], self.vectors])

    @staticmethod
    def unpacked(matrix: Tensor) -> "Spectrum":
        """From what `packed` gave."""
        return Spectrum(matrix[0], matrix[1:])


class Factorization:
    """Solves G·y = b so that Jᵀ·y is the shortest d with J·d = b, or as near to it as can be.

    Rows are scaled to length 1 first, so their units decide nothing. Directions that rounding
    cannot tell from zero are dropped, never shifted: what is left is solved exactly. G is factored
    when that is first needed, so check `norms` for NaN before.

    Args:
        gram: G.
        eps: The rounding unit of the dtype in which J was computed.
        spectrum: That of G with unit rows, if it is known.
        cutoff: The least eigenvalue that counts, over the largest, if `spectrum` came from J
            itself and so has more digits than G.

    Attributes:
        norms: Of the rows of J.
        scale: Their reciprocals, and 0 for a zero row.
    """

    def __init__(
        self,
        gram: Tensor,
        eps: float,
        spectrum: Spectrum | None = None,
        cutoff: float | None = None,
    ) -> None:
        self.norms = gram.diagonal().clamp(min=0).sqrt_()
        self.scale = self.norms.reciprocal().nan_to_num_(0.0, 0.0)
        self._cosines = (gram * self.scale).mul_(self.scale.unsqueeze(1))
        self._given = spectrum
        self._eps = eps
        self._is_large = len(gram) >= _CHOLESKY_FROM and spectrum is None
        self._rounding = rounding_cutoff(eps)
        self._cutoff = cutoff or self._rounding

    @cached_property
    def root(self) -> Tensor:
        """R with G⁻¹ = R·Rᵀ, over the directions that count."""
        root = self._cholesky_root() if self._is_large else None
        if root is None:
            values, vectors = self._spectrum
            root = vectors * values.rsqrt()
        return root.mul_(self.scale.unsqueeze(1))

    @property
    def rank(self) -> int:
        """The number of directions that count."""
        return self.root.shape[1]

    @property
    def condition(self) -> float:
        """cond(J) with unit rows, over the directions that count."""
        values = self._spectrum.values
        return math.sqrt(values[-1] / values[0]) if self.rank else 1.0

    @property
    def unit_rows(self) -> Tensor:
        """J with unit rows, in an orthonormal basis of the directions that count."""
        values, vectors = self._spectrum
        return torch.where(self.norms[:, None] > 0, vectors * values.sqrt(), 0.0)

    def solve(self, b: Tensor) -> Tensor:
        """G⁻¹·b."""
        return self.root @ (b @ self.root)

    def length(self, b: Tensor) -> float:
        """The length of the shortest d with J·d = b."""
        return float(torch.linalg.vector_norm(b @ self.root))

    @property
    def weak(self) -> int:
        """The number of weak directions, among those that count."""
        values = self._spectrum.values
        return int((values < WEAK * values[-1:]).sum())

    def strong_part(self, b: Tensor) -> Tensor:
        """As `in_range`, for a d along the strong directions alone."""
        values, vectors = self._spectrum
        vectors = vectors[:, values >= STRONG * values[-1:]]
        return self.norms * (vectors @ ((self.scale * b) @ vectors))

    def subset(self, rows: Tensor) -> "Factorization":
        """That of some rows, given their numbers."""
        norms = self.norms[rows]
        return Factorization(self._cosines[rows][:, rows] * norms * norms[:, None], self._eps)

    def overlap(self, rows: slice) -> float:
        """Among some rows, not all zero: the mean sum of one's squared cosines with them all."""
        cosines = self._cosines[rows, rows]
        return float(cosines.square().sum() / cosines.trace())

    def damped(self, b: Tensor, length: float) -> Tensor:
        """J·d for the d that comes nearest to J·d = b among those no longer than `length`."""
        values, vectors = self._spectrum
        z = (self.scale * b) @ vectors
        damping = 0.0
        for _ in range(_SECULAR_STEPS):  # on 1/‖d‖, where it never overshoots (Moré, 1978)
            terms = values * (z / (values + damping)).square()
            squared = float(terms.sum())
            if squared <= (1.001 * length) ** 2:
                break
            slope = float((terms / (values + damping)).sum())
            if not (length and slope):  # underflow: no step is that short
                return torch.zeros_like(b)
            damping += (math.sqrt(squared) / length - 1) * squared / slope
        return self.norms * (vectors @ (z * values / (values + damping)))

    def in_range(self, b: Tensor) -> Tensor:
        """J·d for the least-squares solution of J·d = b."""
        vectors = self._spectrum.vectors
        return self.norms * (vectors @ ((self.scale * b) @ vectors))

    @property
    def has_gap(self) -> bool:
        """Whether what was dropped is exactly dependent, and not the end of a slow decay."""
        values = self._spectrum.values
        return not len(values) or bool(values[0] > _GAP * self._cutoff * values[-1])

    def contradictory(self, c: Tensor, rows: Tensor) -> Tensor:
        """Those in the mask `rows` that are zero, or parallel to a row that asks another value."""
        distances = self.scale * c
        cosines = self._cosines[rows]
        gaps = (distances[rows, None] - cosines * distances).abs()
        are_apart = gaps > _NOTICEABLE * distances.abs().max()
        are_parallel = cosines.abs() > 1 - self._rounding
        found = rows & (self.norms == 0)
        found[rows] |= (are_apart & are_parallel).any(1)
        return found

    def _cholesky_root(self) -> Tensor | None:
        """L⁻ᵀ, if a bound on the condition proves that no direction would be dropped."""
        lower, failed = blas.cholesky(self._cosines.clone(memory_format=torch.contiguous_format))
        if failed:
            return None
        identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
        root = torch.linalg.solve_triangular(lower.T, identity, upper=True)
        bound = self._cosines.abs().sum(1).max() * root.square().sum()
        return root if bound * self._cutoff < 1 else None

    @cached_property
    def _spectrum(self) -> Spectrum:
        """The eigenvalues that count, and their vectors."""
        basis = self._thin_range() if self._is_large else None
        if self._given is not None:
            values, vectors = self._given
        elif basis is None:
            values, vectors = torch.linalg.eigh(self._cosines)
        else:
            values, vectors = torch.linalg.eigh(basis.T @ self._cosines @ basis)
            vectors = basis @ vectors
        listed = values.tolist()
        dropped = sum(value <= self._cutoff * listed[-1] for value in listed)
        return Spectrum(values[dropped:], vectors[:, dropped:])

    def _thin_range(self) -> Tensor | None:
        """Orthonormal columns that span every direction that counts, if half of m will do.

        Many nearby points give a G of low rank. Pivoted Cholesky stops when the trace of what it
        leaves out, and so each eigenvalue of that, is a tenth of the cutoff or less.
        """
        from scipy.linalg.lapack import dpstrf

        m = len(self._cosines)
        largest = float(self._cosines.norm()) ** 2 / m  # no more than the largest eigenvalue
        tolerance = 0.1 * self._cutoff * largest / m
        with blas.one_scipy_thread():
            factor, pivots, rank, _ = dpstrf(self._cosines.numpy().T, tolerance, lower=True)
        if not 0 < rank <= m // 2:
            return None
        columns = torch.from_numpy(factor[:, :rank]).tril()
        return torch.linalg.qr(columns[torch.from_numpy(pivots).argsort()]).Q
