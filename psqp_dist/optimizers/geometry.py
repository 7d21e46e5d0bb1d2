"""The constraints linearized at the present weights, and the projections that follow from them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.constraints.linearizer import Linearizer
from psqp_dist.constraints.tiny import TinyJacobian, is_tiny
from psqp_dist.optimizers.basis import Basis
from psqp_dist.optimizers.metric import Metric
from psqp_dist.projection import Array, GramSolver, list_rows
from psqp_dist.sharding.layout import Layout, joined


class BadGradient(FloatingPointError):
    pass


class Geometry:
    """Vectors here are shards, in the coordinates of `basis`; m-vectors are alike on all ranks.

    Making one is the step's only wait for the device. It raises, on every rank and before
    anything has changed, if the gradient, c or J is not finite.

    Args:
        g: The gradient.
        extras: Scalars to sum over the ranks and bring to the host on the same trip.
    """

    def __init__(
        self,
        linearizer: Linearizer,
        layout: Layout,
        g: Tensor,
        metric: Metric | None,
        basis: Basis | None,
        extras: list[Tensor],
    ) -> None:
        self._layout, self._g, self._metric, self._basis = layout, g, metric, basis

        def summarize(jacobian: Jacobian) -> list[Tensor]:
            jacobian = basis.enter_rows(jacobian) if basis else jacobian
            jacobian = TinyJacobian(jacobian) if is_tiny(jacobian, layout) else jacobian
            self._jacobian = jacobian
            with np.errstate(all="ignore"):  # NaN is reported below
                sums = [*extras, torch.dot(g, g), jacobian.times(g)]
                if metric is None:
                    return [*sums, jacobian.gram()]
                return [*sums, jacobian.times(metric.diagonal * g), metric.grams(jacobian)]

        self.c, sums = linearizer.linearize(summarize)
        self.extras = [float(extra) for extra in sums[: len(extras)]]
        g_squared, self.jg, *rest = sums[len(extras) :]
        self.g_squared = float(g_squared)
        self._jdg, grams = (self.jg, rest) if metric is None else rest
        self._require_finite(grams[0], grams[-1])
        self.plain = GramSolver(grams[0], layout.eps)
        self.solver = self.plain if metric is None else GramSolver(grams[1], layout.eps)
        self._squared_gram = grams[-1]
        self._root = self._upload(self.solver.root)
        # G squares the condition of J. In float32 its float64 has digits to spare for that.
        self._refines = layout.eps < 1e-10

    def _require_finite(self, gram: Array, weighted: Array) -> None:
        untouched = "; the weights and the optimizer's state are unchanged"
        if not self.g_squared < 1e-3 * torch.finfo(self._layout.dtype).max:
            raise BadGradient(f"the gradient holds NaN or infinity, or is too large{untouched}")
        with_j = gram.diagonal() + weighted.diagonal() + self.jg
        if math.isfinite(sum(self.c.tolist()) + sum(with_j.tolist())):
            return
        for name, values in [
            ("the constraint values c hold", self.c),
            ("the constraint Jacobian J holds", with_j),
        ]:
            if not (finite := np.isfinite(values)).all():
                raise FloatingPointError(
                    f"{name} NaN or infinity in rows {list_rows(~finite)}{untouched}"
                )

    def _upload(self, values: Array) -> Any:
        """`values` where the Jacobian keeps its m-vectors."""
        if isinstance(self._jacobian, TinyJacobian):
            return values
        return torch.from_numpy(values).to(self._layout.device, non_blocking=True)

    def _transposed_times(self, y: Array) -> Tensor:
        return self._jacobian.transposed_times(self._upload(y))

    def _lift(self, b: Tensor) -> Tensor:
        """Jᵀ·(J·D·Jᵀ)⁻¹·b, without leaving the device."""
        return self._jacobian.transposed_times(self._root @ (self._root.T @ b))

    def _weighted(self, q: Tensor) -> Tensor:
        return q if self._metric is None else self._metric.diagonal * q

    def _product(self, q: Tensor) -> Tensor:
        return self._layout.ranks.sum(self._jacobian.times(q))

    def leave(self, q: Tensor) -> Tensor:
        """q in the coordinates of the weights."""
        return self._basis.leave(q) if self._basis else q

    def projected_gradient(self) -> tuple[Tensor, Tensor]:
        """P·g in the metric, and the Euclidean P·g."""
        projected = self._g - self._transposed_times(self.solver.solve(self._jdg))
        if self._refines:
            projected -= self._lift(self._product(self._weighted(projected)))
        if self._metric is None:
            return projected, projected
        return projected, self._g - self._transposed_times(self.plain.solve(self.jg))

    def correct(
        self, t: Tensor, change: Array, scalars: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The d nearest to t with J·d = `change`, and the sums over the ranks of `scalars`."""
        m, target, jt = len(change), self._upload(change), self._jacobian.times(t)
        if self._layout.ranks.size > 1:
            sums = self._layout.ranks.sum(joined([jt, *scalars], torch.float64))
            jt, scalars = sums[:m], list(sums[m:])
        d = t + self._weighted(self._lift(target - jt))
        if self._refines:
            d += self._weighted(self._lift(target - self._product(d)))
        return d, scalars

    def normal_step(self, change: Array) -> Tensor:
        """The shortest d with J·d = `change`, in the coordinates of the weights."""
        return self.leave(self._weighted(self._transposed_times(self.solver.solve(change))))

    def normal_length(self, change: Array) -> float:
        """The Euclidean length of that step."""
        if self._metric is None:
            return self.solver.length(change)
        y = self.solver.solve(change)
        return float(np.sqrt(abs(y @ self._squared_gram @ y)))
