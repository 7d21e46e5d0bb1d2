"""A recorded model's outputs and their derivatives, as one autograd function."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.calculus import compiled, eager
from psqp_dist.calculus.calls import Call, TensorFacts
from psqp_dist.calculus.formulas import Matrix, Seed
from psqp_dist.calculus.passes import Order, PassPlan
from psqp_dist.calculus.ranges import RangeCheck
from psqp_dist.calculus.recording import Recording
from psqp_dist.calculus.symbols import NoRule
from psqp_dist.calculus.translation import Translation, translate
from psqp_dist.jacobian.capture.collector import Collector, active_collector
from psqp_dist.native.access import Unfit
from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.settings import expects_backward, without_autocast

# The fewest points in a chunk, however wide the model. Below it a pass is mostly overhead.
_LEAST_ROWS = 256


class _Prepared(NamedTuple):
    """All that is cached for one model and one set of orders."""

    plan: PassPlan
    check: RangeCheck
    constants: tuple[int, ...]  # as in `Translation`


class _Request(NamedTuple):
    """What one application of `_Jet` is to do."""

    plan: PassPlan
    keeps: bool  # whether the forward pass leaves values for the backward one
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
    prepared = _prepare(tuple(recording.calls), tuple(recording.facts), slots, orders)
    if isinstance(prepared, str):
        raise NoRule(prepared)
    plan = prepared.plan
    if not plan.fed:
        raise NoRule("a constant")

    weights = [recording.value(slot) for slot in plan.weights]
    fed = _fed_values(plan, recording, weights, points)
    inputs = [
        _by_point(recording.value(given.slot), given.axis, points) if given.slot else points
        for given in plan.inputs.values()
    ]
    with nullcontext() if differentiable else torch.no_grad():
        found = _in_chunks(plan, [fed[number] for number in plan.fed], weights, inputs)
    constants = [recording.value(slot) for slot in prepared.constants]
    prepared.check.verify(fed, found[len(outputs) :], constants)
    shapes = [output.shape for output in outputs] * (1 + len(orders))
    return [t if t.shape == s else t.view(s) for t, s in zip(found, shapes, strict=True)]


@lru_cache(maxsize=64)
def _prepare(
    calls: tuple[Call, ...],
    facts: tuple[TensorFacts, ...],
    slots: tuple[int, ...],
    orders: tuple[Order, ...],
) -> _Prepared | str:
    """The plan, or what has no rule. Another number of points only needs a new translation."""
    try:
        translation = translate(calls, facts, slots)
    except NoRule as error:
        return str(error)
    return _prepare_translated(translation, orders, facts[0].dtype)


@lru_cache(maxsize=64)
def _prepare_translated(
    translation: Translation, orders: tuple[Order, ...], dtype: torch.dtype
) -> _Prepared:
    plan = PassPlan(translation, orders)
    return _Prepared(plan, RangeCheck(plan, max(map(len, orders)), dtype), translation.constants)


def _fed_values(
    plan: PassPlan, recording: Recording, weights: list[Tensor], points: Tensor
) -> dict[int, Tensor]:
    """The model's values that the passes read, and the curves that it did not compute."""
    fed = {
        number: _by_point(recording.value(origin.source), origin.axis, points)
        for number, origin in plan.origins.items()
    }
    if plan.tables.results:
        by_slot = dict(zip(plan.weights, weights, strict=True))
        tables, _ = eager.run(plan.tables, fed, by_slot, points)
        for (number,), table in zip(plan.tables.results, tables, strict=True):
            fed[number] = table
    return fed


def _by_point(tensor: Tensor, axis: int, like: Tensor) -> Tensor:
    """`tensor` with a row for each point."""
    if axis != 0 or tensor.ndim != 2:
        tensor = tensor.movedim(axis, 0).reshape(like.shape[0], -1)
    return tensor if tensor.dtype is like.dtype else tensor.to(like.dtype)


