"""The projections that follow from the constraints linearized at the present weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from psqp_dist.constraints.blocks import Metric
from psqp_dist.constraints.conditions import RowNames
from psqp_dist.constraints.linearizer import Linearization
from psqp_dist.optimizers.basis import Basis
from psqp_dist.optimizers.inequalities import Inequalities
from psqp_dist.parallel.layout import Layout, joined
from psqp_dist.projection import Array, GramSolver, spectrum_on_device

_ON_DEVICE_ABOVE = 256  # rows; up to here the host factors G sooner than a GPU can
UNTOUCHED = "; the weights and the optimizer's state are unchanged"


class BadGradient(FloatingPointError):
    pass


class Sums(NamedTuple):
    """All that the solve needs, on the host and alike on all ranks. D is the inverse metric."""

    doubts: Array
    c: Array
    g_squared: Array
    jg: Array
    gram: Array
    jdg: Array
    weighted_gram: Array  # J·D·Jᵀ
    spectrum: Array | None  # of that, if it was factored on the device


def _parted(flat: Array, like: Sequence[Tensor]) -> list[Array]:
    parts, start = [], 0
    for tensor in like:
        parts.append(flat[start : (start := start + tensor.numel())].reshape(tensor.shape))
    return parts


def uploaded(values: NDArray[Any], device: torch.device) -> Tensor:
    return torch.from_numpy(values).to(device, non_blocking=True)


def sum_to_host(layout: Layout, tensors: Sequence[Tensor]) -> list[Array]:
    """Sums over the ranks in float64, by one collective and one wait for the device."""
    return _parted(layout.ranks.sum(joined(tensors, torch.float64)).cpu().numpy(), tensors)


def sum_products(found: Linearization, g: Tensor, metric: Metric | None, layout: Layout) -> Sums:
    jacobian, m, ranks = found.jacobian, found.jacobian.m, layout.ranks
    terms = [found.doubts, found.c, g.dot(g), jacobian.times(g), jacobian.gram()]
    if metric is not None:
        terms += jacobian.times(metric.diagonal * g), jacobian.gram(metric)
    flat = ranks.sum(joined(terms, torch.float64))
    if on_device := m > _ON_DEVICE_ABOVE and not flat.is_cpu:
        # One rank factors for all, since devices need not round alike.
        gram = flat[-m * m :].view(m, m)
        values, vectors = (gram[0], gram) if ranks.rank else spectrum_on_device(gram)
        flat = torch.cat([flat, values, vectors.reshape(-1)])
        terms.append(flat[-(m + 1) * m :].view(m + 1, m))
        ranks.copy_from_first(terms[-1:])
    sums = _parted(flat.cpu().numpy(), terms)
    last = sums.pop() if on_device else None
    return Sums._make([*sums[:5], *sums[-2:], last])


def require_finite(sums: Sums, names: RowNames, dtype: torch.dtype) -> None:
    if not sums.g_squared < 1e-3 * torch.finfo(dtype).max:
        raise BadGradient(f"the gradient holds NaN or infinity, or is too large{UNTOUCHED}")
    with_j = sums.gram.diagonal() + sums.weighted_gram.diagonal() + sums.jg
    for name, values in [("values c hold", sums.c), ("Jacobian J holds", with_j)]:
        if not (finite := np.isfinite(values)).all():
            raise FloatingPointError(
                f"the constraint {name} NaN or infinity in {names(~finite)}{UNTOUCHED}"
            )


class Geometry:
    """Vectors here are shards, in the coordinates of `basis`; m-vectors are alike on all ranks."""

    def __init__(
        self,
        found: Linearization,
        sums: Sums,
        layout: Layout,
        metric: Metric | None,
        basis: Basis | None,
        solver: GramSolver | None = None,
    ) -> None:
        self.jacobian, self.sums, self.c, self.metric = found.jacobian, sums, sums.c, metric
        self._layout, self._basis = layout, basis
        self.solver = solver or GramSolver(sums.weighted_gram, layout.eps, sums.spectrum)
        self.plain = self.solver if metric is None else GramSolver(sums.gram, layout.eps)
        self._root = self._upload(self.solver.root)
        # G squares the condition of J. In float32 its float64 has digits to spare for that.
        self._refines = layout.eps < 1e-10
        self.bounds: Inequalities | None = None
        self.limits = found.limits
        if limits := found.limits:
            self.bounds = Inequalities(self.solver, self.c, *limits[:2], layout.ranks.first)
        self.violations = self.outside(self.c)

    def outside(self, c: Array) -> Array:
        """By how much each row is violated, at these values."""
        return self.bounds.outside(c) if self.bounds else c

    @property
    def blur(self) -> Array:
        """For each row, a slack too small to be meant."""
        return 0.1 * self._layout.eps**0.5 * self.plain.norms

    def newton(self, share: float) -> Array:
        """J·v for the shortest v that removes that share of the violation."""
        return share * self.bounds.newton if self.bounds else -share * self.c

    def reachable(self, share: float, length: float) -> Array:
        """J·v for the v of that length that comes nearest to doing so."""
        if self.bounds:
            return self.bounds.reachable(share, length)
        return self.solver.reachable(self.newton(share), length)

    def active(self) -> list[int]:
        """The rows of c to linearize again, if not all can be: those that had to be acted on."""
        if not (self.bounds and self.limits and self.limits.are_partial):
            return []
        return self.limits.rows[self.bounds.active].tolist()

    def unmet(self) -> Array:
        """The violation that is left after the Newton step, to first order."""
        return self.outside(self.c + self.newton(1)) if self.bounds else self.solver.unmet(self.c)

    def combined(self, y: Array, onto: Tensor | None = None) -> Tensor:
        """Jᵀ·y, which is added to `onto` if that is given."""
        return self.jacobian.transposed_times(self._upload(y), onto)

    def add_move(self, onto: Tensor, y: Array | Tensor) -> Tensor:
        """Add D·Jᵀ·y."""
        y = y if isinstance(y, Tensor) else self._upload(y)
        if self.metric is None:
            return self.jacobian.transposed_times(y, onto)
        return onto.addcmul_(self.metric.diagonal, self.jacobian.transposed_times(y))

    def summed(self, terms: Sequence[Tensor]) -> Tensor:
        return self._layout.ranks.sum(joined(terms, torch.float64))

    def _upload(self, values: Array) -> Tensor:
        return uploaded(values, self._layout.device)

    def _solved(self, b: Tensor) -> Tensor:
        """(J·D·Jᵀ)⁻¹·b, without leaving the device."""
        return self._root @ (b @ self._root)

    def weighted(self, q: Tensor) -> Tensor:
        return q if self.metric is None else self.metric.diagonal * q

    def _product(self, q: Tensor) -> Tensor:
        return self._layout.ranks.sum(self.jacobian.times(q))

    def leave(self, q: Tensor) -> Tensor:
        """q in the coordinates of the weights."""
        return self._basis.leave(q) if self._basis else q

    def project(self, g: Tensor) -> Tensor:
        """P·g in the metric, for the g that went into the sums, and in its place."""
        self.combined(-self.solver.solve(self.sums.jdg), g)
        if self._refines:
            self.jacobian.transposed_times(-self._solved(self._product(self.weighted(g))), g)
        return g

    def correct(self, t: Tensor, change: Array, riders: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The d nearest to t with J·d = `change`, in its place, and the sums of `riders`."""
        m, target = len(change), self._upload(change)
        sums = self.summed([self.jacobian.times(t), *riders])
        self.add_move(t, self._solved(target - sums[:m]))
        if self._refines:
            self.add_move(t, self._solved(target - self._product(t)))
        return t, sums[m:]

    def _normal(self, change: Array) -> Tensor:
        return self.weighted(self.combined(self.solver.solve(change)))

    def normal_step(self, change: Array) -> Tensor:
        """The shortest d with J·d = `change`, in the coordinates of the weights."""
        return self.leave(self._normal(change))

    def is_within(self, change: Array, squared: Tensor | float) -> bool:
        """Whether that step's squared Euclidean length is at most `squared`."""
        if self.metric is None:
            return self.solver.length(change) ** 2 <= float(squared)
        step = self._normal(change)
        return bool(self._layout.ranks.sum(step.dot(step).double()) <= squared)
