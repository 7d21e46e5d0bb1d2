"""What a Gauss–Newton step reports, of its held and its soft rows together."""

import torch
from torch import Tensor

from psqp_dist.linalg.projector import Optimality
from psqp_dist.step.gauss_newton.soft_rows import Equalities, SoftRows
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.info import Measured, StepInfo, loose_roundings, report
from psqp_dist.step.linearization import Linearization


def step_info(
    model: Linearization,
    equalities: Equalities,
    soft: SoftRows | None,
    g: Tensor,
    reach: float,
    routes: list[str],
    stalled: bool,
    state: GaussNewtonState,
) -> StepInfo:
    """Collective. That of a step of the length `reach`, from where the merit had the gradient g.

    Args:
        model: Of the held rows.
        routes: Those of the residuals, in words.
    """
    projector = model.projector
    tangential, y = projector.project(g, projector.jacobian.times(g), model.room, reach)
    names = model.names
    violation = model.violation
    route = "\n".join([*routes, model.rows.route()])
    roundings = max(loose_roundings(model.layout.eps), state.resolution)
    tolerance = (roundings * model.rounding).cpu

    if soft:
        assert model.chosen is not None
        names = equalities.rows.names()
        violation = equalities.rows.limits().violation(equalities.c_on_host)
        y = torch.zeros_like(equalities.c).index_copy_(0, model.chosen, y)
        y.index_add_(0, equalities.numbers, soft.multipliers())
        rounding = torch.zeros_like(y).index_copy_(0, equalities.numbers, equalities.rounding)
        rounding.index_copy_(0, model.chosen, projector.uploaded(model.rounding))
        tolerance = (roundings * rounding).cpu
        route += f"\n{len(state.held):,} of {equalities.count:,} equalities are held exactly"

    measured = Measured(names, violation, tolerance)
    optimality = Optimality(y.cpu, tangential.norm().item)
    return report(model, optimality, -model.violation, route, stalled, measured)
