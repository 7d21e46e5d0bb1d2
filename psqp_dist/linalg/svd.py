"""The solver that works on J itself, through its singular vectors.

G squares the condition of J, and values at nearby points have a J too ill-conditioned for that if
they are to hold to float64's rounding.
"""

import torch
from torch import Tensor

from psqp_dist.linalg import blas
from psqp_dist.linalg.factorization import Factorization, Spectrum
from psqp_dist.linalg.limits import Limits, Room
from psqp_dist.linalg.operator import MatrixOperator, Metric, Operator
from psqp_dist.linalg.projector import Projection, Projector
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.runtime.memory import require_memory

_WEAKEST = 1e-11  # singular value that counts, over the largest; below it steps only amplify noise
_COPIES = 4  # of J, while it is decomposed


class SVDProjector(Projector):
    """J with unit rows is U·diag(σ)·Qᵀ.

    Attributes:
        basis: Q, over the directions that count, the weakest first.
        singular_values: Their σ.
        all_singular_values: Those that do not count too, the strongest first, on the host.
    """

    def __init__(
        self,
        jacobian: Operator,
        layout: Layout,
        factors: Factorization,
        q: Tensor,
        spectrum: Spectrum,
    ) -> None:
        super().__init__(jacobian, None, layout, factors, factors)
        rank = factors.rank
        self.all_singular_values = spectrum.values.flip(0).sqrt()
        self.singular_values = self.uploaded(self.all_singular_values[:rank].flip(0))
        self.basis = q[:, :rank].flip(1)

    def coordinates(self, change: Tensor) -> Tensor:
        """Qᵀ·d for the shortest move d with that change."""
        return change @ self.root

    def noise(self, rounding: Tensor) -> float:
        """From the rounding of each row of c, on the host, a typical one in units of distance."""
        return float((self.factors.scale * rounding).quantile(0.5)) / 2 if len(rounding) else 0.0

    def significant_coordinates(self, change: Tensor, noise: float) -> Tensor:
        """As `coordinates`, less those that would only answer `noise` in J's weak directions."""
        along = self.coordinates(change)
        return along.where(along.abs() * self.singular_values > noise, 0.0)

    def least_norm(self, change: Tensor) -> Tensor:
        """The shortest move with that change, in float64."""
        return self.basis @ self.coordinates(change)

    def project(self, g: Tensor, slopes: Tensor, room: Room, reach: float) -> Projection:
        """P·g = g − Q·Qᵀ·g, in the place of the float64 g."""
        return Projection(g.sub_(self.basis @ (g @ self.basis)), self.multipliers(slopes, room, 0))


def require_room_for(jacobian: Operator, layout: Layout) -> None:
    """Raise a MemoryError unless J can be formed and decomposed."""
    shape = jacobian.m, jacobian.n
    like = layout.empty(torch.float64)
    require_memory("the constraint Jacobian", shape, like, "Use fewer constraints.", _COPIES)


class SVDSolver:
    """Keeps twice the digits that G does. It needs all of J on each rank, and takes no metric."""

    def factor(
        self,
        jacobian: Operator,
        metric: Metric | None,
        limits: Limits,
        layout: Layout,
        sums: FusedSums,
    ) -> SVDProjector:
        """The projector that takes every row for an equality."""
        assert metric is None
        assert layout.mesh.shard.size == 1
        require_room_for(jacobian, layout)
        matrix = jacobian.dense().double()
        whole = MatrixOperator(matrix)
        gram = sums.over_shards(whole.gram())

        # Devices need not round alike, so rank 0 decomposes it for all.
        rank = min(jacobian.m, jacobian.n)
        q = matrix.new_zeros(jacobian.n, rank)
        packed = matrix.new_zeros(jacobian.m + 1, rank)
        if layout.ranks.rank == 0:
            units = matrix / jacobian.squared_row_norms().sqrt()[:, None]
            q, sigma, u = blas.svd(units.nan_to_num_(0.0, 0.0, 0.0).T)
            packed = Spectrum(sigma.square(), u.T).packed().flip(1)
        basis = sums.over_ranks(q)
        spectrum = Spectrum.unpacked(sums.over_ranks(packed).on_host)
        cutoff = max(8 * layout.eps, _WEAKEST) ** 2
        factors = Factorization(gram.on_host, layout.eps, spectrum, cutoff)
        return SVDProjector(whole, layout, factors, basis.on_device, spectrum)
