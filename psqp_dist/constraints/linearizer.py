"""Evaluates the parts of the constraints, and gives every rank its columns of J."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.blocks import Dense
from psqp_dist.constraints.conditions import Constraints, Part, RowNames, blaming, parts_of
from psqp_dist.constraints.jacobian import Jacobian, stacked
from psqp_dist.constraints.points import Pointwise
from psqp_dist.constraints.routes import DEPENDENT, Occasion, PointRoute, Route
from psqp_dist.constraints.rows import DividedRows, Rows
from psqp_dist.constraints.samples import fingerprint_slack, require_same_points
from psqp_dist.constraints.working import Limits, WorkingRows
from psqp_dist.parallel.layout import Layout, joined
from psqp_dist.runtime.deployment import Deployment, Randomness, deployed, modules_behind
from psqp_dist.runtime.memory import require_memory


class Linearization(NamedTuple):
    """One rank's share. The tensors are to be summed over the ranks."""

    jacobian: Jacobian
    c: Tensor
    doubts: Tensor  # for each part; after a sum above 0, `reject` it and linearize again
    names: RowNames
    route: str
    limits: Limits | None  # if any part has bounds
    eps: float  # of the half precision in which c is computed, or 0
    # This rank's term of these rows at the present weights, by the same routes and random draws.
    values: Callable[[], Tensor]


class _Evaluated(NamedTuple):
    part: Part  # its function gives the linearized rows
    route: Route
    randomness: Randomness
    rows: Rows
    working: WorkingRows | None


