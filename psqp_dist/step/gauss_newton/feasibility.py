"""Feasibility restoration within a step: rounding error at once, or not at all."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.svd import SVDProjector
from psqp_dist.step.linearization import Linearization
from psqp_dist.step.linearizer import Linearizer

# Toward rounding error: the most steps, and the roundings of c at which they stop.
_QUICK_STEPS = 8
_QUICK_STEPS_WITH_WORKING_SETS = 24  # each may meet new rows
_TIGHT = 2.0
_CHORD = 1e-3  # a step that leaves less than this share of the violation shows J to be fresh
_LARGEST_GROWTH = 10  # of the weights, whose rounding would otherwise hide any violation


class Step(NamedTuple):
    """A Newton step, by the linearization `model`, from where the values were c."""

    model: Linearization
    c: Tensor
    vector: Tensor


class Iterate(NamedTuple):
    """The values c at the present weights, and the latest linearization."""

    model: Linearization
    c: Tensor
    step: Step | None  # that led here


def _newton_iterates(linearizer: Linearizer, start: Linearization) -> Iterator[Iterate]:
    """The present weights, and then those after each step, which is taken when it is asked for.

    A step keeps the last J if that served well.
    """
    layout = linearizer.layout
    # Rows outside a working set may be crossed by any step, so all must be looked at anew.
    keeps_j = not start.names.are_partial
    model = start if keeps_j else linearizer.linearize(start)
    c = model.rows.values() if keeps_j else model.c
    yield Iterate(model, c, None)

    is_stale = keeps_j
    while True:
        if is_stale:
            model = linearizer.linearize(start)
        step = Step(model, c, _whole_step(model, c))
        layout.move(step.vector)
        if keeps_j:
            c = model.rows.values()
            is_stale = not model.distance(c) < _CHORD * model.distance(step.c)
        else:
            model = linearizer.linearize(start)
            c = model.c
        yield Iterate(model, c, step)


def _whole_step(model: Linearization, c: Tensor) -> Tensor:
    svd = model.projector.unbounded
    assert isinstance(svd, SVDProjector)
    change = model.projector.newton_change(model.room_from(c))
    noise = svd.noise(model.rounding)
    return model.in_weights(svd.basis @ svd.significant_coordinates(change, noise))


def loose_roundings(eps: float) -> float:
    """The roundings of c that count as 0 once Newton steps gain no more."""
    return float(eps**-0.2)


def restore_to_rounding(linearizer: Linearizer, start: Linearization, origin: Tensor) -> bool:
    """Take whole Newton steps for as long as they converge quickly. True if c then holds.

    Args:
        origin: The weights at which `start` was made.
    """
    layout = linearizer.layout
    try:
        model, c = _converged(linearizer, start)
    except FloatingPointError:
        return False
    has_blown_up = len(c) and not layout.read().norm() <= _LARGEST_GROWTH * (1 + origin.norm())
    return not has_blown_up and model.holds(c, loose_roundings(layout.eps))


def _converged(linearizer: Linearizer, start: Linearization) -> tuple[Linearization, Tensor]:
    layout = linearizer.layout
    are_partial = start.names.are_partial
    # A step must halve the violation, or be half as long as the last. With working sets, that is
    # the last but one, since new rows may lengthen a step.
    lengths = [math.inf, math.inf] if are_partial else [math.inf]
    iterates = _newton_iterates(linearizer, start)
    model, c, _ = next(iterates)
    for _ in range(_QUICK_STEPS_WITH_WORKING_SETS if are_partial else _QUICK_STEPS):
        if model.holds(c, _TIGHT) or not c.isfinite().all():
            break
        before = layout.snapshot()
        model, c, step = next(iterates)
        assert step
        lengths.append(float(torch.linalg.vector_norm(step.vector)))
        has_halved = model.distance(c) < step.model.distance(step.c) / 2
        if not has_halved and step.model.holds(step.c, loose_roundings(layout.eps)):
            layout.recall(before)
            return step.model, step.c
        is_shorter = lengths[-1] < lengths.pop(0) / 2
        if not (has_halved or is_shorter):
            break
    return model, c
