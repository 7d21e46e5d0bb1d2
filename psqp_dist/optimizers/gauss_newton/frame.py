"""The linearized constraints, through the singular vectors of J.

G squares the condition of J, and values at nearby points have a J too ill-conditioned for that if
they are to hold to float64's rounding. A Gauss–Newton step can afford the whole J on every rank.
"""

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.constraints.memory import require_memory
from psqp_dist.optimizers.geometry import Geometry, Sums
from psqp_dist.projection import Array, GramSolver
from psqp_dist.sharding.layout import Layout

_WEAKEST = 1e-11  # singular value that counts, over the largest
_COLLAPSE = 0.02


class Frame(Geometry):
    """J with unit rows is U·diag(sigma)·Qᵀ. Q has a row for each weight, on every rank.

    Attributes:
        rounding: For each row, the change in c when the weights are rounded.
    """

    def __init__(self, jacobian: Jacobian, sums: Sums, layout: Layout, x: Tensor) -> None:
        ranks, m, n = layout.ranks, jacobian.m, len(x)
        require_memory("the constraint Jacobian", (m, n), x, "Use fewer constraints.", 4)
        sizes = [size * m for size in layout.shard_sizes]
        columns = ranks.gather(jacobian.dense().double().T, sizes).view(n, m)
        norms = columns.norm(dim=0)
        q, sigma, u = torch.linalg.svd(columns / norms.clamp_min(1e-300), full_matrices=False)
        spectrum = torch.cat([sigma.square()[None], u.T]).flip(1)
        size = (columns * (1 + x.abs())[:, None]).norm(dim=0)
        ranks.copy_from_first([q, spectrum, size])  # devices need not round alike
        cutoff = max(8 * layout.eps, _WEAKEST) ** 2
        solver = GramSolver(sums.gram, layout.eps, spectrum.cpu().numpy(), cutoff)
        super().__init__(jacobian, sums, layout, None, None, solver)
        self.q, self.sigma = q[:, : solver.rank].flip(1), sigma[: solver.rank].flip(0)
        self._all = np.sqrt(spectrum[0].cpu().numpy()[::-1])
        self.columns, self.rounding = columns, layout.eps * size.cpu().numpy()
        self._noise = float(np.median(solver.scale * self.rounding)) / 2 if m else 0.0

    def _coordinates(self, change: Array) -> Tensor:
        """Qᵀ·d for the shortest d with J·d = `change`."""
        return self._upload(change @ self.solver.root)

    def _normal(self, change: Array) -> Tensor:
        own = self._layout.ranks.share(len(self.q))
        return (self.q[own] @ self._coordinates(change)).to(self._layout.dtype)

    def newton(self, c: Array) -> Tensor:
        """Qᵀ·d for the Newton step, less what only answers rounding in J's weak directions."""
        along = self._coordinates(-c)
        return along * (along.abs() * self.sigma > self._noise)

    def predicted(self, d: Tensor) -> Array:
        """c + J·d."""
        change: Array = (d @ self.columns).cpu().numpy()
        return self.c + change

    def distance(self, c: Array) -> float:
        """‖c‖², with each row in units of distance."""
        with np.errstate(all="ignore"):
            return float(np.square(self.solver.scale * c).sum())

    def has_collapsed(self, earlier: "Frame") -> bool:
        """Whether a singular value is far below what it was."""
        return bool((self._all < _COLLAPSE * earlier._all)[: earlier.solver.rank].any())

    def holds(self, c: Array, slack: float) -> bool:
        """Whether c is within `slack` roundings of 0."""
        return bool((np.abs(c) <= slack * self.rounding).all())