class Linearizer:
    """All ranks call it in step, inside `Ranks.together`."""

    def __init__(self, constraints: Constraints, layout: Layout) -> None:
        self._constraints, self._layout = constraints, layout
        self._routes: dict[str, tuple[object, Route]] = {}  # with what each was made for
        self._last: list[_Evaluated] = []
        self._models: list[nn.Module] = []
        self._said: set[str] = set()
        self._step, self._again = object(), False

    def linearize(self, moves: bool, active: Sequence[int] = ()) -> Linearization:
        """c and J at the present weights.

        Args:
            moves: Whether `values` will be called at other weights.
            active: Rows of bounds to take, where not all are.
        """
        if torch.is_inference_mode_enabled():
            raise RuntimeError("constraints need autograd: use no_grad, not inference_mode")
        layout, parts = self._layout, parts_of(self._constraints)
        again, self._again, self._active = self._again, False, active
        self._step = self._step if again else object()
        self._models = [module for part in parts for module in modules_behind(part.function)]
        self._share_statistics()
        with deployed(self._models, layout.device, layout.params) as deployment:
            self._last = self._evaluate(parts, deployment, moves, again)
            while not self._agreed():
                self._last = self._evaluate(parts, deployment, moves, True)
            every = [found.rows for found in self._last]
            m, advice = sum(rows.m for rows in every), "Use fewer constraints."
            require_memory("the Gram matrix", (m, m), layout.empty(torch.float64), advice, 6)
            jacobians = []
            for part, _, _, rows, _ in self._last:
                with blaming(part.name), torch.no_grad():
                    jacobians.append(rows.distribute(layout))
        for caveat in sorted(deployment.caveats.keys() - self._said):
            self._said.add(caveat)
            warnings.warn(f"the constraints cannot hold exactly: {caveat}", RuntimeWarning, 2)
        doubts = [rows.doubt if isinstance(rows, DividedRows) else None for rows in every]
        routes = [
            f"{part.name}: " * bool(part.name) + rows.route + (working.remark if working else "")
            for part, _, _, rows, working in self._last
        ]
        numbers = {f.part.name: f.working.rows for f in self._last if f.working}
        return Linearization(
            stacked(jacobians) if jacobians else Jacobian([Dense(layout.zeros(0, layout.size))], 0),
            self._terms(self._last, [rows.values for rows in every]),
            self._vector([layout.zeros(1) if doubt is None else doubt for doubt in doubts]),
            RowNames([part.name for part in parts], [rows.m for rows in every], numbers),
            "\n".join([*routes, *deployment.caveats]) or "there are no constraints",
            Limits.of([(f.rows.m, f.working) for f in self._last]) if numbers else None,
            deployment.eps,
            partial(self._values, self._last),
        )

    def reject(self, doubts: Sequence[float]) -> None:
        """Send the parts whose rows failed a test by the general route, with the same draws."""
        self._again = True
        for found, doubt in zip(self._last, doubts, strict=True):
            if doubt:
                found.route.give_up_speed(DEPENDENT)

    def _values(self, evaluated: Sequence[_Evaluated]) -> Tensor:
        layout, every = self._layout, []
        with deployed(self._models, layout.device) as deployment:
            for part, route, randomness, rows, _ in evaluated:
                route.function = part.function
                with blaming(part.name), randomness.replayed():
                    every.append(route.values(deployment, isinstance(rows, DividedRows)).detach())
                    if len(every[-1]) != (size := rows.values.numel()):
                        raise ValueError(
                            f"the constraints changed their length from {size} to "
                            f"{len(every[-1])} within one step"
                        )
        return self._terms(evaluated, every)

    def _terms(self, evaluated: Sequence[_Evaluated], every: Sequence[Tensor]) -> Tensor:
        layout = self._layout
        terms = [values.detach().to(layout.device, torch.float64).reshape(-1) for values in every]
        if layout.ranks.size > 1:
            terms = [f.rows.term(t, layout.ranks) for f, t in zip(evaluated, terms, strict=True)]
        return self._vector(terms)

    def _vector(self, tensors: Sequence[Tensor]) -> Tensor:
        return (
            tensors[0].view(-1)
            if len(tensors) == 1
            else joined([self._layout.empty(), *tensors], torch.float64)
        )

    def _evaluate(
        self, parts: Sequence[Part], deployment: Deployment, moves: bool, again: bool
    ) -> list[_Evaluated]:
        known, self._routes, found, top = self._routes, {}, [], 0
        for position, part in enumerate(parts):
            with blaming(part.name):
                working = self._last[position].working if again else self._working(part, top)
            function = working.function if working else part.function
            kind: Any = PointRoute if isinstance(function, Pointwise) else Route
            source, route = known.get(part.name, (None, None))
            if route is None or source != part.function or type(route) is not kind:
                route = kind(function, self._layout)
            self._routes[part.name], route.function = (part.function, route), function
            if working and working.obstacle:
                route.give_up_speed(working.obstacle)
            randomness = (
                self._last[position].randomness if again else Randomness(self._layout.device)
            )
            with blaming(part.name), randomness.replayed() if again else nullcontext():
                rows = route.rows(Occasion(deployment, randomness, self._step, moves))
            found.append(_Evaluated(Part(part.name, function), route, randomness, rows, working))
            top += working.count if working else rows.m
        return found

    def _working(self, part: Part, top: int) -> WorkingRows | None:
        """For a part with bounds, whose rows begin at `top`."""
        if part.bounded is None:
            return None
        return WorkingRows(part.bounded, np.array(self._active, np.int64) - top, self._layout)

    def _agreed(self) -> bool:
        """Whether the ranks can exchange their rows. It raises if no other route would help."""
        layout, ranks = self._layout, self._layout.ranks
        if ranks.size == 1:
            return True
        every = [found.rows for found in self._last]
        plans = [
            (rows.sample and rows.sample.count, rows.m, rows.form(), working and working.checksum)
            for _, _, _, rows, working in self._last
        ]
        prints = self._vector(
            [r.sample.fingerprint() if r.sample else layout.zeros(1) for r in every]
        ).double()
        checksum = prints.new_full((), zlib.crc32(repr(plans).encode()))
        table = ranks.compare(torch.stack([checksum, prints.sum()]))
        if not (table - table[0]).abs().max() > fingerprint_slack(layout.eps):
            return True
        reports = ranks.gather_objects(list(zip(plans, prints.tolist(), strict=True)))
        if len(counts := {len(report) for report in reports}) > 1:
            raise ValueError(f"the ranks have different numbers of constraints: {sorted(counts)}")
        agreed = True
        for found, *report in zip(self._last, *reports, strict=True):
            points, lengths, forms, bounds = zip(*(plan for plan, _ in report), strict=True)
            marks = [mark for _, mark in report]
            with blaming(found.part.name):
                require_same_points(points, marks, layout.eps)
                if len(set(lengths)) > 1:
                    raise ValueError(
                        f"the constraints differ in length between the ranks: {list(lengths)}"
                    )
                if len(set(bounds)) > 1:
                    raise ValueError("the bounds differ between the ranks")
            if any(form != forms[0] for form in forms):
                found.route.give_up_speed("it uses the model differently on different ranks")
                agreed = False
        return agreed

    def _share_statistics(self) -> None:
        """Give all ranks the running statistics of rank 0, as DDP does, to deploy one model."""
        layout = self._layout
        if layout.ranks.size == 1:
            return
        trained = {id(param) for param in layout.params}
        roots = [m for m in self._models if any(id(p) in trained for p in m.parameters())]
        buffers = {b: None for m in roots for name, b in m.named_buffers() if "running_" in name}
        if buffers:
            flat = joined(list(buffers), torch.float64)
            layout.ranks.copy_from_first([flat])
            for buffer, values in zip(
                buffers, flat.split([b.numel() for b in buffers]), strict=True
            ):
                buffer.copy_(values.view_as(buffer))
