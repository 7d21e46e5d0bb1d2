"""Meets bounds of which more rows are active than a working set could hold.

Where rows overlap, as a network's values at nearby points do, a few stand for the rest. Where they
do not, as under a bound on each weight, every violated row needs a move of its own. Their sum, each
times its violation, is one *surrogate constraint* that every feasible point meets, and its gradient
takes one backward pass. Projections onto it converge quickly for just such rows: for a bound on the
weights themselves, the first is exact.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.bounds import Bounded, Floats, limits_of, outside
from psqp_dist.constraints.points import is_local, shaped_values
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.linalg.limits import Bounds, Limits
from psqp_dist.linalg.operator import Metric
from psqp_dist.linalg.projector import Projector
from psqp_dist.linalg.solvers import GramSolver
from psqp_dist.parallel.layout import Layout, as_real
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.runtime import internals
from psqp_dist.step.constraint_rows import ConstraintRows
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.linearization import Linearization, largest

# The sum of a row's squared cosines with all the rows, itself included. It is 1 for a bound on each
# weight, and 2 for one on second differences. Above this, the projections would be slow.
_MOST_OVERLAP = 2.5
_FULL_WORKING_SET = 32  # one with fewer rows has left out none that has a finite bound
# The most projections, and how many in a row may fail to halve the squared violation.
_STEPS = 300
_PATIENCE = 20
_ROUNDINGS = 16.0  # of the first violation, below which no more is to be had


class Surrogate:
    """The surrogate constraint of one bound, as a function with one value.

    Args:
        norm: Of a typical row, which takes the violations to units of distance.
        allowance: By which the bounds give way.

    Attributes:
        squared: The squared violation at the last call, in units of distance.
        violated: The number of rows that had one.
    """

    def __init__(self, bounded: Bounded, norm: float, allowance: float, layout: Layout) -> None:
        self._bounded = bounded
        self._function = bounded.constraints  # as an attribute, where its modules are looked for
        self._norm = norm
        self._allowance = allowance
        self._ranks = layout.ranks
        self._weight = layout.params[0]
        self.squared = 0.0
        self.violated = 0

    def __call__(self) -> Tensor:
        """A value whose gradient is that of half of `squared`."""
        shaped = shaped_values(self._function)
        values = shaped.reshape(-1).double()
        lower, upper = limits_of(self._bounded, shaped.shape)
        if is_local(self._function):
            return self._of_own_rows(values, lower - self._allowance, upper + self._allowance)
        with internals.unwatched():
            mean = self._ranks.sum(values.detach().clone()).cpu().numpy() / self._ranks.size
            excess = outside(mean, lower - self._allowance, upper + self._allowance)
            distances = torch.from_numpy(excess / self._norm)
            self.squared = float(self._ranks.first(distances.square().sum()))
            self.violated = int(np.count_nonzero(excess))
        return values @ (distances / self._norm).to(values.device)

    def _of_own_rows(self, values: Tensor, lower: Floats, upper: Floats) -> Tensor:
        """The same where the ranks' rows differ. The stack takes the mean of their values."""
        with internals.unwatched():
            excess = outside(values.detach().cpu().numpy(), lower, upper)
            distances = torch.from_numpy(excess / self._norm)
            own = torch.stack([distances.square().sum(), distances.count_nonzero()])
            self.squared, violated = self._ranks.sum(own).tolist()
            self.violated = int(violated)
        if not len(values):  # a zero with no graph would be taken for a mistake
            return as_real(self._weight)[..., None][:0].sum()
        return values @ (self._ranks.size * distances / self._norm).to(values.device)


def surrogates_of(model: Linearization, kept: float = 0.0) -> dict[str, Surrogate]:
    """By name, those of the bounds that have a working set of rows with little overlap.

    Args:
        kept: The share of each bound's largest violation that may stay.
    """
    factors = model.projector.euclidean
    found = {}
    for name, bounded, rows in model.rows.partial_bounds():
        norms = factors.norms[rows]
        if (
            len(norms) >= _FULL_WORKING_SET
            and norms.any()
            and factors.overlap(rows) <= _MOST_OVERLAP
        ):
            norm = float(norms[norms > 0].median())
            allowance = kept * largest(model.violation[rows])
            found[name] = Surrogate(bounded, norm, allowance, model.layout)
    return found


def project_onto(
    surrogates: Mapping[str, Surrogate],
    model: Linearization,
    metric: Metric | None,
    coordinates: Coordinates,
) -> int:
    """Collective. Move the weights into those bounds, along the equalities of `model`.

    Each direction is made orthogonal to the last if it turns back on that (Camerini, Fratta and
    Maffioli), which for linear equations gives conjugate gradients. The weights end where the
    violation was least.

    Returns:
        The number of rows that were violated at first.
    """
    layout = model.layout
    stack = ConstraintStack(surrogates, layout)
    rows = stack.linearize((), moves=True)
    violated = sum(surrogate.violated for surrogate in surrogates.values())
    first = squared = _squared(surrogates)
    if not 0 < first < math.inf:
        return 0

    equalities = _equalities(model, metric, coordinates)
    best = milestone = first
    best_weights = layout.snapshot()
    idle = 0
    last = None
    try:
        for _ in range(_STEPS):
            last = _direction(_projected_gradient(rows, equalities, coordinates), last, equalities)
            length = _product(last, last, equalities)
            if not length > 0:
                break
            move = last * (-squared / length)
            if metric:
                move *= metric.diagonal
            layout.move(coordinates.leave(move).to(layout.dtype))

            rows = stack.linearize((), moves=True, like=rows)
            squared = _squared(surrogates)
            if squared < best:
                best = squared
                best_weights = layout.snapshot()
            idle += 1
            if squared < milestone / 2:
                milestone = squared
                idle = 0
            if not squared > first * (_ROUNDINGS * layout.eps) ** 2 or idle > _PATIENCE:
                break
    finally:
        layout.recall(best_weights)
    return violated


def _squared(surrogates: Mapping[str, Surrogate]) -> float:
    return sum(surrogate.squared for surrogate in surrogates.values())


def _equalities(model: Linearization, metric: Metric | None, coordinates: Coordinates) -> Projector:
    assert isinstance(model.limits, Bounds)
    numbers = model.projector.uploaded(model.limits.equal.nonzero()[:, 0])
    jacobian = coordinates.enter_rows(model.rows.jacobian).subset(numbers)
    layout = model.layout
    return GramSolver().factor(jacobian, metric, Limits(), layout, FusedSums(layout.mesh))


def _projected_gradient(
    rows: ConstraintRows, equalities: Projector, coordinates: Coordinates
) -> Tensor:
    """That of half the squared violation."""
    layout = rows.layout
    ones = torch.ones(rows.jacobian.m, dtype=torch.float64, device=layout.device)
    g = coordinates.enter(rows.jacobian.transposed_times(ones))
    return equalities.tangential(g)


def _direction(g: Tensor, last: Tensor | None, equalities: Projector) -> Tensor:
    if last is None:
        return g
    turn = _product(g, last, equalities)
    return g.sub_(last, alpha=turn / _product(last, last, equalities)) if turn < 0 else g


def _product(p: Tensor, q: Tensor, equalities: Projector) -> float:
    """pᵀ·D·q, over all the shards."""
    weighted = q * equalities.metric.diagonal if equalities.metric else q
    return float(equalities.layout.mesh.over_shards(p.double().dot(weighted.double())))
