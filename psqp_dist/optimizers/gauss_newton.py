"""Algorithm 1 with H = AᵀA + λI, for losses that are sums of squares."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints, parts_of
from psqp_dist.jacobian.route import Rerouted, Route, until_routed
from psqp_dist.optimizers.base import ConstrainedOptimizer, require
from psqp_dist.parallel.engines import Division
from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.ranks import ProcessGroup
from psqp_dist.parallel.resharding import ParamState
from psqp_dist.runtime.deployment import modules_behind
from psqp_dist.step.gauss_newton.residuals import ResidualRows, Terms
from psqp_dist.step.gauss_newton.state import GaussNewtonState
from psqp_dist.step.gauss_newton.step import SOLVER, Result, gauss_newton_step
from psqp_dist.step.gauss_newton.unknowns import coordinates_for
from psqp_dist.step.linearizer import Linearizer
from psqp_dist.step.projected import Group

# The keys of a group that act, or that torch and its schedulers keep there.
_KNOWN_KEYS = {
    *("params", "param_names", "name", "lr", "differentiable"),
    *("initial_lr", "max_lr", "min_lr", "swa_lr"),
}


class SQPGaussNewton(ConstrainedOptimizer[GaussNewtonState]):
    """Damped Gauss–Newton steps on a sum of squares, along the constraints. It has no rate to tune.

    A step minimizes ‖r + A·d‖² + λ·‖d‖² subject to J·d = −c, adds second-order corrections,
    restores feasibility, and is kept if f has fallen. From fresh weights the constraints are first
    a penalty that grows; once reached, they hold to rounding after every step.

    Give it every point of a condition, in any units. Of more than a few dozen nearly dependent
    rows it holds a well-conditioned subset, which `info.exact` counts, and takes the rest as low
    as the network allows.

    It fits whatever batch it is given, so give measurements their `noise`. Use float64.

    Example::

        optimizer = SQPGaussNewton(model.parameters(), constraints)
        for _ in range(200):
            loss = optimizer.step(Residuals(model, pde, torch.rand(2000, 2)))

    Args:
        params: Parameters or parameter groups. A group's "lr" is 1 until a scheduler lowers it.
            The step is shortened by the largest. A slower group has a trust radius in proportion
            to its own, and with 0 it stays. A warning names any other setting, as none acts.
        constraints: As for `SQP`; `[]` or None for none.
        process_group: The ranks that train together; by default all, or this process alone.
    """

    _name = "sqp-gauss-newton"
    _division = Division.NONE
    _state_type = GaussNewtonState

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints | None,
        *,
        process_group: ProcessGroup = None,
    ) -> None:
        constraints = [] if constraints is None else constraints
        super().__init__(params, constraints, {"lr": 1.0}, process_group)
        self._shares: dict[str, float] = {}  # each term's part of the last f
        self._factors: dict[str, Tensor | float] = {}  # of its squares in that step, for --debug
        self._refresh()

    def _install(self, states: dict[int, ParamState], placement: Placement) -> None:
        self._routes: dict[str, Route] = {}  # of the terms, by name

    def _check_group(self, group: Group) -> None:
        require(group["lr"] is not None and 0 <= group["lr"] <= 1, "lr", group["lr"], "in [0, 1]")
        ignored = [key for key in group.keys() - _KNOWN_KEYS if _is_set(group[key])]
        if ignored:
            self._diagnostics.warn_once(
                f"SQPGaussNewton ignores a group's {', '.join(sorted(map(str, ignored)))}: only lr "
                "acts. For weight decay, add a term of Residuals",
                UserWarning,
            )

    def _rates(self) -> list[float]:
        """That of each trainable parameter."""
        return [float(group["lr"]) for group in self._trained_groups()]

    def _linearizer(self, kept: Sequence[int] = ()) -> Linearizer:
        coordinates = coordinates_for(self._step_state.unknowns, self._rates(), self._layout)
        return Linearizer(self._stack, SOLVER, None, coordinates, kept)

    def step(self, residuals: Terms) -> Tensor:  # type: ignore[override]
        """Take one step. Under several ranks every rank must call it, with its own points.

        If it finds no descent, the weights stay as they are and `info.stalled` is true.

        Args:
            residuals: One `Residuals`, or a list or a dict of them. f is their sum.

        Returns:
            f where the step began, over all the ranks.

        Raises:
            FloatingPointError: If r, c or a Jacobian is not finite there. Like every error, it
                leaves the weights and the state unchanged.
            MemoryError: If the batch cannot fit. It names one that would.
        """
        start = None
        try:
            with self._in_step():
                start = self._layout.snapshot()
                state, info, weights = until_routed(lambda: self._step(residuals, start))
        except BaseException:
            if start:
                with torch.no_grad():
                    self._layout.recall(start)
            raise
        self._step_state = state
        self._shares = weights.shares
        self._factors = weights.factors
        self.info = info
        f = sum(weights.shares.values())
        return torch.full((), f, dtype=torch.float64, device=self._layout.device)

    def _step(self, terms: Terms, start: list[Tensor]) -> Result:
        layout = self._layout
        if layout.eps > torch.finfo(torch.float64).eps:
            self._diagnostics.warn_once(
                "Gauss–Newton steps end at what float32 can resolve; float64 would go further"
            )
        rows = ResidualRows(terms, self._routes, layout)
        parts = parts_of(self._constraints)
        models = [*rows.models, *(own for part in parts for own in modules_behind(part.function))]
        try:
            return gauss_newton_step(
                rows, self._stack, models, self._rates(), self._step_state, self._diagnostics
            )
        except Rerouted:
            layout.recall(start)
            raise


def _is_set(value: object) -> bool:
    """Whether it could be a setting that is on. Words are labels."""
    return not isinstance(value, str | None) and not (isinstance(value, int | float) and value == 0)
