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
    d: Tensor | None,
    routes: list[str],
    stalled: bool,
    state: GaussNewtonState,
) -> StepInfo:
    """Collective. That of the step d, from where the merit had the gradient g.

    Args:
        model: Of the held rows.
        routes: Those of the residuals, in words.
    """
    projector = model.projector
    reach = 0.0 if d is None else float(d.norm())
    tangential, y = projector.project(g, projector.jacobian.times(g), model.room, reach)
    names = model.names
    violation = model.violation
    rounding = model.rounding
    route = "\n".join([*routes, model.rows.route()])

    if soft:
        assert model.chosen is not None
        names = equalities.rows.names()
        violation = equalities.rows.limits().violation(equalities.c).cpu()
        y = torch.zeros_like(equalities.c).index_copy_(0, model.chosen, y)
        y.index_add_(0, equalities.numbers, soft.multipliers())
        rounding = torch.zeros_like(y).index_copy_(0, equalities.numbers, equalities.rounding)
        rounding.index_copy_(0, model.chosen, model.rounding)
        route += f"\n{len(state.held):,} of {equalities.count:,} equalities are held exactly"

    roundings = max(loose_roundings(model.layout.eps), state.resolution)
    measured = Measured(names, violation, (roundings * rounding).cpu)
    optimality = Optimality(y.cpu, tangential.norm().item)
    return report(model, optimality, -model.violation, route, stalled, measured)
