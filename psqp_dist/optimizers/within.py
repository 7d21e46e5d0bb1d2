"""The two projections of a step among bounds, and what they pass on to the next step."""

from typing import Any

import numpy as np
from torch import Tensor

from psqp_dist.optimizers.estimates import Estimates
from psqp_dist.optimizers.geometry import Geometry
from psqp_dist.projection import Array


class Within:
    """Has `Geometry`'s `project` and `correct`.

    The gradient is projected onto the directions that cross no bound within the last step's reach.
    The rows that hold it back are then drawn onto their bounds, or the weights would hover short
    of them.

    Args:
        memory: What `remembered` gave after the last step.
        share: Of each row's slack or violation, that the step may use or removes.
    """

    def __init__(
        self, geometry: Geometry, memory: dict[str, Any], rho: float, share: float
    ) -> None:
        assert geometry.bounds
        assert geometry.limits
        self._geometry, self._share = geometry, share
        self._reach = memory.get("reach", 0.0) * geometry.solver.norms + geometry.blur
        self._rows = rows = geometry.limits.averaged & (rho < 1)
        gain = max(rho, 0.01)
        self._estimates = Estimates.after(memory.get("estimates", []), geometry.c[rows], gain)
        if self._estimates.noisy.any():  # moving the bounds is as good as moving c
            noise = np.zeros(len(rows))
            noise[rows] = geometry.c[rows] - self._estimates.mean
            geometry.bounds = geometry.bounds.shifted(noise)
            self._reach[rows] += self._estimates.doubt(gain)
        self._bounds = geometry.bounds

    def project(self, g: Tensor) -> Tensor:
        self.multipliers = self._bounds.multipliers(self._geometry.sums.jdg, self._reach)
        return self._geometry.combined(self.multipliers, g)

    def correct(self, t: Tensor, change: Array, riders: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The d nearest to t that does at least as well as the normal step with that `change`."""
        geometry, bounds, m = self._geometry, self._bounds, len(change)
        inverse = (
            t if geometry.metric is None else (t / geometry.metric.diagonal).nan_to_num_(0, 0, 0)
        )
        sums = geometry.summed([geometry.jacobian.times(t), t.dot(inverse), *riders])
        host = sums[: m + 1].cpu().numpy()
        low, high = (np.where(bounds.equal, change, limit) for limit in bounds.room(self._share))
        room = np.minimum(low, change), np.maximum(high, change)
        more, y = bounds.correction(host[:m], room, self.multipliers)
        self.change = host[:m] + more
        self._lengths = float(host[m]) ** 0.5, bounds.solver.length(more)
        return geometry.add_move(t, -y), sums[m + 1 :]

    def remembered(self) -> dict[str, Any]:
        rows, (tangential, normal) = self._rows, self._lengths
        most = (tangential + normal) * self._bounds.solver.norms[rows]
        return {
            # Enough of the normal step for its curvature, but not so much as to feed on itself.
            "reach": max(tangential, 0.1 * normal),
            "estimates": self._estimates.stored(self.change[rows], most),
            "active": self._geometry.active(),
        }
