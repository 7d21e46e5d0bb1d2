"""The checks of `--debug`, made with plain autograd and independent of the optimizer's routes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.conditions import parts_of, values_of, violations_of
from psqp_dist.errors import UserError
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.randomness import Randomness
from psqp_dist.training.learning.engines import GaussNewtonEngine
from psqp_dist.training.learning.learner import Learner

_BOUND_ROWS = 256  # among bounds, J is checked in so many rows, evenly spread


class Checker:
    """Checks J against finite differences when it is made, and then each step against J."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._layout = learner.optimizer._layout
        self._has_bounds = any(part.bounded for part in parts_of(learner.constraints))
        randomness = Randomness(learner.device)
        self._repeatable = torch.equal(self._values(randomness), self._values(randomness))
        if self._repeatable:
            self._check_jacobian(randomness)
            print("debug: J matches finite differences; checking every step")
        else:
            print("debug: the constraints change from call to call, so J cannot be checked")

    def _values(self, randomness: Randomness) -> Tensor:
        with randomness.replayed():
            return values_of(self._learner.constraints, self._layout.device).detach()

    def _violations(self, randomness: Randomness) -> Tensor:
        learner = self._learner
        with randomness.replayed():
            found = violations_of(learner.constraints, learner.device, learner.mean)
        return torch.from_numpy(np.concatenate([[], *found.values()])).to(learner.device).abs()

    def _updated(self, randomness: Randomness) -> tuple[Tensor, list[int], Tensor, Tensor]:
        """Take a step. Returns the weights before it, the rows that it linearized, c and J."""
        before = self._layout.read()
        self._learner.update()
        info = self._learner.optimizer.info
        assert info
        assert info._aim
        rows = info._aim.rows().tolist()
        with self._at(before):
            return before.double(), rows, *self._jacobian(randomness, rows)

    @contextmanager
    def _at(self, weights: Tensor) -> Iterator[None]:
        present = self._layout.snapshot()
        self._layout.write(weights)
        try:
            yield
        finally:
            self._layout.recall(present)

    def _jacobian(self, randomness: Randomness, rows: list[int] | slice) -> tuple[Tensor, Tensor]:
        params = self._layout.params
        with deployed([], self._layout.device, params), randomness.replayed():
            c = values_of(self._learner.constraints, self._layout.device)[rows]
            jacobian = self._layout.zeros(len(c), self._layout.size).double()
            for row, value in zip(jacobian, c, strict=True):
                grads = torch.autograd.grad(
                    value, params, retain_graph=True, materialize_grads=True
                )
                row.copy_(torch.cat([as_real(grad).reshape(-1) for grad in grads]))
        return c.detach().double(), jacobian

    @torch.no_grad()
    def _check_jacobian(self, randomness: Randomness) -> None:
        layout = self._layout
        stride = 1 + len(self._values(randomness)) // _BOUND_ROWS if self._has_bounds else 1
        x, (_, jacobian) = layout.read(), self._jacobian(randomness, slice(None, None, stride))
        norms = jacobian.norm(dim=1)
        noise = torch.randn(len(x), generator=torch.Generator().manual_seed(0)).to(x)
        for direction in [noise, *(row.to(x) for row in jacobian[norms > 0][:4])]:
            direction = direction / direction.norm()
            errors = []
            for length in (layout.eps ** (1 / 3) * 4.0**power for power in range(-2, 3)):
                ends = []
                for sign in (1, -1):
                    layout.write(x + sign * length * direction)
                    ends.append(self._values(randomness)[::stride])
                errors.append(
                    ((ends[0] - ends[1]) / (2 * length) - jacobian @ direction.double()).abs()
                )
            layout.write(x)
            wrong = torch.stack(errors).amin(0) > layout.eps ** (1 / 3) * norms
            if wrong.any():
                raise UserError(
                    f"debug: rows {(stride * wrong.nonzero()).flatten().tolist()} of J do not "
                    "match finite differences. Look for a detach() or a wrong backward in the "
                    "constraints."
                )

    def _squares(self, engine: GaussNewtonEngine, randomness: Randomness) -> tuple[float, Tensor]:
        """The loss with the weights that the last step gave its terms, and its gradient."""
        layout = self._layout
        parts = []
        with deployed([], layout.device, layout.params), randomness.replayed():
            for name, factor in engine.optimizer._factors.items():
                squares = engine.residuals[name]().square()
                factors = torch.as_tensor(factor, dtype=torch.float64).to(squares).view(-1)
                parts.append(squares.view(-1, len(factors)).sum(0) @ factors)
            f = torch.stack(parts).sum()
            grads = torch.autograd.grad(f, layout.params, materialize_grads=True)
            self._random = randomness.has_moved()
        return float(f.detach()), layout.cut(grads, 0).double()

    def _check_gauss_newton(self, engine: GaussNewtonEngine) -> None:
        layout = self._layout
        optimizer = engine.optimizer
        randomness = Randomness(layout.device)
        violations = self._violations(randomness)
        before, rows, _, jacobian = self._updated(randomness)
        info = optimizer.info
        assert info is not None
        y = info.multipliers.double()
        acting = y.nonzero()[:, 0].tolist()
        with self._at(before):
            f, g = self._squares(engine, randomness)
            forces = y[acting, None] * self._jacobian(randomness, acting)[1]

        faults = []
        slack = layout.eps**0.5
        coordinates = optimizer._linearizer().coordinates  # a group with no rate does not count
        error = abs(float(coordinates.enter(g + forces.sum(0)).norm()) - info.stationarity)
        size = float(coordinates.enter(g.abs() + forces.abs().sum(0)).norm())
        if not self._random and error > slack * size:
            faults.append("has rows that give another gradient than plain autograd")
        state = optimizer._step_state
        if state.was_feasible:
            rounding = layout.eps**0.7 * (jacobian * (coordinates.sizes() + before.abs())).norm(
                dim=1
            )
            if (self._violations(randomness)[rows] > rounding).any():
                faults.append("leaves the constraints")
            held = (violations[rows] <= layout.eps**0.3 * rounding).all()
            must_fall = held and not (self._random or state.soft_weight)
            if must_fall and self._squares(engine, randomness)[0] > (1 + slack) * f:
                faults.append("raises f")
        if faults:
            raise UserError(f"debug: step {self._learner.step} {' and '.join(faults)}")

    @torch.no_grad()
    def checked_update(self) -> None:
        """Take a step, and raise a UserError if it is not what the method prescribes."""
        learner, layout = self._learner, self._layout
        if not self._repeatable:
            return learner.update()
        if isinstance(learner.engine, GaussNewtonEngine):
            return self._check_gauss_newton(learner.engine)
        before, _, c, jacobian = self._updated(Randomness(learner.device))
        info, group = learner.optimizer.info, learner.optimizer.param_groups[0]
        if info is None or not len(info.multipliers):
            return None
        d, norms = layout.read().double() - before, jacobian.norm(dim=1)
        target = -group["lr"] * group["rho"] * c
        if learner.config.optimizer.normal_step == "full" or info.rank < len(c) or self._has_bounds:
            assert info._aim
            target = info._aim.change().to(c)  # by the trust region, the rank or the bounds
        rounding = 16 * layout.eps * (jacobian * before).norm(dim=1)  # of the weights and of c
        solving = max(64 * layout.eps * info.condition, 1e-6 * (info.rank < len(c)) * len(c))
        allowed = rounding + solving * norms * (d.norm() + group["lr"])
        wrong = (jacobian @ d - target).abs() > allowed
        if wrong.any():
            raise UserError(
                f"debug: step {learner.step} breaks J·d = −ρ·c in rows "
                f"{wrong.nonzero().flatten().tolist()}"
            )
        return None
