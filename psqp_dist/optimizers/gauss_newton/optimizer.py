"""Algorithm 1 with H = AᵀA + λI, for losses that are sums of squares."""

import math
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.blocks import Metric
from psqp_dist.constraints.conditions import Constraints
from psqp_dist.constraints.linearizer import Linearization
from psqp_dist.constraints.routes import PointRoute
from psqp_dist.optimizers.basis import Basis
from psqp_dist.optimizers.constrained import ConstrainedOptimizer, require
from psqp_dist.optimizers.gauss_newton.frame import Frame
from psqp_dist.optimizers.gauss_newton.search import Outcome, Search, Weights, loose
from psqp_dist.optimizers.gauss_newton.squares import Squares, Terms
from psqp_dist.optimizers.gauss_newton.systems import prepared, require_room
from psqp_dist.optimizers.geometry import UNTOUCHED, Sums, uploaded
from psqp_dist.optimizers.info import StepInfo
from psqp_dist.optimizers.shards import Span
from psqp_dist.parallel.layout import Layout, even_partition
from psqp_dist.parallel.ranks import Alone
from psqp_dist.runtime.deployment import Randomness

_FIRST_DAMPING, _FIRST_PENALTY = 1e-2, 1e-3  # of f
_MEMORY = 0.9  # of the falls in f, from step to step
_LEAST_FRACTION = 0.3
_HEAVIEST = 1e6  # penalty over f
_PATIENCE = 150  # steps short of the constraints


