"""The equalities that are not held exactly. They are a penalty, with a weight that sets itself."""

from functools import cached_property

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.jacobian.operators import BlockOperator, in_blocks
from psqp_dist.linalg import blas
from psqp_dist.linalg.limits import Bounds
from psqp_dist.runtime import sizes
from psqp_dist.step.constraint_rows import ConstraintRows
from psqp_dist.step.gauss_newton.subproblem import equalities_of
from psqp_dist.step.linearization import Linearization, equality_mask, numbers_of, require_finite


class Equalities:
    """All the rows of c that are equalities, before any is factored.

    Its figures are collective when they are first read.

    Attributes:
        mask: Of them among the `rows`, on the host.
        numbers: Of them there, on the device.
    """

    def __init__(self, rows: ConstraintRows, coordinates: Coordinates) -> None:
        self.rows = rows
        self.layout = rows.layout
        self.coordinates = coordinates
        self.mask = equality_mask(rows)
        self.numbers = numbers_of(self.mask, rows.layout.device)
        self.count = len(self.numbers)
        self.names = rows.names().subset(self.mask)
        limits = rows.limits()
        self._targets = limits.lower[self.numbers] if isinstance(limits, Bounds) else 0.0

    @cached_property
    def jacobian(self) -> BlockOperator:
        """In the step's coordinates."""
        every = self.rows.jacobian
        own = every if self.count == every.m else every.subset(self.numbers)
        return self.coordinates.enter_rows(in_blocks(own))

    @property
    def c(self) -> Tensor:
        """The values of all the rows, inequalities too."""
        return self.rows.tally.c

    def violation(self, c: Tensor) -> Tensor:
        """Theirs, with its sign, from the values of all the rows."""
        return c[self.numbers] - self._targets

    @cached_property
    def _on_host(self) -> tuple[Tensor, ...]:
        norms = self.layout.ranks.first(self.jacobian.squared_row_norms().sqrt())
        flat = torch.cat([self.violation(self.c), norms, self.c]).cpu()
        parts = flat.split_with_sizes([self.count, self.count, len(self.c)])
        require_finite(self.names, *parts[:2])
        return tuple(parts)

    @property
    def c_on_host(self) -> Tensor:
        """As `c`."""
        return self._on_host[2]

    @property
    def violation_on_host(self) -> Tensor:
        """Where the step begins."""
        return self._on_host[0]

    @property
    def norms(self) -> Tensor:
        """The lengths of their rows of J, on the host."""
        return self._on_host[1]

    @cached_property
    def scale(self) -> Tensor:
        """The reciprocals of those, and 0 for a zero row."""
        return torch.where(self.norms > 0, 1 / self.norms, 0.0)

    @property
    def rounding(self) -> Tensor:
        """For each, about the change if the weights are rounded, on the device."""
        layout = self.layout
        typical = (layout.read() / self.coordinates.sizes()).abs().mean()
        return layout.eps * (1 + typical) * self.norms.to(layout.device, non_blocking=True)

    @cached_property
    def distances(self) -> Tensor:
        """For each, the move of the weights that would meet it alone, with its sign."""
        return self.scale * self.violation_on_host


class SoftRows:
    """The rows √penalty·distance of the equalities, of which each rank has its share.

    Where that is cheap, the held rows are eliminated from them: each loses the combination of held
    rows that is nearest to it. On the constraints that changes no value. But it takes the strong
    directions of J out of the Gram matrix, whose rounding would else limit the penalty.

    Args:
        model: Of the held rows.

    Attributes:
        c: The values of all the rows where the step begins, and `own_merit` this rank's
            part of the penalty there.
        jacobian: This rank's rows, in float64.
        are_dense: The held rows have been eliminated, so there are no factors.
    """

    def __init__(self, equalities: Equalities, penalty: float, model: Linearization) -> None:
        layout = model.layout
        self.height = equalities.count
        self.c = equalities.c
        self._equalities = equalities
        self._model = model
        self._own = layout.ranks.share(self.height)
        self._scale = model.projector.uploaded(penalty**0.5 * equalities.scale)[self._own]
        self.jacobian = equalities.jacobian.subset(self._own).scaled(self._scale)

        svd = equalities_of(model)
        self._held = model.projector.uploaded(_held_among(equalities, model))
        self._combinations = None  # of the held rows, one for each of this rank's
        is_cheap = (
            layout.size <= sizes.ELIMINATED_WEIGHTS
            and layout.size * self.height <= sizes.ELIMINATED_ENTRIES
        )
        self.are_dense = is_cheap and svd.factors.rank > 0
        if self.are_dense:
            matrix = self.jacobian.dense()
            along = blas.matmul(matrix, svd.basis)
            blas.add_product(matrix, -along, svd.basis.T)
            self.jacobian = BlockOperator([Dense(matrix)])
            self._combinations = along @ svd.root.T
        self._r = self.values(self.c)
        self.own_merit = self._r.dot(self._r)

    def values(self, c: Tensor) -> Tensor:
        """This rank's, from those of all the rows of c."""
        violation = self._equalities.violation(c)
        own = self._scale * violation[self._own]
        if self._combinations is None:
            return own
        return own - self._combinations @ violation[self._held]

    def multipliers(self) -> Tensor:
        """Collective. For each equality, the y for which Jᵀ·y is the penalty's gradient."""
        y = self._r.new_zeros(self.height)
        y[self._own] = 2 * self._scale * self._r
        if self._combinations is not None:
            y[self._held] -= 2 * self._r @ self._combinations
        return self._model.layout.ranks.sum(y)


def _held_among(equalities: Equalities, model: Linearization) -> Tensor:
    """The numbers of the held rows among the equalities, on the host."""
    return torch.isin(equalities.names.positions(), model.names.positions()).nonzero()[:, 0]
