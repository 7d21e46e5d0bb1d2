"""What the last step saw."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from psqp_dist.constraints.bounds import Floats
from psqp_dist.constraints.conditions import RowIndex
from psqp_dist.linalg.factorization import Factorization
from psqp_dist.linalg.projector import Optimality
from psqp_dist.parallel.layout import Layout
from psqp_dist.step.linearization import Linearization, largest


class LazyFigures(NamedTuple):
    """Each is computed only when it is called, since most steps are never looked at."""

    violations: Callable[[], dict[str, float]]  # by the name of the part
    stationarity: Callable[[], float]
    multipliers: Callable[[], Tensor]
    rank: Callable[[], int]
    condition: Callable[[], float]
    exact: Callable[[], int]


class Measured(NamedTuple):
    """Rows of c, with the violation of each and the most that counts as none, on the host."""

    names: RowIndex
    violation: Tensor
    tolerance: Callable[[], Tensor]


class Aim(NamedTuple):
    """The J·Δx that a step aimed at, and the numbers of its rows in c. `--debug` checks it."""

    change: Callable[[], Tensor]
    rows: Callable[[], Tensor]


class Seen(NamedTuple):
    """What a recorded step leaves for `info`, in float64.

    Attributes:
        slopes: J·g.
        normal: J·p, for the projected gradient p.
        change: The J·Δx that the step aimed at.
        squares: ‖g‖² and ‖p‖².
    """

    c: Tensor
    slopes: Tensor
    normal: Tensor
    change: Tensor
    squares: Tensor
    gram: Tensor


class StepInfo:
    """Measured at the weights from which the step started. Reading it needs no other rank.

    Attributes:
        route: How each part's J was found, and why not faster: a line for each.
        stalled: Whether `SQPGaussNewton` found no descent, and left the weights alone.
    """

    def __init__(self, route: str, stalled: bool, figures: LazyFigures, aim: Aim | None) -> None:
        self.route = route
        self.stalled = stalled
        self._figures = figures
        self._aim = aim

    @property
    def violation(self) -> float:
        """max |c|, or the greatest distance outside a bound."""
        return max(self._violations().values(), default=0.0)

    @property
    def exact(self) -> int:
        """How many rows of c hold to rounding, or lie within their bounds."""
        return self._figures.exact()

    def _violations(self) -> dict[str, float]:
        """The same for each part."""
        return self._figures.violations()

    @property
    def stationarity(self) -> float:
        """‖P·g‖."""
        return self._figures.stationarity()

    @property
    def multipliers(self) -> Tensor:
        """The y of the SQP system, one for each row of c. At a solution g + Jᵀ·y ≈ 0.

        It is positive at an upper bound, negative at a lower one, and 0 away from both.
        """
        return self._figures.multipliers()

    @property
    def rank(self) -> int:
        """The numerical rank of J."""
        return self._figures.rank()

    @property
    def condition(self) -> float:
        """The condition number of J with its rows scaled to length 1, over that rank."""
        return self._figures.condition()

    def __repr__(self) -> str:
        return (
            f"StepInfo(violation={self.violation:.3g}, exact={self.exact}, "
            f"stationarity={self.stationarity:.3g}, "
            f"rank={self.rank}, condition={self.condition:.3g}, stalled={self.stalled}, "
            f"route={self.route!r})"
        )

    def __getstate__(self) -> tuple[object, ...]:
        # Plain numbers, which outlast any change to the classes that computed them.
        return self.route, self.stalled, *(figure() for figure in self._figures)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.route, self.stalled, violations, stationarity, multipliers, rank, *rest = state
        condition, exact = (*rest, 0)[:2]  # a release's pickle has no count
        self._figures = LazyFigures(
            violations.copy,
            lambda: stationarity,
            multipliers.clone,
            lambda: rank,
            lambda: condition,
            lambda: exact,
        )
        self._aim = None


def loose_roundings(eps: float) -> float:
    """The roundings of c that count as 0 once Newton steps gain no more."""
    return float(eps**-0.2)


def report(
    model: Linearization,
    optimality: Optimality,
    change: Tensor,
    route: str,
    stalled: bool = False,
    measured: Measured | None = None,
) -> StepInfo:
    """That of a step which began at `model`, and aimed at `change`. It does not keep J alive.

    Args:
        measured: The rows to report on, if not the model's with weights of size 1.
    """
    factors = model.projector.euclidean
    eps = model.layout.eps
    measured = measured or _with_unit_weights(model.names, model.violation, factors, eps)
    figures = _figures(measured, factors, optimality, model.rows.excesses_elsewhere(), model.layout)
    aim = Aim(lambda: factors.in_range(change.cpu()), model.names.positions)
    return StepInfo(route, stalled, figures, aim)


def report_seen(seen: Seen, weight: float, names: RowIndex, route: str, layout: Layout) -> StepInfo:
    """That of a recorded step, from what it saw, on the host. `weight` is h·ρ."""
    factors = Factorization(seen.gram, layout.eps)
    optimality = Optimality(
        lambda: factors.solve(weight * seen.c - seen.slopes),
        lambda: math.sqrt(max(float(seen.squares[1]) - factors.length(seen.normal) ** 2, 0.0)),
    )
    measured = _with_unit_weights(names, seen.c, factors, layout.eps)
    figures = _figures(measured, factors, optimality, [None] * len(names.names), layout)
    return StepInfo(
        route, False, figures, Aim(lambda: factors.in_range(seen.change), names.positions)
    )


def _with_unit_weights(
    names: RowIndex, violation: Tensor, factors: Factorization, eps: float
) -> Measured:
    return Measured(names, violation, lambda: loose_roundings(eps) * eps * factors.norms)


def _figures(
    measured: Measured,
    factors: Factorization,
    optimality: Optimality,
    elsewhere: Sequence[Callable[[], Floats] | None],
    layout: Layout,
) -> LazyFigures:
    names, violation, tolerance = measured
    dtype = layout.dtype
    device = layout.device

    def violations() -> dict[str, float]:
        found: dict[str, float] = {}
        for name, own in zip(names.names, violation.split_with_sizes(names.heights), strict=True):
            found[name] = max(largest(own), found.get(name, 0.0))
        return found

    def multipliers() -> Tensor:
        y = violation.new_zeros(sum(names.totals))
        y[names.positions()] = optimality.multipliers()
        return y.to(device, dtype)

    def exact() -> int:
        tolerances = tolerance()
        broken = int((violation.abs() > tolerances).sum())
        for excess, own in zip(elsewhere, tolerances.split_with_sizes(names.heights), strict=True):
            if excess:  # the working set's typical tolerance stands for that of the other rows
                broken += int((excess() > float(own.nanmedian())).sum())
        return sum(names.totals) - broken

    return LazyFigures(
        violations,
        optimality.stationarity,
        multipliers,
        lambda: factors.rank,
        lambda: factors.condition,
        exact,
    )
