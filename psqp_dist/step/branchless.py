"""The projected step as a function of tensors, with no branch on a value and no write in place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.branchless import BranchlessFactorization
from psqp_dist.linalg.operator import Metric, Operator
from psqp_dist.linalg.projector import REFINED_BELOW
from psqp_dist.parallel.layout import Layout
from psqp_dist.step import pace
from psqp_dist.step.constraint_rows import ConstraintRows
from psqp_dist.step.info import Seen
from psqp_dist.step.linearization import HEADROOM
from psqp_dist.step.projected import Rule, StepSettings
from psqp_dist.step.state import ProjectedState
from psqp_dist.step.trust_region import RESIZE, ROUNDINGS

_FIRST_RADIUS = 0.3  # of a typical weight. No trial can take a step back, so it starts short
_GROWTH = 2.0  # of the radius, after a step that it has cut and that did as predicted


class Region(NamedTuple):
    """The trust region of the full normal step. Each field is a number on the device.

    Attributes:
        radius: Infinite until the first step.
        expected: The distance to the constraints within which the last step did as predicted.
        taken: The length of that step, with a minus if the radius did not cut it.
    """

    radius: Tensor
    least_pace: Tensor
    squared_move: Tensor
    expected: Tensor
    taken: Tensor


class _Projector(NamedTuple):
    jacobian: Operator
    metric: Metric | None
    factors: BranchlessFactorization
    passes: int  # the second refines the first

    def weighted(self, q: Tensor) -> Tensor:
        return self.metric.diagonal * q if self.metric else q

    def least_norm(self, change: Tensor) -> Tensor:
        return self.weighted(self.jacobian.transposed_times(self.factors.solve(change)))

    def project(self, g: Tensor) -> Tensor:
        for _ in range(self.passes):
            y = self.factors.solve(self.jacobian.times(self.weighted(g)))
            g = g - self.jacobian.transposed_times(y)
        return g

    def nearest(self, move: Tensor, change: Tensor) -> Tensor:
        for _ in range(self.passes):
            move = move + self.least_norm(change - self.jacobian.times(move))
        return move


def branchless_step(
    rows: ConstraintRows, g: Tensor, rule: Rule, settings: StepSettings, region: Region
) -> tuple[Tensor, Region, Seen]:
    """The stages of `projected_step`, for equalities. The rule's moments advance.

    Returns:
        The move, the next region, and what the step saw.
    """
    layout = rows.layout
    c = rows.tally.c
    jacobian = rows.jacobian.compacted()

    # 2. Factor J in the rule's metric.
    metric = rule.metric(g, jacobian.m, settings, ProjectedState())
    gram = jacobian.gram()
    factors = BranchlessFactorization(jacobian.gram(metric) if metric else gram, layout.eps)
    projector = _Projector(jacobian, metric, factors, 2 if layout.eps < REFINED_BELOW else 1)

    # 3. The normal step, as its change J·v.
    if settings.full:
        change, region = _trusted(projector, c, settings.rho, region, layout)
    else:
        change = c * -(settings.alpha * settings.rho)

    # 4. Project the gradient.
    p = projector.project(g)
    squares = torch.stack([g.dot(g), p.dot(p)]).double()
    seen = Seen(c, jacobian.times(g), jacobian.times(p), change, squares, gram)

    # 5. Let the rule turn it into a move.
    tangential = rule.move((p if rule.takes_projected_gradient else g).clone(), settings)
    if settings.full:
        region = region._replace(squared_move=tangential.dot(tangential).double())

    # 6. Project that, and add the normal step.
    return projector.nearest(tangential, change), region, seen


def faults_of(move: Tensor, seen: Seen) -> Tensor:
    """Two flags: the gradient is not finite or is too large, or else the constraints are not."""
    is_sound = seen.squares[0] < HEADROOM * torch.finfo(move.dtype).max
    is_finite = (move.sum() + seen.c.sum() + seen.gram.trace()).abs() < math.inf
    return torch.stack([~is_sound, is_sound & ~is_finite])


def _trusted(
    projector: _Projector, c: Tensor, rho: Tensor | float, region: Region, layout: Layout
) -> tuple[Tensor, Region]:
    """The Newton change for ρ·c if it is no longer than the last move or the radius, else damped.

    In the place of a trial, each step judges the last one by the violation that it finds.
    """
    factors = projector.factors
    size = layout.read().double().norm()
    typical = torch.where(size > 0, size / layout.size**0.5, 1.0)
    distance = (factors.scale * c).norm()
    radius = _next_radius(region, distance, typical, layout.eps)

    newton = c * -rho
    in_metric = factors.length(newton)
    length = projector.least_norm(newton).norm() if projector.metric else in_metric
    to_metric = (in_metric / length).nan_to_num(1.0)
    move = region.squared_move.sqrt()
    longest = torch.maximum(move, radius)
    least = region.least_pace
    if len(c) > pace.FEW_WEAK_DIRECTIONS:
        strong = factors.length(factors.strong_part(newton)) / to_metric
        is_dense = factors.weak > pace.FEW_WEAK_DIRECTIONS
        least = least.maximum(is_dense * pace.SHARE_OF_STRONG_STEP * strong)
        paced = _greatest(strong, pace.SHARE_OF_MOVE * move, least)
        longest = torch.where(is_dense, longest.minimum(paced), longest)
    change = torch.where(length <= longest, newton, factors.damped(newton, longest * to_metric))

    predicted = (factors.scale * (c + factors.in_range(change))).norm()
    expected = (distance + predicted) / 2 + ROUNDINGS * layout.eps * size
    taken = torch.where((length > longest) & (longest >= radius), longest, -length.minimum(longest))
    return change, Region(radius, least, region.squared_move, expected, taken)


def _next_radius(region: Region, distance: Tensor, typical: Tensor, eps: float) -> Tensor:
    grown = region.radius.maximum(_GROWTH * region.taken)
    shrunk = region.radius.minimum(region.taken.abs()) / RESIZE
    radius = torch.where(distance <= region.expected, grown, shrunk).maximum(eps**0.5 * typical)
    return torch.where(region.radius.isinf(), _FIRST_RADIUS * typical, radius)


def _greatest(*numbers: Tensor) -> Tensor:
    return torch.stack(numbers).amax()
