"""A recorded model's outputs and their derivatives, as one autograd function."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus import compiled, eager
from psqp_dist.calculus.algebra import Matrix
from psqp_dist.calculus.passes import Order, Plan, plan_for
from psqp_dist.calculus.recording import About, Call, Recording
from psqp_dist.calculus.symbols import NoRule
from psqp_dist.calculus.translation import translate
from psqp_dist.jacobian.capture.collector import Collector, active_collector
from psqp_dist.native.access import Unfit
from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.settings import without_autocast

_LEAST_ROWS = 256


class _Pass(NamedTuple):
    plan: Plan
    keep: bool
    collector: Collector | None


def by_rules(
    recording: Recording,
    points: Tensor,
    outputs: Sequence[Tensor],
    orders: tuple[Order, ...],
    differentiable: bool,
) -> list[Tensor]:
    """The outputs, and then their derivatives order by order. It may raise `NoRule`."""
    slots = tuple(map(recording.slot, outputs))
    plan, count = _plan(tuple(recording.calls), tuple(recording.about), slots, orders), len(points)
    if isinstance(plan, str):
        raise NoRule(plan)
    weights = [recording.value(slot) for slot in plan.weights]
    fed = {
        n: _rows(recording.value(slot), axis, points) for n, (slot, axis) in plan.sources.items()
    }
    if plan.tables.results:
        by_slot = dict(zip(plan.weights, weights, strict=True))
        tables, _ = eager.run(plan.tables, fed, by_slot, points)
        fed |= {number: table for (number,), table in zip(plan.tables.results, tables, strict=True)}
    # Autograd goes backward, so for it an infinite slope need not spoil the other columns.
    if plan.risky and not torch.stack([fed[n].detach().sum() for n in plan.risky]).sum().isfinite():
        raise NoRule("a slope that is not finite")
    inputs = [
        _rows(recording.value(slot), axis, points) if slot else points
        for slot, axis in plan.inputs.values()
    ]
    values = [fed[number] for number in plan.fed]
    collector = active_collector.get()
    collector = collector if collector and collector.divides(count) else None
    if not values:
        raise NoRule("a constant")
    rows = max(sizes.PASS_BYTES.on(points.device) // (plan.widest * points.itemsize), _LEAST_ROWS)
    with torch.set_grad_enabled(differentiable):
        if collector or count <= rows:
            found = _Jet.apply(_Pass(plan, differentiable, collector), values, *weights, *inputs)
        else:
            kept = plan.keeping[points.is_cpu]
            size = rows * points.itemsize * sum(kept.nodes[number].width for number in kept.kept)
            chunks = []
            for i, parts in enumerate(zip(*(t.split(rows) for t in values + inputs), strict=True)):
                own = parts[: len(values)], *weights, *parts[len(values) :]
                keep = differentiable and (i + 1) * size <= sizes.PASS_KEPT_BYTES.on(points.device)
                chunks.append(_Jet.apply(_Pass(plan, keep, None), *own))
            found = map(torch.cat, zip(*chunks, strict=True))
    shapes = [output.shape for output in outputs] * (1 + len(orders))
    return [t if t.shape == s else t.view(s) for t, s in zip(found, shapes, strict=True)]


@lru_cache(maxsize=64)
def _plan(
    calls: tuple[Call, ...],
    about: tuple[About, ...],
    slots: tuple[int, ...],
    orders: tuple[Order, ...],
) -> Plan | str:
    """The plan, or what has no rule. Another number of points only needs a new translation."""
    try:
        return plan_for(translate(calls, about, slots), orders)
    except NoRule as error:
        return str(error)


def _rows(tensor: Tensor, axis: int, like: Tensor) -> Tensor:
    """`tensor` with a row for each point."""
    if axis or tensor.ndim != 2:
        tensor = tensor.movedim(axis, 0).reshape(like.shape[0], -1)
    return tensor if tensor.dtype is like.dtype else tensor.to(like.dtype)


class _Jet(torch.autograd.Function):
    """The model's own `values` are no inputs: the backward pass reaches past them to the weights.

    They keep their graph, through which that pass can itself be differentiated.
    """

    @staticmethod
    def forward(ctx: Any, call: _Pass, values: Sequence[Tensor], *inputs: Tensor) -> Any:
        plan = call.plan
        fed = dict(zip(plan.fed, values, strict=True))
        weights = dict(zip(plan.weights, inputs, strict=False))

        def run(runner: Any) -> tuple[list[Tensor], list[Tensor]]:
            ctx.runner = runner
            program = plan.keeping[runner is compiled] if call.keep else plan.forward
            return runner.run(program, fed, weights, values[0])

        try:
            results, kept = run(compiled)
        except Unfit:
            results, kept = run(eager)
            # The caller may write to them, so they share no memory with what is saved.
            results = [result.clone(memory_format=torch.contiguous_format) for result in results]
        ctx.call, ctx.device = call, values[0].device
        if call.collector:
            ctx.inputs = inputs
            call.collector.nodes.add(ctx)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *values, *kept)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        with internals.unwatched(), without_autocast(ctx.device):
            return None, None, *_backward(ctx, seeds)


def _backward(ctx: Any, seeds: Sequence[Tensor | None]) -> list[Tensor | None]:
    plan, keep, collector = ctx.call
    saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[2:])
    inputs, kept = saved[: len(needs)], saved[len(needs) + len(plan.fed) :]
    fed = dict(zip(plan.fed, saved[len(needs) :], strict=False))
    like, keys = saved[len(needs)], [*plan.weights, *(slot for slot, _ in plan.inputs.values())]
    captured: dict[int, Tensor] = {}
    if collector and collector.mode:
        collector.signal(*(collector.by_point(seed) for seed in seeds if seed is not None))
        weights = zip(plan.weights, ctx.inputs, strict=False)
        captured = {slot: weight for slot, weight in weights if collector.takes(weight)}
        needs = [
            collector.mode == "record"
            if i < len(plan.weights) and keys[i] in captured
            else collector.needs(t)
            for i, t in enumerate(ctx.inputs)
        ]
    grads: list[Tensor | None] = [None] * len(needs)
    if not any(needs):
        return grads
    slots = tuple(slot for slot, need in zip(keys, needs, strict=True) if need)
    wanted = tuple(seed is not None for seed in seeds), slots, tuple(captured)
    by_slot = dict(zip(plan.weights, inputs, strict=False))

    def run(runner: Any) -> tuple[list[Tensor], list[int | Matrix]]:
        restores = keep and runner is ctx.runner and not torch.is_grad_enabled()
        program, targets = plan.backward(*wanted, runner is compiled if restores else None)
        for number in program.fed:
            if number not in fed:
                fed[number] = seeds[~program.nodes[number].detail]
        return runner.run(program, fed, by_slot, like, kept if restores else ())[0], targets

    try:
        results, targets = run(eager if torch.is_grad_enabled() else ctx.runner)
    except Unfit:  # as under vmap
        results, targets = run(eager)
    found = iter(results)
    for target in targets:
        if not isinstance(target, Matrix):
            grads[len(plan.weights) + list(plan.inputs).index(target)] = next(found)
        elif target.slot in captured:
            _report(collector, captured[target.slot], target, found, len(like))
        else:
            position = plan.weights.index(target.slot)
            grad = next(found)
            grads[position] = grad if (other := grads[position]) is None else other + grad
    for i, need in enumerate(needs):
        if need and grads[i] is None and not (collector and collector.mode):
            grads[i] = torch.zeros_like(inputs[i])
    return grads


def _report(
    collector: Collector, weight: Tensor, matrix: Matrix, results: Iterator[Tensor], count: int
) -> None:
    groups = collector.groups(count)
    if matrix.is_row:
        rows = next(results).reshape(groups, -1, matrix.columns)
        return collector.add(weight, rows[:, 0] if rows.shape[1] == 1 else rows.sum(1))
    left, right = next(results), next(results)
    left = left.reshape(groups, -1, matrix.rows)
    right = right.reshape(groups, -1, matrix.columns)
    if weight.shape == (matrix.rows, matrix.columns) and not matrix.order:
        collector.add(weight, left, right)
    elif weight.shape == (matrix.columns, matrix.rows) and matrix.order:
        collector.add(weight, right, left)
    else:
        rows = eager.as_weight(left.mT @ right, matrix, weight.shape)
        collector.add(weight, rows.reshape(groups, -1))
