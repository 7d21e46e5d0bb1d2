"""Chooses how this rank computes one part's rows, and falls back when a fast route is not right."""

import logging
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

from torch import Tensor

from psqp_dist.constraints import audit
from psqp_dist.constraints.blocks import Block, Dense
from psqp_dist.constraints.factors import read_factors
from psqp_dist.constraints.graph import (
    Backward,
    as_values,
    detached_error,
    made_before,
    stranger_error,
    survey,
)
from psqp_dist.constraints.per_point import per_point_rows
from psqp_dist.constraints.points import Pointwise
from psqp_dist.constraints.rows import AveragedRows, DividedRows, Rows
from psqp_dist.constraints.samples import Sample
from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.jacobian.capture.handlers import Capture
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime import internals
from psqp_dist.runtime.deployment import Deployment, Randomness
from psqp_dist.runtime.memory import is_out_of_memory, require_memory

logger = logging.getLogger("psqp_dist")

DEPENDENT = (
    "its rows are not independent (as with a mean over the points), or do not line up with the "
    "rows that reach the model"
)
_AUDIT_EVERY = 100
_EACH_ROW = "a backward pass for each row"
_ANEW = "Call the model inside the constraint"


class Occasion(NamedTuple):
    """What all the parts of one evaluation share."""

    deployment: Deployment
    randomness: Randomness  # as it was when the part was first evaluated at these weights
    step: object  # the same until the weights move
    moves: bool  # the weights will move and c be evaluated again, so it cannot come from earlier


class ReusedGraph(ValueError):
    pass


class Route:
    """Any callable: every rank evaluates it, and differentiates each value."""

    def __init__(self, function: Callable[[], Tensor], layout: Layout) -> None:
        self.function, self._layout = function, layout
        self._numbers = {id(param): number for number, param in enumerate(layout.params)}
        self._backward = Backward()
        self._slow = "it is a plain callable; for rows that are points, PointConstraints is quicker"
        self._turn, self._cleared = 0, -_AUDIT_EVERY
        self._said: set[str] = set()

    def values(self, deployment: Deployment, divided: bool) -> Tensor:
        with deployment:
            return as_values(self.function()).reshape(-1)

    def rows(self, occasion: Occasion) -> Rows:
        layout, self._turn = self._layout, self._turn + 1
        values, nodes, reused = self._fresh(
            lambda: self.values(occasion.deployment, False), occasion
        )
        if len(values) and not values.requires_grad:
            raise detached_error()
        advice = f"Use fewer constraints or more ranks. It has no factors, because {self._slow}."
        require_memory("a constraint Jacobian", (len(values), layout.size), layout.empty(), advice)

        def fill(rows: range, out: Tensor) -> None:
            try:
                self._backward.rows(values, nodes, layout.params, rows, out)
            except RuntimeError as error:
                if not reused or is_out_of_memory(error):
                    raise
                raise ReusedGraph(
                    "a constraint reuses an earlier forward pass, whose graph is gone. "
                    f"{_ANEW}, or give the loss's backward pass retain_graph=True."
                ) from error

        remark = "; it reuses a forward pass, in whatever mode and precision that had" * reused
        return AveragedRows(values, f"{_EACH_ROW}, because {self._slow}{remark}", fill)

    def _fresh(
        self, evaluate: Callable[[], Tensor], occasion: Occasion
    ) -> tuple[Tensor, list[Any], bool]:
        """Values that follow the present weights, their graph, and whether it began earlier."""
        number = internals.next_node_number()
        nodes = survey(values := evaluate())
        strangers = self._layout.strangers()
        if strangers and any(id(getattr(node, "variable", None)) in strangers for node in nodes):
            raise stranger_error()
        old = made_before(number, nodes, self._numbers)
        if any(n.metadata.setdefault(id(self), occasion.step) is not occasion.step for n in old):
            raise ReusedGraph(
                f"a constraint uses the same tensor twice, though the weights have moved. {_ANEW}."
            )
        if old and occasion.moves and self._turn >= self._cleared + _AUDIT_EVERY:
            with occasion.randomness.replayed():
                if not set(old).isdisjoint(survey(evaluate())):
                    raise ReusedGraph(
                        "a constraint reuses an earlier forward pass, such as the loss's, but the "
                        "full normal step and restore() must evaluate it at other weights. "
                        f"{_ANEW}, or use normal_step='scaled' and retain_graph=True."
                    )
            self._cleared = self._turn
        return values, nodes, bool(old) and not occasion.moves

    def give_up_speed(self, reason: str) -> None:
        """Take the general route from now on, and say why, once."""
        if reason not in self._said and self._layout.ranks.rank == 0:
            logger.warning("%s takes %s: %s", self._kind(), _EACH_ROW, reason)
        self._said.add(reason)
        self._slow = reason

    def _kind(self) -> str:
        return "a bound on points"


