"""The rows of one function: constraints, bounds or residuals alike."""

from collections.abc import Callable, Sequence
from contextlib import closing

import torch
from torch import Tensor

from psqp_dist.constraints.points import PointFunction, Residuals, is_local, sample_of, values_at
from psqp_dist.constraints.samples import Sample
from psqp_dist.constraints.values import as_values, by_point
from psqp_dist.jacobian import pointwise
from psqp_dist.jacobian.blocks import Block, Dense, in_dtype
from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.jacobian.capture.mode import Capture
from psqp_dist.jacobian.factors import Factors, read_factors
from psqp_dist.jacobian.graph_checks import (
    CALL_ANEW,
    Graph,
    Occasion,
    ParameterUses,
    checked_graph,
    detached_error,
)
from psqp_dist.jacobian.local_rows import AveragedRows, DividedRows, LocalRows
from psqp_dist.jacobian.per_point import per_point_rows
from psqp_dist.jacobian.route import AUDIT_EVERY, EACH_ROW, Route
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime.autograd_graph import nodes_behind
from psqp_dist.runtime.deployment import Deployment
from psqp_dist.runtime.memory import is_out_of_memory, require_memory
from psqp_dist.runtime.randomness import Draws

_FROZEN = "no gradient, as the weights that it uses are frozen"
FOREIGN = "no gradient, as the weights that it uses are not this optimizer's"
_NAMED = 3  # parameters, in the words for a route


class _NoRowForEachPoint(Exception):
    pass


