"""The constraints as a function of the weights and the points, which can be recorded."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from psqp_dist.constraints.conditions import Constraints, Part, blaming, parts_of
from psqp_dist.constraints.points import PointFunction, sample_of, shaped_values
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.jacobian.route import until_routed
from psqp_dist.linalg.solvers import GramSolver
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime.deployment import deployed, modules_behind
from psqp_dist.runtime.references import References
from psqp_dist.runtime.tracing import NoReads, Untraceable
from psqp_dist.step.constraint_rows import ConstraintRows
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.linearization import factorize


class RecordedRows:
    """Making it tests the rows and settles their routes, as an ordinary step does.

    Attributes:
        points: Copies of the present ones, at which `linearize` evaluates the rows.
        names: Whose the rows are.
        route: In words, how each part's J is found.
        caveats: With `eps`, as in `ConstraintRows`.
    """

    def __init__(self, constraints: Constraints, layout: Layout) -> None:
        self._constraints = constraints
        self._layout = layout
        self.device = layout.device
        parts = parts_of(constraints)
        self.points: list[Tensor] = []
        copies = {}
        for part in parts:
            with blaming(part.name):
                _require_traceable(part, layout)
            copies[part.name] = self._at_copies(part.function)
        self._stack = ConstraintStack(copies, layout)
        rows = until_routed(self._verified)
        self.names = rows.names()
        self.route = rows.route()
        self.caveats = rows.caveats
        self.eps = rows.eps
        self._sources = [_source(part) for part in parts]
        self._references = [References(source[-1]) for source in self._sources]

    def _at_copies(self, function: Callable[[], Tensor]) -> Callable[[], Tensor]:
        if not isinstance(function, PointFunction):
            return function
        sample = sample_of(function)
        own = [t if self._is_trained(t) else _copy_of(t) for t in sample.tensors]
        self.points += [tensor for tensor in own if not self._is_trained(tensor)]
        function = copy.copy(function)
        function.points = sample.packed(own)
        return function

    def _is_trained(self, tensor: Tensor) -> bool:
        return any(tensor is param for param in self._layout.params)

    def _verified(self) -> ConstraintRows:
        rows = self._stack.linearize((), moves=True)
        factorize(rows, GramSolver(), None, Coordinates())
        self._stack.leave_traced_routes()
        return rows

    def linearize(self) -> ConstraintRows:
        """At the present weights and `points`."""
        return self._stack.linearize((), moves=False)

    def present_points(self) -> list[Tensor] | None:
        """The user's, to take the places of `points`. None if any has another shape."""
        found = []
        for part in parts_of(self._constraints):
            if isinstance(part.function, PointFunction):
                tensors = sample_of(part.function).tensors
                found += [t.detach().contiguous() for t in tensors if not self._is_trained(t)]
        fit = [(t.shape, t.dtype) for t in found] == [(t.shape, t.dtype) for t in self.points]
        return found if fit else None

    def change(self) -> str | None:
        """In words, what the user has replaced since, which a replay would not see."""
        if [_source(part) for part in parts_of(self._constraints)] != self._sources:
            return "a constraint's function"
        changed = (references.changed() for references in self._references)
        return next((f"{name!r}, which a constraint uses," for name in changed if name), None)


def _source(part: Part) -> tuple[object, ...]:
    """What a part's graph comes from, with its function last."""
    function = part.function
    if isinstance(function, PointFunction):
        return sample_of(function).settings, function.model, function.residual
    return (function,)


def _copy_of(points: Tensor) -> Tensor:
    if points.grad_fn is not None:
        raise Untraceable("its points have a graph of their own")
    return points.detach().clone(memory_format=torch.contiguous_format)


def _require_traceable(part: Part, layout: Layout) -> None:
    if part.bounded:
        raise Untraceable("Bounded needs a quadratic program, which is solved on the host")
    function = part.function
    with deployed(modules_behind(function), layout.device) as deployment, deployment, NoReads():
        shaped_values(function)
