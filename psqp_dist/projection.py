"""The m × m solve with G = J·Jᵀ, in float64. It knows nothing of ranks."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_EPS = float(np.finfo(np.float64).eps)
_CHOLESKY_FROM = 48  # below this size an eigendecomposition costs next to nothing


def spectrum_on_device(gram: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The eigenvalues and vectors of G with unit rows. Zero rows stay zero; the host names NaN."""
    scale = gram.diagonal().rsqrt()
    return torch.linalg.eigh((gram * scale).mul_(scale[:, None]).nan_to_num_(0.0, 0.0, 0.0))


class GramSolver:
    """Solves G·y = b so that Jᵀ·y is the shortest d with J·d = b, or as near to it as can be.

    Rows are scaled to unit length first, so their scales decide nothing. Directions that rounding
    cannot tell from zero are dropped, never shifted: what is left is solved exactly.

    Args:
        gram: G.
        eps: The rounding unit of the dtype in which J was computed.
        spectrum: What `spectrum_on_device` found, if it was asked: the values above the vectors.
        cutoff: The least eigenvalue that counts, over the largest, if `spectrum` came from J
            itself and so has more digits than G.
    """

    def __init__(
        self, gram: Array, eps: float, spectrum: Array | None = None, cutoff: float | None = None
    ) -> None:
        self._given = spectrum
        self.norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        self.scale = 1.0 / np.where(self.norms > 0, self.norms, np.inf)
        self._gram = gram * self.scale * self.scale[:, None]
        self._is_large = len(gram) >= _CHOLESKY_FROM and spectrum is None
        # Relative to the largest eigenvalue: the rounding of J, squared, or that of G itself.
        self._rounding = max((8 * eps) ** 2, 16 * _EPS)
        self._cutoff = cutoff or self._rounding

    @cached_property
    def root(self) -> Array:
        """`solve(b)` is root·rootᵀ·b."""
        root = self._cholesky_root() if self._is_large else None
        if root is None:
            values, vectors = self._spectrum
            root = vectors / np.sqrt(values)
        return root * self.scale[:, None]

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    @property
    def factor(self) -> Array:
        """An L with L·Lᵀ = G with unit rows, over the directions that count."""
        values, vectors = self._spectrum
        return vectors * np.sqrt(values) * (self.norms > 0)[:, None]

    def _cholesky_root(self) -> Array | None:
        """L⁻ᵀ, if a bound on the condition proves that no direction would be dropped."""
        factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(self._gram))
        if failed.numpy():
            return None
        identity = torch.eye(len(factor), dtype=factor.dtype, device="cpu")
        root: Array = torch.linalg.solve_triangular(factor.T, identity, upper=True).numpy()
        bound = np.abs(self._gram).sum(1).max() * np.square(root).sum()
        return root if bound * self._cutoff < 1 else None

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues that count, ascending, and their vectors."""
        if self._given is not None:
            values, vectors = self._given[0], self._given[1:]
        elif not self._is_large:
            values, vectors = np.linalg.eigh(self._gram)
        elif (basis := self._thin_range()) is None:  # by torch, which has the threads
            values, vectors = (t.numpy() for t in torch.linalg.eigh(torch.from_numpy(self._gram)))
        else:
            values, vectors = np.linalg.eigh(basis.T @ self._gram @ basis)
            vectors = basis @ vectors
        first = values.searchsorted(self._cutoff * values[-1], "right") if len(values) else 0
        return values[first:], vectors[:, first:]

    def _thin_range(self) -> Array | None:
        """Orthonormal columns that span every direction that counts, if half of m will do.

        Many nearby points give a G of low rank. Pivoted Cholesky stops when the trace of what it
        leaves out, and so each eigenvalue of that, is a tenth of the cutoff or less.
        """
        from scipy.linalg.lapack import dpstrf

        m = len(self._gram)
        largest = np.linalg.norm(self._gram) ** 2 / m  # no more than the largest eigenvalue
        factor, pivots, rank, _ = dpstrf(self._gram.T, 0.1 * self._cutoff * largest / m, lower=True)
        if not 0 < rank <= m // 2:
            return None
        return np.linalg.qr(np.tril(factor[:, :rank])[np.argsort(pivots)]).Q

    @property
    def condition(self) -> float:
        """cond(J) with unit rows, over the directions that were kept."""
        values, _ = self._spectrum
        return float(np.sqrt(values[-1] / values[0])) if self.rank else 1.0

    def solve(self, b: Array) -> Array:
        return self.root @ (b @ self.root)

    def length(self, b: Array) -> float:
        """‖Jᵀ·solve(b)‖."""
        z = b @ self.root
        return float(np.sqrt(z @ z))

    def reachable(self, b: Array, length: float) -> Array:
        """J·d for the d that comes nearest to J·d = b among those no longer than `length`."""
        values, vectors = self._spectrum
        z = (self.scale * b) @ vectors
        damping = 0.0
        for _ in range(50):  # Newton's method on 1/‖d‖, which never overshoots (Moré, 1978)
            terms = values * np.square(z / (values + damping))
            squared = terms.sum()
            if squared <= (1.001 * length) ** 2:
                break
            slope = (terms / (values + damping)).sum()
            damping += (np.sqrt(squared) / length - 1) * squared / slope
        return self.norms * (vectors @ (z * values / (values + damping)))

    def unmet(self, c: Array) -> Array:
        """What is left of c after the least-squares step."""
        _, vectors = self._spectrum
        return c - self.norms * (vectors @ ((self.scale * c) @ vectors))

    @property
    def has_gap(self) -> bool:
        """Whether what was dropped is exactly dependent, and not the end of a slow decay."""
        values, _ = self._spectrum
        return not len(values) or bool(values[0] > 1e6 * self._cutoff * values[-1])

    def clashing(self, c: Array, rows: Mask) -> Mask:
        """Those of `rows` that are zero, or that are parallel to a row which asks the opposite."""
        scaled, cosines = self.scale * c, self._gram[rows]
        apart = np.abs(scaled[rows, None] - cosines * scaled) > 1e-2 * np.abs(scaled).max()
        found = rows & (self.norms == 0)
        found[rows] |= (apart & (np.abs(cosines) > 1 - self._rounding)).any(1)
        return found
