"""What a solver is, and the one that works on the Gram matrix."""

from typing import Protocol

import torch
from torch import Tensor

from psqp_dist.linalg.factorization import Factorization, Spectrum
from psqp_dist.linalg.limits import Limits
from psqp_dist.linalg.operator import Metric, Operator
from psqp_dist.linalg.projector import Projector
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime import sizes


class Solver(Protocol):
    """Factors an operator in a metric."""

    def factor(
        self,
        jacobian: Operator,
        metric: Metric | None,
        limits: Limits,
        layout: Layout,
        sums: FusedSums,
    ) -> Projector:
        """Collective. It completes `sums` with its own terms, and brings them to the host.

        NaN in J is no error here: it shows in the row norms of the projector's factors.
        """


class GramSolver:
    """By Cholesky's method on J·D·Jᵀ, or by its eigenvalues where its rank is in doubt.

    J need not be formed, and only m × m numbers cross the ranks.
    """

    def factor(
        self,
        jacobian: Operator,
        metric: Metric | None,
        limits: Limits,
        layout: Layout,
        sums: FusedSums,
    ) -> Projector:
        """The projector that takes every row for an equality."""
        euclidean = sums.over_shards(jacobian.gram())
        gram = sums.over_shards(jacobian.gram(metric)) if metric else euclidean
        spectrum = None
        if jacobian.m > sizes.HOST_FACTORED_ROWS and layout.device.type != "cpu":
            spectrum = Spectrum.unpacked(sums.download(_spectrum(gram.on_device, layout.ranks)))
        factors = Factorization(gram.on_host, layout.eps, spectrum)
        plain = Factorization(euclidean.on_host, layout.eps) if metric else factors
        return Projector(jacobian, metric, layout, factors, plain)


def _spectrum(gram: Tensor, ranks: Ranks) -> Tensor:
    """That of G with unit rows, packed. One rank finds it for all, as devices round differently."""
    packed = gram.new_empty(len(gram) + 1, len(gram))
    if ranks.rank == 0:
        scale = gram.diagonal().rsqrt()
        cosines = (gram * scale).mul_(scale[:, None]).nan_to_num_(0.0, 0.0, 0.0)
        packed[0], packed[1:] = torch.linalg.eigh(cosines)
    ranks.broadcast(packed, 0)
    return packed
