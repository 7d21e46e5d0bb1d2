"""The course of a run: its budget, its windows, and how each of them ends."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.collocation.sampled import REVIEW_EVERY
from psqp_dist.collocation.scaling import Scaling
from psqp_dist.collocation.solver import Solver
from psqp_dist.collocation.starting import suit
from psqp_dist.collocation.system import System
from psqp_dist.parallel.ranks import Ranks

_RANGE_POINTS = 2000  # from which the inputs' ranges are taken
# The last weights stand unless an earlier score was so many times lower. Far from a solution the
# score says little of the error.
_SETBACK = 1.5
_SETBACK_IF_FAR = 5.0


class Budget(NamedTuple):
    """With neither limit, a run goes on until it stops gaining.

    Attributes:
        deadline: By `time.perf_counter`.
    """

    steps: int | None
    deadline: float | None

    def share(self, fraction: float) -> "Budget":
        """That much of what is left, and at least one step."""
        now = time.perf_counter()
        return Budget(
            None if self.steps is None else max(int(fraction * self.steps), 1),
            None if self.deadline is None else now + fraction * (self.deadline - now),
        )

    def less(self, steps: int) -> "Budget":
        """After so many steps."""
        return self._replace(steps=None if self.steps is None else self.steps - steps)


class Observer(Protocol):
    """Follows a run, on every rank."""

    def begin(self, solver: Solver) -> None:
        """Before the first step."""

    def after_step(self, solver: Solver, progress: float) -> None:
        """When that share of the budget is spent."""


class Ending(NamedTuple):
    """How a run has ended.

    Attributes:
        doubts: The reasons not to trust its result.
    """

    steps: int
    is_interrupted: bool
    doubts: list[str]


class Course(NamedTuple):
    """What all the windows of a run share.

    Attributes:
        is_interrupted: Whether this rank has been asked to stop.
    """

    rng: np.random.Generator
    ranks: Ranks
    observer: Observer
    is_interrupted: Callable[[], bool]

    def train(
        self,
        net: nn.Module,
        unknowns: Sequence[Tensor],
        system: System,
        budget: Budget,
        is_trained: bool,
    ) -> Ending:
        """Collective. Train one network. Whatever stops it, it is left with its best weights."""
        began = time.perf_counter()
        left = math.inf if budget.deadline is None else budget.deadline - began
        seconds = self.ranks.broadcast_object(left)
        scaling = Scaling(net, system.equations.draw(self.rng, _RANGE_POINTS)[0])
        suit(net, scaling, system, is_trained, self.rng)
        with scaling.applied():
            solver = Solver(net, unknowns, system, seconds, self.rng, self.ranks)
            judge = solver.judge
            self.observer.begin(solver)
            try:
                is_interrupted = self._take_steps(solver, budget, began)
            except KeyboardInterrupt:
                is_interrupted = True
            except Exception:
                self._keep_best_alone(solver)
                raise
            if solver.steps % REVIEW_EVERY:
                judge.review(solver.steps)
            judge.take_best(_SETBACK_IF_FAR if solver.is_far else _SETBACK)
            return Ending(solver.steps, is_interrupted, solver.doubts())

    def _keep_best_alone(self, solver: Solver) -> None:
        """After an error, which may come again if the present weights are judged."""
        if self.ranks.size == 1:
            with suppress(Exception):
                solver.judge.review(solver.steps)
        solver.judge.take_best()

    def _take_steps(self, solver: Solver, budget: Budget, began: float) -> bool:
        """Returns whether it was interrupted."""
        judge = solver.judge
        progress = 0.0
        while progress < 1:
            before = time.perf_counter()
            solver.step(progress)
            progress, is_interrupted = self._agreed(solver.steps, budget, began, before)
            self.observer.after_step(solver, min(progress, 1.0))
            is_open = budget == Budget(None, None)
            if is_interrupted:
                return True
            if judge.is_at_noise or (is_open and judge.has_stopped_gaining(solver.steps)):
                break
        return False

    def _agreed(
        self, steps: int, budget: Budget, began: float, before: float
    ) -> tuple[float, bool]:
        """Collective. The share of the budget that is spent, and whether any rank must stop."""
        shares = [0.0]
        if budget.steps is not None:
            shares.append(steps / budget.steps)
        if budget.deadline is not None:
            now = time.perf_counter()
            next_end = now + (now - before)  # so that no step begins that would overrun
            shares.append((next_end - began) / max(budget.deadline - began, 1e-9))
        own = [0.0 if self.ranks.rank else max(shares), self.is_interrupted()]
        progress, stops = self.ranks.sum(torch.tensor(own, dtype=torch.float64)).tolist()
        return progress, stops > 0