class SQPGaussNewton(ConstrainedOptimizer):
    """Damped Gauss–Newton steps on a sum of squares, along the constraints. It has no rate to tune.

    A step minimizes ‖r + A·d‖² + λ·‖d‖² subject to J·d = −c, bends d to follow the true residuals,
    returns to c = 0, and is kept if f has fallen. From fresh weights the constraints are first a
    penalty that grows; once reached, they hold to rounding after every step.

    It fits whatever batch it is given, so it is for equations, clean labels or whole data sets, and
    not for noisy mini-batches. Use float64, and at least half as many rows as weights.

    Example::

        optimizer = SQPGaussNewton(model.parameters(), constraints)
        for _ in range(200):
            loss = optimizer.step(Residuals(model, pde, torch.rand(2000, 2)))

    Args:
        params: Parameters or parameter groups. The step is shortened by the largest "lr" of the
            groups, which is 1 until a scheduler lowers it for the last steps.
        constraints: As for `SQP`; `[]` or None for none.
        process_group: The ranks that train together; by default all, or this process alone.
    """

    _derived = (*ConstrainedOptimizer._derived, "_routes")

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints | None,
        *,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        constraints = [] if constraints is None else constraints
        super().__init__(params, constraints, {"lr": 1.0}, process_group)
        self._said: set[str] = set()
        self._refresh()

    def _rule_name(self) -> str:
        return "sqp-gauss-newton"

    def _install(self, states: dict[int, dict[str, Any]]) -> None:
        """All its state is in `_scalars`."""

    def _lay_out(self) -> dict[int, Span]:
        wanted, layout = super()._lay_out(), self._layout
        self._whole = Layout(layout.params, Alone(layout.device), even_partition)
        self._weights = Weights(self._whole, layout.ranks)
        self._routes: dict[str, PointRoute] = {}
        return wanted

    def _geometry(
        self, found: Linearization, sums: Sums, metric: Metric | None, basis: Basis | None
    ) -> Frame:
        return Frame(found, sums, self._layout, self._weights.read())

    def _frame(self, watched: bool, active: list[int] | None = None) -> Frame:
        zeros = self._layout.zeros(self._layout.size)
        frame, _ = self._linearize(lambda m: (zeros, None), None, True, watched, active)
        assert isinstance(frame, Frame)
        return frame

    def step(self, residuals: Terms) -> Tensor:  # type: ignore[override]
        """Take one step. Under several ranks every rank must call it, with its own points.

        If no step lowers f, the weights stay as they are and `info.stalled` is true.

        Args:
            residuals: One `Residuals`, or a list or a dict of them. f is their sum.

        Returns:
            f where the step began, over all the ranks.

        Raises:
            FloatingPointError: If r, c or a Jacobian is not finite there. Like every error, it
                leaves the weights and the state unchanged.
            MemoryError: If the batch cannot fit. It names one that would.
        """
        start, state = None, (dict(self._scalars), self._memory)
        try:
            with self._working():
                start = self._layout.snapshot()
                f = self._step(residuals, start)
        except BaseException:
            if start:
                with torch.no_grad():
                    self._layout.recall(start)
            self._scalars, self._memory = state
            raise
        return torch.full((), f, dtype=torch.float64, device=self._layout.device)

    def _step(self, residuals: Terms, start: list[Tensor]) -> float:
        layout, scalars = self._layout, self._scalars
        squares = Squares(residuals, self._routes, self._whole, layout.ranks)
        require_room(squares, self._weights.read(), layout.ranks.size)
        r, f = squares.begin()
        randomness = Randomness(layout.device)
        last = frame = self._frame(True)
        active: set[int] = set()
        system = prepared(squares, frame.equalities.q, layout)
        if not math.isfinite(largest := float(system.gram.diagonal().max())):
            raise FloatingPointError(f"the residuals' Jacobian holds NaN or infinity{UNTOUCHED}")
        if layout.eps > 1e-10:
            self._say(
                "Gauss–Newton steps end at what float32 can resolve; float64 would go further"
            )

        def frame_here() -> Frame:
            nonlocal last
            active.update(last.active(), frame.active())
            with randomness.replayed():
                last = self._frame(False, sorted(active))
            return last

        observed, distance = system.observe(r), frame.distance(frame.c)
        g = 2 * system.gradient(observed)
        scalars.setdefault("mu", _FIRST_PENALTY * (f or 1.0))
        if hard := frame.holds(frame.c, loose(layout.eps) if scalars.get("reached") else 16):
            scalars["reached"] = 1.0
        mu = math.inf if hard else scalars["mu"]
        damping = max(scalars.get("damping", _FIRST_DAMPING * (f or 1.0)), 1e-30 * (largest or 1.0))
        search = Search(squares, system, frame, frame_here, self._weights, mu)
        fraction = self._fraction(f) if hard else 1.0
        outcome = search.run(observed, f, damping, fraction)
        merit, scalars["damping"] = outcome.merit, outcome.damping
        scalars.update(began=f, ended=merit if hard and merit else 0.0)
        if merit is None:
            layout.recall(start)
        arrived = not hard and self._approach(search, f, distance, outcome)

        # A penalty acts on every violated row, so keeping those would double the rows each step.
        kept = {*active, *last.active(), *frame.active()} if hard or arrived else ()
        self._memory = {"active": sorted(kept)} if frame.bounds else {}
        reach = 0.0 if outcome.d is None else float(outcome.d.norm())
        self._shares = squares.shares
        self._report(frame, g, squares, reach, merit is None and not arrived)
        return f

    def _report(
        self, frame: Frame, g: Tensor, squares: Squares, reach: float, stalled: bool
    ) -> None:
        slopes, q = (g @ frame.columns).cpu().numpy(), frame.equalities.q
        tangential = g - q @ (g @ q)
        if frame.bounds:
            y = frame.bounds.multipliers(slopes, reach * frame.solver.norms + frame.blur)
            tangential = g + frame.columns @ uploaded(y, g.device)
        routes = [f"{name}: {words}" for name, words in squares.words.items()]
        self.info = StepInfo(
            "\n".join([*routes, frame.found.route]),
            frame.found.names,
            frame.violations,
            -frame.violations,
            -slopes,
            frame.solver,
            tangential.dot(tangential)[None],
            self._layout.dtype,
            stalled,
        )
        if frame.bounds:
            self.info._note_bounds(frame.limits, y, -frame.violations)

    def _fraction(self, f: float) -> float:
        """The share of the step to take: less, as less of a fall in f holds on the next batch."""
        scalars = self._scalars
        if scalars.get("ended") and f:
            for name, end in [("seen", scalars["ended"]), ("kept", f)]:
                fall = math.log(scalars["began"] / end)
                scalars[name] = _MEMORY * scalars.get(name, 0.0) + fall
        kept = scalars["kept"] / scalars["seen"] if scalars.get("seen") else 1.0
        rate = max(float(group["lr"]) for group in self.param_groups)
        require(0 <= rate <= 1, "lr", rate, "in (0, 1]")
        return rate * min(max(2 * kept, _LEAST_FRACTION), 1.0)

    def _approach(self, search: Search, f: float, distance: float, outcome: Outcome) -> bool:
        """After a step under the penalty: land on c = 0 if that is safe, or raise the penalty."""
        scalars, here = self._scalars, self._layout.snapshot()
        known = scalars.get("reached") or outcome.merit is None
        if search.land(None if known else outcome.d):
            scalars.update(reached=1.0, short=0.0)
            return True
        self._layout.recall(here)
        if scalars["mu"] * distance <= _HEAVIEST * f and not outcome.hindered:
            scalars["mu"] *= 4.0 if outcome.linear else 1.3
        scalars["short"] = scalars.get("short", 0.0) + 1
        if scalars["short"] > _PATIENCE:
            self._say(
                f"the constraints have not been reached in {_PATIENCE} steps, and still act as a "
                "penalty. They may contradict each other, or be too many or too close together "
                "for this model"
            )
        return False

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(f"{message}. (This is said only once.)", RuntimeWarning, stacklevel=2)
