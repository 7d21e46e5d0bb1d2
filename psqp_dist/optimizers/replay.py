"""The step of `capturable=True`: recorded once, and then replayed with no wait for the device."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.operator import Metric
from psqp_dist.optimizers.device_settings import DeviceSettings
from psqp_dist.optimizers.rules.elementwise import ElementwiseRule
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime import internals
from psqp_dist.runtime.randomness import Randomness, scrambled
from psqp_dist.runtime.tracing import Graph, Untraceable, as_if_traced
from psqp_dist.step.branchless import Region, branchless_step, faults_of
from psqp_dist.step.info import Seen, StepInfo, report_seen
from psqp_dist.step.projected import Group, StepSettings
from psqp_dist.step.recorded_rows import RecordedRows
from psqp_dist.step.state import ProjectedState

_NUDGE = 1e-2  # of each weight, relatively, for the test of a new graph


class Ledger(NamedTuple):
    """All that a replay writes beside the weights and the moments. It lies in one vector.

    Attributes:
        steps: Of each segment of the rule.
        faults: The steps that were skipped: for their gradient, and for their constraints.
        weight: That of c in the multipliers. It is 0 until a step has been taken.
    """

    steps: Tensor
    faults: Tensor
    weight: Tensor
    region: Region
    seen: Seen


class Replay:
    """A graph of the whole step, and the tensors on the device that it reads and writes."""

    def __init__(
        self,
        rows: RecordedRows,
        rule: ElementwiseRule,
        settings: DeviceSettings,
        state: ProjectedState,
        full: bool,
    ) -> None:
        layout = rule.layout
        self.rows = rows
        self._rule = rule
        self._layout = layout
        self.settings = settings
        self._full = full

        m = sum(rows.names.heights)
        region = Region(*(getattr(state, name) for name in Region._fields))
        seen = Seen._make(map(torch.zeros, [(m,), (m,), (m,), (m,), (2,), (m, m)]))
        ledger = Ledger(torch.tensor(rule.steps()), torch.zeros(2), torch.zeros(()), region, seen)
        leaves, self._tree = internals.flatten(ledger)
        parts = [torch.as_tensor(leaf, dtype=torch.float64).cpu() for leaf in leaves]
        self._shapes = [part.shape for part in parts]
        self._ledger = internals.joined(parts).to(layout.device)

        self._zeros = [torch.zeros_like(param) for param in layout.params]
        with Randomness(layout.device).replayed():
            self._graph = Graph(self._step, self._trial_inputs())
        if not self.is_faithful():
            raise Untraceable(
                "a recording of the constraints gives other values than they do. They may branch "
                "on values, draw from a generator, or use a kernel that is not one of torch's "
                "operations"
            )

    def _unpacked(self, ledger: Tensor) -> Ledger:
        parts = ledger.split_with_sizes([shape.numel() for shape in self._shapes])
        leaves = [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return internals.unflatten(leaves, self._tree)

    # Recording.

    def _trial_inputs(self) -> list[Tensor]:
        layout = self._layout
        return self._inputs(
            scrambled(layout.size, layout.device).to(layout.dtype), self.rows.points
        )

    def is_faithful(self) -> bool:
        """Whether the graph gives the constraints' own c and J·g, at somewhat other weights.

        Whatever the tracer has not seen is a constant of the graph, and shows there.
        """
        layout = self._layout
        inputs = self._trial_inputs()
        g = inputs[0]
        randomness = Randomness(layout.device)
        before = layout.snapshot()
        try:
            layout.write(layout.read() * (1 + _NUDGE * g) + _NUDGE**2 * g)
            with randomness.replayed():
                found = self._unpacked(self._graph(*inputs)[0]).seen
            with randomness.replayed(), as_if_traced():
                expected = self._unpacked(self._step(*inputs)[0]).seen
        finally:
            layout.recall(before)
        eps = max(layout.eps, self.rows.eps)
        units = expected.gram.diagonal().sqrt() + expected.c.abs()
        values_differ = (found.c - expected.c).abs() > eps**0.75 * units
        slopes_differ = (found.slopes - expected.slopes).abs() > eps**0.5 * units * g.norm()
        return not (values_differ | slopes_differ).any()

    def _inputs(self, g: Tensor, points: Sequence[Tensor]) -> list[Tensor]:
        return [
            g,
            self.settings.vector,
            self._ledger,
            *self._rule.vectors,
            *self._layout.params,
            *points,
        ]

    def _step(self, g: Tensor, numbers: Tensor, stored: Tensor, *others: Tensor) -> list[Tensor]:
        """The next ledger, moments and weights. It reaches the `others` by their own names."""
        layout = self._layout
        ledger = self._unpacked(stored)
        rule = self._rule.on_copies(ledger.steps)
        groups = self.settings.groups_from(numbers)
        settings = self._step_settings(groups)

        move, region, seen = branchless_step(
            self.rows.linearize(), g, rule, settings, ledger.region
        )
        faults = faults_of(move, seen)
        weight = stored.new_full((), 1.0) * groups[0]["h"] * settings.rho
        taken = Ledger(ledger.steps + 1, ledger.faults, weight, region, seen)
        skipped = ledger._replace(faults=ledger.faults + faults)

        x = layout.read()
        new = [self._packed(taken), *rule.vectors, x + move]
        old = [self._packed(skipped), *self._rule.vectors, x]
        is_skipped = faults.any()
        return [torch.where(is_skipped, a, b) for a, b in zip(old, new, strict=True)]

    def _packed(self, ledger: Ledger) -> Tensor:
        return torch.cat([leaf.reshape(-1) for leaf in internals.flatten(ledger)[0]])

    def _step_settings(self, groups: Sequence[Group]) -> StepSettings:
        layout = self._layout
        numbers = self._rule.group_numbers
        used = {number: groups[number] for number in numbers}
        alpha = groups[numbers[0]]["lr"]
        metric = None
        if len(used) > 1:
            alpha = torch.stack([group["lr"] for group in used.values()]).amax()
            rates = {number: group["lr"] / group["h"] for number, group in used.items()}
            fastest = torch.stack(list(rates.values())).amax()
            shares = {n: (rate / fastest).nan_to_num(1.0) for n, rate in rates.items()}
            pieces = [shares[numbers[p.param]].expand(p.size) for p in layout.pieces]
            metric = Metric(torch.cat(pieces).to(layout.dtype), separable=True)
        return StepSettings(alpha, groups[numbers[0]]["rho"], self._full, metric, groups, None)

    # Replaying.

    def run(self, points: Sequence[Tensor]) -> None:
        """Take a step at these points."""
        layout = self._layout
        pairs = zip(layout.params, self._zeros, strict=True)
        grads = [as_real(zeros if param.grad is None else param.grad) for param, zeros in pairs]
        g = internals.joined(grads).to(layout.dtype)
        *state, x = self._graph(*self._inputs(g, points))
        weights = [as_real(param) for param in layout.params]
        targets = [self._ledger, *self._rule.vectors, *weights]
        internals.copy_each(targets, [*state, *internals.parted(x, weights)])

    def read(self, state: ProjectedState) -> tuple[ProjectedState, StepInfo | None, list[int]]:
        """Wait for the device, and bring the rule's counts up to date.

        Returns:
            The step's state, what the last step saw, and the `faults` since the last call.
        """
        ledger = self._unpacked(self._ledger.to("cpu", copy=True))
        self._unpacked(self._ledger).faults.zero_()
        self._rule.set_steps(ledger.steps.long().tolist())
        region: dict[str, Any] = {name: float(v) for name, v in ledger.region._asdict().items()}
        state = replace(state, **region)
        info = None
        if ledger.weight:
            rows = self.rows
            info = report_seen(
                ledger.seen, float(ledger.weight), rows.names, rows.route, self._layout
            )
        return state, info, ledger.faults.long().tolist()
