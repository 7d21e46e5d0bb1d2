"""The public helper for derivatives by the inputs."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from psqp_dist.calculus.jets import by_rules
from psqp_dist.calculus.nested import by_autograd, by_transforms
from psqp_dist.calculus.passes import Order
from psqp_dist.calculus.recording import Recording
from psqp_dist.calculus.symbols import NoRule
from psqp_dist.jacobian.capture.collector import active_collector
from psqp_dist.parallel.fsdp import with_weights
from psqp_dist.runtime import internals
from psqp_dist.runtime.higher_order import HigherOrderMode
from psqp_dist.runtime.modes import dressed_as, thawed
from psqp_dist.runtime.settings import uncompiled, unoptimized, without_autocast

logger = logging.getLogger("psqp_dist")


def derivatives(
    net: Callable[..., Any],
    points: Tensor | Sequence[Tensor],
    orders: Sequence[int | Sequence[int]],
) -> tuple[Any, ...]:
    """`net(points)`, followed by its derivatives by the input columns.

    For points (x, t)::

        u, u_x, u_t, u_xx = derivatives(net, points, [0, 1, (0, 0)])

    The model runs once, on real tensors, and the results are autograd's for any model. They are
    found faster where each operation has a rule; a logged warning names one that has none. Either
    way they can be differentiated further.

    Args:
        net: A model whose output row i depends on point i alone. It may return a tuple or a dict.
        points: Shape (N, inputs). A tuple (x, t) is for a model called as `net(x, t)`; its
            columns are numbered from end to end.
        orders: For each derivative, a column, or a tuple of the columns to differentiate by.

    Returns:
        1 + len(orders) results, each shaped like `net(points)`.
    """
    if torch.compiler.is_compiling():  # a compiled graph has no second derivatives
        return torch.compiler.disable(derivatives)(net, points, orders)
    call = net
    if isinstance(points, tuple | list) and points and all(map(torch.is_tensor, points)):
        points, call = _joined(net, points)
    with internals.unwatched():
        if not isinstance(points, Tensor) or points.ndim != 2 or not points.is_floating_point():
            got: Any = type(points)
            if isinstance(points, Tensor):
                got = f"{points.dtype} {tuple(points.shape)}"
            raise ValueError(f"points must be a floating-point tensor (N, inputs); got {got}")
        count, columns = points.shape
    wanted = _normalize(tuple(tuple(o) if isinstance(o, list) else o for o in orders), columns)
    forms = []  # the tree of the outputs, and which are complex

    def outputs_at(x: Tensor) -> list[Tensor]:
        result = call(x)
        outputs, tree = ([result], None) if type(result) is Tensor else internals.flatten(result)
        with internals.unwatched():
            for output in outputs:
                if not isinstance(output, Tensor) or output.shape[:1] != (count,):
                    got = tuple(output.shape) if isinstance(output, Tensor) else type(output)
                    raise ValueError(f"net returned {got} for {count} points")
            forms.append((tree, [output.is_complex() and bool(wanted) for output in outputs]))
            pairs = zip(outputs, forms[0][1], strict=True)
            return [torch.view_as_real(t.resolve_conj()) if split else t for t, split in pairs]

    if not wanted:
        flat = outputs_at(points)
    elif internals.transforms_active() or internals.forward_mode_active():
        with unoptimized(), HigherOrderMode():
            found = by_transforms(outputs_at, points, wanted, max(map(len, wanted)))
        flat = [output for order in ((), *wanted) for output in found[order]]
    else:
        flat = with_weights(lambda x: _recorded(outputs_at, x, wanted), net, points)
    (tree, splits), size = forms[0], len(flat) // (1 + len(wanted))
    flat = [torch.complex(*t.unbind(-1)) if split else t for t, split in zip(flat, cycle(splits))]
    if tree is None:
        return tuple(flat)
    return tuple(internals.unflatten(flat[i : i + size], tree) for i in range(0, len(flat), size))


def _joined(net: Callable[..., Any], parts: Sequence[Tensor]) -> tuple[Tensor, Callable[..., Any]]:
    """A model's several arguments as one, and the model as a function of that."""
    if any(part.ndim not in (1, 2) or len(part) != len(parts[0]) for part in parts):
        shapes = [tuple(part.shape) for part in parts]
        raise ValueError(f"each of the points' tensors must be (N,) or (N, inputs); got {shapes}")
    columns: list[int | slice] = []
    start = 0
    for part in parts:
        width = part.shape[1] if part.ndim == 2 else 1
        columns.append(slice(start, start + width) if part.ndim == 2 else start)
        start += width
    return torch.column_stack(list(parts)), lambda x: net(*(x[:, own] for own in columns))


@functools.lru_cache(maxsize=256)
def _normalize(orders: tuple[Any, ...], inputs: int) -> tuple[Order, ...]:
    wanted = [order if isinstance(order, tuple) else (order,) for order in orders]
    for order in wanted:
        if not order or not all(isinstance(i, int) and -inputs <= i < inputs for i in order):
            raise ValueError(f"{order} does not name columns of points with {inputs} columns")
    return tuple(tuple(sorted(i % inputs for i in order)) for order in wanted)


def _recorded(
    function: Callable[[Tensor], list[Tensor]], points: Tensor, orders: tuple[Order, ...]
) -> list[Tensor]:
    frozen = torch.is_inference_mode_enabled()
    differentiable = torch.is_grad_enabled() and not frozen
    with nullcontext() if differentiable else _with_autograd(), uncompiled():
        with internals.unwatched():
            plain = thawed(points if type(points) is Tensor else points.as_subclass(Tensor))
            source = plain if plain.requires_grad else plain.detach().requires_grad_()
            x = source.clone()  # the model may write to it
            recording = Recording(x, frozen)
        with recording:
            outputs = function(dressed_as(points, x))
        try:
            with internals.unwatched(), without_autocast(plain.device):
                return by_rules(recording, plain, outputs, orders, differentiable)
        except NoRule as error:
            if collector := active_collector.get():
                collector.remarks[f"derivatives take nested autograd, for {error}"] = None
            if len(points):
                _warn(str(error))
        found = by_autograd(source, outputs, orders)
    flat = [output for order in ((), *orders) for output in found[order]]
    return flat if differentiable else [output.detach() for output in flat]


@contextmanager
def _with_autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


@functools.cache
def _warn(obstacle: str) -> None:
    logger.warning("derivatives takes the slower, nested autograd: no rule for %s", obstacle)
