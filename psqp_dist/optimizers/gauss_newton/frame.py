"""The linearized constraints, through the singular vectors of J.

G squares the condition of J, and values at nearby points have a J too ill-conditioned for that if
they are to hold to float64's rounding. A Gauss–Newton step can afford the whole J on every rank.
"""

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.linearizer import Linearization
from psqp_dist.optimizers.geometry import Geometry, Sums, sum_to_host, uploaded
from psqp_dist.optimizers.inequalities import Room
from psqp_dist.parallel.layout import Layout
from psqp_dist.projection import Array, GramSolver
from psqp_dist.runtime.memory import require_memory

_WEAKEST = 1e-11  # singular value that counts, over the largest
_COLLAPSE = 0.02


class Span:
    """Some rows of J, scaled to length 1, as U·diag(sigma)·Qᵀ. Q has a row for each weight."""

    def __init__(self, columns: Tensor, gram: Array, rounding: Array, layout: Layout) -> None:
        units = columns / columns.norm(dim=0).clamp_min(1e-300)
        q, sigma, u = torch.linalg.svd(units, full_matrices=False)
        spectrum = torch.cat([sigma.square()[None], u.T]).flip(1)
        layout.ranks.copy_from_first([q, spectrum])  # devices need not round alike
        host, cutoff = spectrum.cpu().numpy(), max(8 * layout.eps, _WEAKEST) ** 2
        self.solver = GramSolver(gram, layout.eps, host, cutoff)
        rank, self._all = self.solver.rank, np.sqrt(host[0, ::-1])
        self.q, self.sigma = q[:, :rank].flip(1), sigma[:rank].flip(0)
        self._noise = float(np.median(self.solver.scale * rounding)) / 2 if len(gram) else 0.0

    def exactly(self, change: Array) -> Tensor:
        """Qᵀ·d for the shortest d with J·d = `change`."""
        return uploaded(change @ self.solver.root, self.q.device)

    def coordinates(self, change: Array) -> Tensor:
        """The same, less what only answers rounding in J's weak directions."""
        along = self.exactly(change)
        return along * (along.abs() * self.sigma > self._noise)

    def has_collapsed(self, earlier: "Span") -> bool:
        """Whether a singular value is far below what it was."""
        return bool((self._all < _COLLAPSE * earlier._all)[: earlier.solver.rank].any())


class Frame(Geometry):
    """Its vectors are whole, and the same on every rank.

    Attributes:
        columns: Jᵀ.
        rounding: For each row, the change in c when the weights are rounded.
        equal: Which rows are equalities, and `equalities` their span.
    """

    def __init__(self, found: Linearization, sums: Sums, layout: Layout, x: Tensor) -> None:
        ranks, m, n, self.found = layout.ranks, found.jacobian.m, len(x), found
        require_memory("the constraint Jacobian", (m, n), x, "Use fewer constraints.", 4)
        sizes = [size * m for size in layout.shard_sizes]
        self.columns = ranks.gather(found.jacobian.dense().double().T, sizes).view(n, m)
        size = (self.columns * (1 + x.abs())[:, None]).norm(dim=0)
        self.rounding = layout.eps * ranks.first(size.cpu().numpy())
        self._span = self.equalities = Span(self.columns, sums.gram, self.rounding, layout)
        super().__init__(found, sums, layout, None, None, self._span.solver)
        self.equal = self.bounds.equal if self.bounds else np.ones(m, bool)
        if self.bounds:
            rows = np.flatnonzero(self.equal)
            gram, columns = sums.gram[np.ix_(rows, rows)], self.columns[:, uploaded(rows, x.device)]
            self.equalities = Span(columns, gram, self.rounding[rows], layout)

    def values(self) -> Array:
        """These rows of c at the present weights."""
        return sum_to_host(self._layout, [self.found.values()])[0]

    def _normal(self, change: Array) -> Tensor:
        own = self._layout.ranks.share(len(self.columns))
        return (self._span.q[own] @ self._span.exactly(change)).to(self._layout.dtype)

    def room(self, c: Array, share: float = 1.0) -> Room:
        """The changes from c that a step may make, if it goes `share` of the way to the limits."""
        low, high = self.bounds.room(share) if self.bounds else (-share * self.c,) * 2
        give = self.rounding / 2 * ~self.equal
        return low - (c - self.c) - give, high - (c - self.c) + give

    def homeward(self, c: Array) -> Tensor:
        """The Newton step from where the values are c."""
        change = self.bounds.solve(self.room(c))[0] if self.bounds else -c
        return self._span.q @ self._span.coordinates(change)

    def predicted(self, d: Tensor) -> Array:
        """c + J·d."""
        change: Array = (d @ self.columns).cpu().numpy()
        return self.c + change

    def distance(self, c: Array) -> float:
        """The squared violation, with each row in units of distance."""
        with np.errstate(all="ignore"):
            return float(np.square(self.solver.scale * self.outside(c)).sum())

    def holds(self, c: Array, slack: float) -> bool:
        """Whether the violation is within `slack` roundings."""
        return bool((np.abs(self.outside(c)) <= slack * self.rounding).all())
