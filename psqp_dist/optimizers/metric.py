"""The inverse metric D in which a step is projected: D·Jᵀ·(J·D·Jᵀ)⁻¹ takes the place of Jᵀ·G⁻¹."""

from collections.abc import Sequence

import torch
from torch import Tensor

from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.sharding.layout import Layout


class Metric:
    """A diagonal D, given for this rank's shard."""

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal

    def grams(self, jacobian: Jacobian) -> Tensor:
        """This rank's share of J·Jᵀ, J·D·Jᵀ and J·D²·Jᵀ."""
        d = self.diagonal.double()
        return jacobian.gram(torch.stack([torch.ones_like(d), d, d * d]))


class GroupMetric(Metric):
    """A D that is constant on each parameter, so its Gram matrices still come from factors."""

    def __init__(self, layout: Layout, weights: Sequence[float]) -> None:
        super().__init__(layout.zeros(layout.size))
        self._runs: list[tuple[slice, float]] = []
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            if self._runs and self._runs[-1][1] == weights[piece.param]:
                span = slice(self._runs.pop()[0].start, span.stop)
            self._runs.append((span, weights[piece.param]))
        for span, weight in self._runs:
            self.diagonal[span] = weight

    def grams(self, jacobian: Jacobian) -> Tensor:
        if jacobian.small:
            return super().grams(jacobian)
        grams = self.diagonal.new_zeros((3, jacobian.m, jacobian.m), dtype=torch.float64)
        for span, weight in self._runs:
            if blocks := jacobian.within(span):
                gram = Jacobian(blocks, jacobian.m).gram()
                for power in range(3):
                    grams[power].add_(gram, alpha=weight**power)
        return grams