class PointRoute(Route):
    """Points: factors for the operations that have them, vmap or backward passes for the rest."""

    function: Pointwise

    def __init__(self, function: Pointwise, layout: Layout) -> None:
        super().__init__(function, layout)
        self._residual: object = None
        self._audited: set[int] = set()  # numbers of points

    def _own(self, sample: Sample) -> slice:
        """A rank with no points of its own takes the first, to learn the shapes, and sends none."""
        own = self._layout.ranks.share(sample.count)
        return own if own.stop > own.start else slice(0, 1)

    def values(self, deployment: Deployment, divided: bool) -> Tensor:
        sample = self.function._sample()
        tensors = sample.rows(self._own(sample) if divided else None)
        with deployment:
            return self.function._values(sample, tensors).reshape(-1)

    def rows(self, occasion: Occasion) -> Rows:
        if self.function.residual != self._residual:
            self._residual, self._slow, self._turn = self.function.residual, "", 0
            self._audited.clear()
            self._taping, self._vmap_modes = True, [False, True]  # per_point_rows' by_points
        sample = self.function._sample()
        rows: Rows | None = None
        if not self._slow and sample.count:
            try:
                rows = self._divided_rows(sample, occasion)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                # A fault in the residual itself is raised here, and costs no speed.
                with occasion.randomness.replayed():
                    rows = super().rows(occasion)
                    assert isinstance(rows, AveragedRows)
                    rows.fill(range(1), self._layout.zeros(1, sum(self._layout.param_sizes)))
                self.give_up_speed(f"the fast route met {type(error).__name__}: {error}")
                rows.route = f"{_EACH_ROW}, because {self._slow}"
        rows = rows or super().rows(occasion)
        rows.sample = sample
        return rows

    def give_up_speed(self, reason: str) -> None:
        if not self._slow:
            super().give_up_speed(reason)

    def _kind(self) -> str:
        return type(self.function).__name__

    def _divided_rows(self, sample: Sample, occasion: Occasion) -> DividedRows:
        params, deployment = self._layout.params, occasion.deployment
        own = sample.rows(self._own(sample) if self._layout.ranks.size > 1 else None)
        values, doubt, words = None, None, []
        blocks: dict[int, Block] = {}
        rest = list(range(len(params)))
        if self._taping:
            capture = Capture(collector := Collector(self._numbers, own), self._layout.device)

            def captured() -> Tensor:
                with deployment, capture.running():
                    return self.function._values(sample, own)

            with closing(collector):
                values, _, _ = self._fresh(captured, occasion)
                blocks, rest, doubt = read_factors(
                    capture, values, params, self._turn, deployment.eps
                )
                values = values.detach()
            del capture
            if rest and all(isinstance(block, Dense) for block in blocks.values()):
                self._taping, blocks, rest, doubt = False, {}, list(range(len(params))), None
            words = ["layer factors"] * bool(blocks) + list(collector.remarks)
        if rest:
            values, others, how = self._other_rows(sample, own, rest, occasion)
            names = {id(param): name for name, param in self.function.model.named_parameters()}
            listed = [names.get(id(params[n]), "a parameter outside the model") for n in rest]
            whose = ", ".join(listed[:3]) + f" and {len(rest) - 3} more" * (len(rest) > 3)
            words.insert(bool(blocks), f"{how} for {whose}, whose operations have no factors")
            blocks |= others
        if values is None or not blocks:
            raise detached_error()
        if self._turn % _AUDIT_EVERY == 0 or sample.count not in self._audited:
            self._audited.add(sample.count)
            if occasion.randomness.has_moved():
                deployment.caveats["the residual draws random numbers, so c is random"] = None
            with occasion.randomness.replayed():
                whole, _, _ = self._fresh(lambda: self.values(deployment, False), occasion)
            plain = whole.view(sample.count, -1)[self._own(sample)]
            failed = audit.differs(
                plain, values.detach(), blocks, self._layout, self._turn, deployment.eps
            )
            doubt = failed if doubt is None else doubt | failed
        self._turn += 1
        return DividedRows(values.detach(), "; ".join(words), blocks, sample.count, doubt)

    def _other_rows(
        self, sample: Sample, own: list[Tensor], rest: list[int], occasion: Occasion
    ) -> tuple[Tensor, dict[int, Block], str]:
        """The values, dense rows for the parameters `rest`, and how they were found."""
        layout = self._layout
        wanted = {number: layout.params[number] for number in rest}
        sizes = [layout.param_sizes[number] for number in rest]

        def values_at(tensors: Any) -> Tensor:
            with occasion.deployment:
                return self.function._values(sample, tensors)

        with occasion.randomness.replayed():
            height = len(own[0]) * values_at([t[:1] for t in own]).shape[1]
        advice = "These weights have no factors. Use fewer points or more ranks, or freeze them."
        copies = 2 if layout.ranks.size == 1 else 4
        require_memory(
            "a constraint Jacobian", (height, sum(sizes)), layout.empty(), advice, copies
        )
        while self._vmap_modes:
            try:
                model, by_points = self.function.model, self._vmap_modes[0]
                return *per_point_rows(model, values_at, own, wanted, by_points), "vmap"
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                del self._vmap_modes[0]
        with occasion.randomness.replayed():
            values = values_at(own)
        matrix, flat = layout.zeros(height, sum(sizes)), values.reshape(-1)
        self._backward.rows(flat, survey(flat), list(wanted.values()), range(height), matrix)
        blocks = map(Dense, matrix.split_with_sizes(sizes, 1))
        return values, dict(zip(rest, blocks, strict=True)), f"{_EACH_ROW}, as vmap fails,"
