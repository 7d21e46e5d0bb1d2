"""The step of every first-order optimizer."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.linalg.limits import Bounds, Room
from psqp_dist.linalg.operator import Metric
from psqp_dist.linalg.projector import Move, Pull
from psqp_dist.linalg.solvers import Solver
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.estimates import Estimates
from psqp_dist.step.info import StepInfo, report
from psqp_dist.step.linearization import Linearization, factorize_with_gradient
from psqp_dist.step.selection import MOST_ACTIVE
from psqp_dist.step.state import ProjectedState
from psqp_dist.step.surrogate import project_onto, surrogates_of
from psqp_dist.step.trust_region import NormalChange, trusted_change

Group = dict[str, Any]  # a parameter group, as torch has it

# The share of the normal step that counts toward the next reach: enough for its curvature, but
# not so much that the reach feeds on itself.
_NORMAL_REACH = 0.1


class StepSettings(NamedTuple):
    """What the user and the schedulers have set for one step.

    Attributes:
        full: Whether the normal step is taken whole, and not times α.
        metric: The one that groups with different rates call for.
        gradient_factor: For this rank's gradient, under a GradScaler.
    """

    alpha: float
    rho: float
    full: bool
    metric: Metric | None
    groups: Sequence[Group]
    gradient_factor: Tensor | None


class Rule:
    """Turns gradients into moves, between the two projections. It holds the moments.

    Attributes:
        coordinates: Those of its gradients, moves and metric.
        takes_projected_gradient: If false, `move` gets the gradient as it is.
    """

    coordinates = Coordinates()
    takes_projected_gradient = True

    def metric(
        self, g: Tensor, m: int, settings: StepSettings, state: ProjectedState
    ) -> Metric | None:
        """The metric of both projections, for m constraints. It changes nothing."""
        return settings.metric

    def move(self, g: Tensor, settings: StepSettings) -> Tensor:
        """Advance the moments by g, and return the move, lr included. It may overwrite g."""
        raise NotImplementedError

    def finish(
        self, squared: float, settings: StepSettings, state: ProjectedState
    ) -> ProjectedState:
        """Upkeep after the weights have moved, given ‖g‖². It returns the next step's state."""
        return state


def projected_step(
    constraints: ConstraintStack,
    rule: Rule,
    solver: Solver,
    settings: StepSettings,
    state: ProjectedState,
    diagnostics: Diagnostics,
) -> tuple[ProjectedState, StepInfo]:
    """Collective. Move the weights by x ← x + v + P·rule(P·g).

    The user's code runs, and every check is made, before the moments or the weights change. Only
    the bounds of the last stage are evaluated again after that.
    """
    layout = constraints.layout
    rho = settings.rho
    share = rho if settings.full else settings.alpha * rho

    # 1. Linearize. Every rank of a replicated model may then have all that it needs.
    shared, g = constraints.linearize_with_gradient(
        state.active, settings.full, settings.gradient_factor
    )
    rows = shared.alone(moves=settings.full) or shared
    g = rule.coordinates.enter(g)

    # 2. Factor J in the rule's metric.
    metric = rule.metric(g, rows.jacobian.m, settings, state)
    measured, slopes = factorize_with_gradient(rows, solver, metric, rule.coordinates, g)
    diagnostics.watch(measured)
    estimates = Estimates(measured, state.estimates, rho)
    model = estimates.model
    projector = model.projector

    # 3. The normal step, as its change J·v.
    if settings.full:
        least_pace = state.least_pace if state.revision else math.inf
        normal = trusted_change(model, rho, state.radius, state.squared_move, least_pace)
        diagnostics.watch_trust_region(model, normal.is_cut)
        if normal.was_tried and rows is not shared:
            layout.ranks.check()  # the user's code has run again, and may have failed elsewhere
    else:
        normal = NormalChange(model.newton(share), state.radius, state.least_pace)

    # 4. Project the gradient. From here on one vector serves for each result in turn.
    own = g if rule.takes_projected_gradient else g.clone()
    projection = projector.project(own, slopes.weighted, _holding(model, state), state.reach)
    sums = FusedSums(rows.layout.mesh)
    pull = projector.pull(projection, sums) if state.revision else Pull(projection.multipliers)
    weight = settings.groups[0]["h"] * rho
    optimality = projector.optimality(projection, slopes.euclidean, model.c, weight, sums)

    # 5. Let the rule turn it into a move.
    tangential = rule.move(g, settings)
    squared_move = sums.over_shards(tangential.dot(tangential)) if settings.full else None

    # 6. Project that, add the normal step, and move.
    move = projector.nearest(tangential, normal.change, model.room, share, pull, sums)
    surrogates = surrogates_of(model, 1 - share) if state.revision else {}
    (layout.move if surrogates else layout.move_last)(model.in_weights(move.vector))

    # 7. Meet the bounds for whose rows a working set cannot stand. If it cannot even hold the
    # active ones, a small one is as good as a large one.
    active = tuple(sorted(model.active()))
    if surrogates and project_onto(surrogates, model, settings.metric, Coordinates()) > MOST_ACTIVE:
        active = ()

    state = replace(
        state,
        active=active,
        closing=_closing(model, move),
        radius=normal.radius,
        least_pace=normal.least_pace if state.revision else 0.0,
        squared_move=squared_move.on_device if squared_move else state.squared_move,
        reach=max(move.asked, _NORMAL_REACH * move.added),
        estimates=estimates.after(move),
    )
    info = report(measured, optimality, move.change, rows.route())
    return rule.finish(slopes.squared, settings, state), info


def _holding(model: Linearization, state: ProjectedState) -> Room:
    """The bounds that may hold the gradient back: those that are met, or were being closed in on.

    The reach alone would not do, as it is a length among all the weights. An unknown that moves
    little would be within reach of its bound, however many of its own steps away.
    """
    if not (state.revision and isinstance(model.limits, Bounds)):
        return model.room
    closing = torch.tensor(state.closing, dtype=torch.int64, device="cpu")
    return model.room.on_host().binding(torch.isin(model.names.positions(), closing))


def _closing(model: Linearization, move: Move) -> tuple[int, ...]:
    """The rows of c that a move had to act on, or that one more like it would take past a bound."""
    if not isinstance(model.limits, Bounds):
        return ()
    rows = model.room.on_host().excess(2 * move.change.cpu()) != 0
    rows[model.projector.active()] = True
    return tuple(model.names.positions()[rows & ~model.limits.equal].tolist())
