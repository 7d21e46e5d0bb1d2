"""The projections of a step when some rows are bounds: small quadratic programs on G alone.

All vectors have an entry for each linearized row, and are on the host. A change is J·d for a move
d, and multipliers y stand for the move −D·Jᵀ·y.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from psqp_dist.constraints.bounds import outside
from psqp_dist.constraints.working import Index
from psqp_dist.programs import shortest
from psqp_dist.projection import Array, GramSolver

Room = tuple[Array, Array]  # the least and the greatest change that each row allows


class Inequalities:
    """The rows `lower ≤ c + J·d ≤ upper`, of which equalities are those with equal bounds.

    Args:
        agree: Gives every rank the first one's vector, since a degenerate program has many y.

    Attributes:
        active: The rows on which some program so far has had to act.
    """

    def __init__(
        self,
        solver: GramSolver,
        c: Array,
        lower: Array,
        upper: Array,
        agree: Callable[[Array], Array],
    ) -> None:
        self.solver, self.c, self.lower, self.upper, self._agree = solver, c, lower, upper, agree
        self.equal, self.active = lower == upper, np.zeros(len(c), bool)
        self._rows = solver.factor

    def shifted(self, offsets: Array) -> "Inequalities":
        lower, upper = self.lower + offsets, self.upper + offsets
        return Inequalities(self.solver, self.c, lower, upper, self._agree)

    def within(self, rows: Index, solver: GramSolver) -> "Inequalities":
        """Some of the rows, in the metric of another solver."""
        return Inequalities(solver, self.c[rows], self.lower[rows], self.upper[rows], self._agree)

    def outside(self, c: Array) -> Array:
        return outside(c, self.lower, self.upper)

    def room(self, share: float = 1.0) -> Room:
        return share * (self.lower - self.c), share * (self.upper - self.c)

    def solve(
        self, room: Room, start: Array | float = 0.0, give: float = 0.0
    ) -> tuple[Array, Array]:
        """The change and the y of the shortest move that brings the change `start` into `room`."""
        solver, m = self.solver, len(self.c)
        scale = np.where(solver.norms > 0, solver.scale, 1.0)
        z, y = shortest(self._rows, scale * (room[0] - start), scale * (room[1] - start), give)
        change = solver.norms * (self._rows @ z)
        if y is None:
            pressed = outside(start + change, *room) * scale
            pressed = np.abs(pressed) > 1e-9 * np.abs(pressed).max()
            y = -solver.solve(change)
        else:
            pressed, y = y != 0, scale * y
        shared = self._agree(np.concatenate([change, y, pressed]))
        self.active |= shared[2 * m :] > 0
        return shared[:m], shared[m : 2 * m]

    @cached_property
    def newton(self) -> Array:
        """The change of the shortest move into the bounds, or to the least violation."""
        return self.solve(self.room())[0]

    def reachable(self, share: float, length: float) -> Array:
        """The change of the move that comes nearest to the bounds, among those about so long."""
        rows, (low, high) = self._rows[self.equal], self.room(share)
        alone = GramSolver(rows @ rows.T, 0.0)
        aim = alone.reachable((self.solver.scale * low)[self.equal], length)
        found = self.solver.norms * (self._rows @ (alone.solve(aim) @ rows))
        shared = self._agree(np.append(found, outside(found, low, high)[~self.equal].any()))
        if not shared[-1]:
            return shared[:-1]
        least, most, found = -16.0, 16.0, 0 * found
        for _ in range(12):  # bisection on the logarithm of the give
            change = self.solve(self.room(share), give=10 ** ((least + most) / 2))[0]
            if (own := self.solver.length(change)) > length:
                least = (least + most) / 2
                continue
            most, found = (least + most) / 2, change
            if own > 0.7 * length:
                break
        return found

    def multipliers(self, slopes: Array, reach: Array | float) -> Array:
        """The y for which −D·(g + Jᵀ·y) crosses no bound within `reach`, given J·D·g."""
        low, high = (limit * ~self.equal for limit in self.room())
        near = np.where(low >= -reach, 0.0, -np.inf), np.where(high <= reach, 0.0, np.inf)
        return self.solve(near, -slopes)[1]

    def correction(self, start: Array, room: Room, held: Array) -> tuple[Array, Array]:
        """As `solve`, but rows are also drawn onto the bound that the sign of `held` names.

        Equalities could contradict other rows, or need a long move where rows nearly depend on
        each other. So the move is pushed past those bounds, by a little more than they need, and
        then projected. Where rows are independent, that ends exactly on them.
        """
        solver, side = self.solver, np.sign(held) * ~self.equal
        limit = np.where(side > 0, room[1], np.where(side < 0, room[0], start))
        need = side * (limit - start) * solver.scale
        if not need.any():
            return self.solve(room, start)
        sizes = np.abs(need)
        shared = 4 * sizes.max() * min(1.0, 2 * sizes.max() / sizes.sum())
        push = side * np.maximum(2 * need, shared)
        pushed = solver.norms * (self._rows @ (push @ self._rows))
        change, y = self.solve(room, start + pushed)
        return change + pushed, y - solver.scale * push