class Rows:
    """A function within one step, in which it keeps its points and its random draws.

    It gives values, and a Jacobian by the quickest route that is right: layer factors for the
    operations that have them, vmap for the other weights, and else a backward pass for each row.
    """

    def __init__(
        self, function: Callable[[], Tensor], route: Route, layout: Layout, draws: Draws
    ) -> None:
        self.function = function
        self.route = route
        self.draws = draws
        self._layout = layout
        self._sample = sample_of(function) if isinstance(function, PointFunction) else None
        self._own: slice | None = None  # the points of this rank, if the ranks divide them

    def values(self, deployment: Deployment) -> Tensor:
        """This rank's values at the present weights, as a vector with its graph."""
        return self._evaluate(deployment, self._own).reshape(-1)

    def _evaluate(self, deployment: Deployment, points: slice | None = None) -> Tensor:
        tensors = self._sample.rows(points) if self._sample else []
        with self.draws.repeated(deployment), deployment:
            return self._call(tensors)

    def _call(self, tensors: Sequence[Tensor]) -> Tensor:
        if self._sample and isinstance(self.function, PointFunction):
            return values_at(self.function, self._sample, tensors)
        return as_values(self.function())

    def _graph(self, evaluate: Callable[[], Tensor], occasion: Occasion) -> Graph:
        return checked_graph(evaluate, self.route, self._layout, occasion)

    def linearize(self, occasion: Occasion, expected: Tensor | None = None) -> LocalRows:
        """This rank's values and rows of J at the present weights.

        Args:
            expected: The values that these points had among others, with a row for each.
        """
        route = self.route
        rows: LocalRows | None = None
        failure = ""
        if self._sample and self._sample.count and not route.obstacle:
            try:
                rows = self._divided_rows(self._sample, occasion)
            except _NoRowForEachPoint:
                failure = "it does not return one row for each point"
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                failure = f"the fast route met {type(error).__name__}: {error}"
        if rows is None:
            rows = self._averaged_rows(occasion, failure)
        rows.sample = self._sample
        if expected is not None:
            self._compare(rows, expected, occasion.deployment)
        route.turn += 1
        return rows

    def _averaged_rows(self, occasion: Occasion, failure: str) -> AveragedRows:
        """The general route. `failure` says why the fast one has just failed, if it has."""
        layout = self._layout
        self._own = None
        graph = self._graph(lambda: self.values(occasion.deployment), occasion)
        m = len(graph.values)
        reason = self.route.obstacle or failure or "it has no points"
        advice = f"Use fewer constraints or more ranks. It has no factors, because {reason}."
        require_memory("a constraint Jacobian", (m, layout.size), layout.empty(), advice)
        if m and not graph.uses(layout.numbers):
            words = self._why_constant(occasion.deployment)
            return AveragedRows(graph.values.detach(), words, lambda rows, out: None)

        def fill(rows: range, out: Tensor) -> None:
            try:
                reached = self.route.backward.fill(
                    graph.values, graph.nodes, layout.params, rows, out
                )
            except RuntimeError as error:
                if not graph.is_reused or is_out_of_memory(error):
                    raise
                raise ValueError(
                    "a constraint reuses an earlier forward pass, whose graph is gone. "
                    f"{CALL_ANEW}, or give the loss's backward pass retain_graph=True."
                ) from error
            if not reached:
                raise detached_error()

        if failure:  # a fault in the function itself is raised first, and so costs no speed
            fill(range(min(m, 1)), layout.zeros(min(m, 1), sum(layout.param_sizes)))
            self.route.give_up(failure)
        words = f"{EACH_ROW}, because {reason}"
        if graph.is_reused:
            words += "; it reuses a forward pass, in whatever mode and precision that had"
        return AveragedRows(graph.values.detach(), words, fill)

    def _why_constant(self, deployment: Deployment) -> str:
        """The words for values that have no gradient. It raises if that looks like a mistake.

        Frozen weights are none. Nor, in a term of a loss, are weights left to another optimizer.
        """
        with ParameterUses() as uses:
            self._evaluate(deployment, self._own)
        used = list(uses.found.values())
        if not used and isinstance(self.function, PointFunction):  # TorchScript hides them
            used = list(self.function.model.parameters())
        if used and not any(param.requires_grad for param in used):
            return _FROZEN
        is_ours = any(id(param) in self._layout.numbers for param in used)
        if used and not is_ours and isinstance(self.function, Residuals):
            return FOREIGN
        raise detached_error()

    def _divided_rows(self, sample: Sample, occasion: Occasion) -> DividedRows:
        """The fast routes, on this rank's share of the points."""
        layout = self._layout
        route = self.route
        self._own = None if is_local(self.function) else _own_points(sample, layout)
        tensors = sample.rows(self._own)

        values = None
        factors = Factors({}, list(range(len(layout.params))), [])
        words: list[str] = []
        if route.captures:
            values, found, remarks = self._captured(tensors, occasion)
            # Dense rows from a capture gain nothing if vmap must run for other weights anyway.
            if found.uncaptured and all(isinstance(b, Dense) for b in found.blocks.values()):
                route.captures = False
            else:
                factors = found
            words = ["layer factors", *remarks] if factors.blocks else remarks
        blocks = factors.blocks
        if factors.uncaptured:
            values, others, how = self._uncaptured(tensors, factors.uncaptured, occasion.deployment)
            whose = self._named(factors.uncaptured)
            words.insert(1 if blocks else 0, f"{how} for {whose}, whose operations have no factors")
            blocks = blocks | others
        if not blocks:
            words = [self._why_constant(occasion.deployment)]
        if self.draws.happened:
            occasion.deployment.caveats["the residual draws random numbers, so c is random"] = None

        assert values is not None
        blocks = {number: in_dtype(block, layout.dtype) for number, block in blocks.items()}
        rows = DividedRows(
            values.detach(), "; ".join(words), blocks, sample.count, doubts=factors.doubts
        )
        if route.turn % AUDIT_EVERY == 0 or sample.count not in route.audited:
            self._audit(rows, occasion)
            route.audited.add(sample.count)
        return rows

    def _captured(
        self, tensors: list[Tensor], occasion: Occasion
    ) -> tuple[Tensor, Factors, list[str]]:
        """The values, the factors, and remarks on what was slow."""
        route = self.route
        collector = Collector(self._layout.numbers, tensors, route.by_row, route.pauses)
        try:
            values, factors = self._collected(collector, tensors, occasion)
            if not (collector.has_paused and factors.uncaptured):
                return values, factors, list(collector.remarks)
        except Exception as error:  # a checkpoint may not meet the same operations again
            if is_out_of_memory(error) or not collector.has_paused:
                raise
        collector = Collector(self._layout.numbers, tensors, route.by_row, may_pause=False)
        values, factors = self._collected(collector, tensors, occasion)
        route.pauses = False
        return values, factors, list(collector.remarks)

    def _collected(
        self, collector: Collector, tensors: list[Tensor], occasion: Occasion
    ) -> tuple[Tensor, Factors]:
        layout = self._layout
        deployment = occasion.deployment
        capture = Capture(collector, layout.device)

        def evaluate() -> Tensor:
            with self.draws.repeated(deployment), deployment, capture.running():
                values = self._call(tensors)
            return _by_point(values, collector.points)

        with closing(collector):
            graph = self._graph(evaluate, occasion)
            factors = Factors({}, [], [])
            if graph.values.requires_grad:
                factors = read_factors(capture, graph, layout.params, self.route, deployment.eps)
        return graph.values.detach(), factors

    def _uncaptured(
        self, tensors: list[Tensor], numbers: list[int], deployment: Deployment
    ) -> tuple[Tensor, dict[int, Block], str]:
        """The values, dense rows for the parameters with those numbers, and how they were found."""
        layout = self._layout
        route = self.route
        assert isinstance(self.function, PointFunction)
        wanted = {number: layout.params[number] for number in numbers}
        widths = [layout.param_sizes[number] for number in numbers]

        def values_of(some: Sequence[Tensor]) -> Tensor:
            with deployment:
                values = self._call(some)
            return _by_point(values, len(some[0]))

        with Draws(consumes=False).repeated(deployment):
            height = len(tensors[0]) * values_of([tensor[:1] for tensor in tensors]).shape[1]
        advice = "These weights have no factors. Use fewer points or more ranks, or freeze them."
        copies = 2 if layout.ranks.size == 1 else 4
        require_memory(
            "a constraint Jacobian", (height, sum(widths)), layout.empty(), advice, copies
        )
        while route.vmap_modes:
            try:
                model = self.function.model
                return *per_point_rows(
                    model, values_of, tensors, wanted, route.vmap_modes[0]
                ), "vmap"
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                del route.vmap_modes[0]

        with self.draws.repeated(deployment):
            values = values_of(tensors)
        flat = values.reshape(-1)
        matrix = layout.zeros(height, sum(widths))
        if not route.backward.fill(
            flat, nodes_behind([flat]), [*wanted.values()], range(height), matrix
        ):
            raise detached_error()
        blocks = map(Dense, matrix.split_with_sizes(widths, 1))
        return values, dict(zip(numbers, blocks, strict=True)), f"{EACH_ROW}, as vmap fails,"

    def _named(self, numbers: list[int]) -> str:
        assert isinstance(self.function, PointFunction)
        names = {id(param): name for name, param in self.function.model.named_parameters()}
        params = [self._layout.params[number] for number in numbers[:_NAMED]]
        listed = ", ".join(
            names.get(id(param), "a parameter outside the model") for param in params
        )
        return listed if len(numbers) <= _NAMED else f"{listed} and {len(numbers) - _NAMED} more"

    def _audit(self, rows: DividedRows, occasion: Occasion) -> None:
        """Compare the rows with plain autograd on all the points at once."""
        deployment = occasion.deployment
        whole = self._graph(lambda: self._evaluate(deployment), occasion).values
        plain = _by_point(whole, rows.points)
        own = plain if self._own is None else plain[self._own]
        rows.doubts.append(
            pointwise.gradient_differs(
                own, rows.blocks, self._layout, self.route.turn, deployment.eps
            )
        )
        plain = plain.detach()
        del whole, own  # the graph
        self._compare(rows, plain, deployment)

    def _compare(self, rows: LocalRows, expected: Tensor, deployment: Deployment) -> None:
        """Add a doubt if the rows' values are not those of `expected`, which has all the points."""
        assert self._sample
        assert isinstance(self.function, PointFunction)
        own = self._own or slice(None)
        points = torch.arange(self._sample.count, device=expected.device)[own]
        subsets = pointwise.Subsets(self.function, self._sample, deployment)
        found = rows.values.reshape(len(points), -1)
        if pointwise.values_differ(found, expected[own], points, subsets):
            rows.doubts.append(found.new_ones((), dtype=torch.bool))


def _own_points(sample: Sample, layout: Layout) -> slice | None:
    """A rank with no points of its own takes the first, to learn the form, and sends none."""
    if layout.ranks.size == 1:
        return None
    own = layout.ranks.share(sample.count)
    return own if own.stop > own.start else slice(0, 1)


def _by_point(values: Tensor, count: int) -> Tensor:
    matrix = by_point(values, count)
    if matrix is None:
        raise _NoRowForEachPoint
    return matrix