def _in_chunks(
    plan: PassPlan, values: list[Tensor], weights: list[Tensor], inputs: list[Tensor]
) -> Sequence[Tensor]:
    """The results of `_Jet`, applied to as many points at a time as stay in cache."""
    like = values[0]
    count = like.shape[0]
    keeps = expects_backward()
    collector = active_collector.get()
    if collector and not collector.divides(count):
        collector = None
    rows = max(sizes.PASS_BYTES.on(like.device) // (plan.widest * like.itemsize), _LEAST_ROWS)
    if collector or count <= rows:
        return _Jet.apply(_Request(plan, keeps, collector), values, *weights, *inputs)

    kept_width = sum(map(plan.graph.width, plan.keeping(by_kernel=like.is_cpu).kept))
    room = sizes.PASS_KEPT_BYTES.on(like.device)
    chunks = []
    for chunk in zip(*(tensor.split(rows) for tensor in values + inputs), strict=True):
        room -= rows * kept_width * like.itemsize
        request = _Request(plan, keeps and room >= 0, None)
        chunks.append(_Jet.apply(request, chunk[: len(values)], *weights, *chunk[len(values) :]))
    return [torch.cat(result) for result in zip(*chunks, strict=True)]


class _Jet(torch.autograd.Function):
    """The model's own `values` are no inputs: the backward pass reaches past them to the weights.

    They keep their graph, through which that pass can itself be differentiated.
    """

    @staticmethod
    def forward(
        ctx: Any, request: _Request, values: Sequence[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        """The plan's outputs. `inputs` are its weights, and then its other inputs."""
        plan = request.plan
        fed = dict(zip(plan.fed, values, strict=True))
        weights = dict(zip(plan.weights, inputs, strict=False))
        try:
            ctx.by_kernel = True
            forward = plan.keeping(by_kernel=True) if request.keeps else plan.forward
            results, kept = compiled.run(forward, fed, weights, values[0])
        except Unfit:
            ctx.by_kernel = False
            forward = plan.keeping(by_kernel=False) if request.keeps else plan.forward
            results, kept = eager.run(forward, fed, weights, values[0])
            # The caller may write to them, so they share no memory with what is saved.
            results = [result.clone(memory_format=torch.contiguous_format) for result in results]
        ctx.request = request
        ctx.device = values[0].device
        if request.collector:
            ctx.inputs = inputs
            request.collector.note(ctx, weights.values())
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *values, *kept)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        """The gradients of the inputs, but for those that a collector takes as factors."""
        with internals.unwatched(), without_autocast(ctx.device):
            return None, None, *_backward(ctx, seeds)


class _Saved(NamedTuple):
    """What the forward pass of a `_Jet` has left."""

    request: _Request
    by_kernel: bool
    inputs: Sequence[Tensor]
    values: Sequence[Tensor]
    kept: Sequence[Tensor]


def _backward(ctx: Any, seeds: Sequence[Tensor | None]) -> list[Tensor | None]:
    request: _Request = ctx.request
    plan = request.plan
    collector = request.collector if request.collector and request.collector.mode else None
    input_slots = [*plan.weights, *(given.slot for given in plan.inputs.values())]
    tensors = ctx.saved_tensors
    first_value = len(input_slots)
    first_kept = first_value + len(plan.fed)
    inputs = tensors[:first_value]
    saved = _Saved(
        request, ctx.by_kernel, inputs, tensors[first_value:first_kept], tensors[first_kept:]
    )

    needs = list(ctx.needs_input_grad[2:])
    captured: dict[int, Tensor] = {}
    if collector:
        arrived = [seed for seed in seeds if seed is not None] if collector.keeps_signals else []
        collector.signal(*map(collector.by_point, arrived))
        for position, tensor in enumerate(ctx.inputs):
            if position < len(plan.weights) and collector.takes(tensor):
                captured[plan.weights[position]] = tensor
                needs[position] = collector.mode == "record"
            else:
                needs[position] = collector.needs(tensor)
    grads: list[Tensor | None] = [None] * len(needs)
    if not any(needs):
        return grads

    slots = tuple(slot for slot, need in zip(input_slots, needs, strict=True) if need)
    results, targets = _run_backward(saved, seeds, slots, tuple(captured))
    found = iter(results)
    for target in targets:
        if not isinstance(target, Matrix):
            grads[len(plan.weights) + list(plan.inputs).index(target)] = next(found)
        elif collector and target.slot in captured:
            _report(collector, captured[target.slot], target, found, len(saved.values[0]))
        else:
            position = plan.weights.index(target.slot)
            earlier = grads[position]
            grads[position] = next(found) if earlier is None else earlier + next(found)
    if not collector:
        for position, need in enumerate(needs):
            if need and grads[position] is None:
                grads[position] = torch.zeros_like(inputs[position])
    return grads


def _run_backward(
    saved: _Saved, seeds: Sequence[Tensor | None], slots: tuple[int, ...], captured: tuple[int, ...]
) -> tuple[list[Tensor], list[int | Matrix]]:
    """The results of the backward pass that `PassPlan.backward` gives, and their targets."""
    plan = saved.request.plan
    seeded = tuple(seed is not None for seed in seeds)
    weights = dict(zip(plan.weights, saved.inputs, strict=False))
    fed = dict(zip(plan.fed, saved.values, strict=True))
    makes_graph = torch.is_grad_enabled()

    def run(by_kernel: bool) -> tuple[list[Tensor], list[int | Matrix]]:
        # What was kept has no graph, and lies as the runner that made it wants it.
        restores = saved.request.keeps and by_kernel == saved.by_kernel and not makes_graph
        after = plan.keeping(by_kernel) if restores else None
        backward, targets = plan.backward(seeded, slots, captured, after)
        for number in backward.fed:
            formula = backward.formulas[number]
            if isinstance(formula, Seed):
                seed = seeds[formula.position]
                assert seed is not None
                fed[number] = seed
        runner = compiled.run if by_kernel else eager.run
        results, _ = runner(backward, fed, weights, saved.values[0], saved.kept if restores else ())
        return results, targets

    try:
        return run(by_kernel=saved.by_kernel and not makes_graph)
    except Unfit:  # as under vmap
        return run(by_kernel=False)


def _report(
    collector: Collector, weight: Tensor, matrix: Matrix, results: Iterator[Tensor], count: int
) -> None:
    """Hand the next of `results` to the collector, as the factors of each point's gradient."""
    groups = collector.groups(count)
    if matrix.is_row:
        rows = next(results).reshape(groups, -1, matrix.columns)
        collector.add(weight, rows[:, 0] if rows.shape[1] == 1 else rows.sum(1))
        return
    left = next(results).reshape(groups, -1, matrix.rows)
    right = next(results).reshape(groups, -1, matrix.columns)
    if weight.shape == (matrix.rows, matrix.columns) and not matrix.order:
        collector.add(weight, left, right)
    elif weight.shape == (matrix.columns, matrix.rows) and matrix.order:
        collector.add(weight, right, left)
    else:
        rows = eager.as_weight(left.mT @ right, matrix, weight.shape)
        collector.add(weight, rows.reshape(groups, -1))
