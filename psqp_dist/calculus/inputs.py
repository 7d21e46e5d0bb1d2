"""The public helper for derivatives by the inputs."""

import copy
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.calculus.coupling import warn_if_coupled
from psqp_dist.calculus.in_graph import Orders, agrees, are_few, by_vjp
from psqp_dist.calculus.jets import by_rules
from psqp_dist.calculus.nested import by_autograd, by_transforms
from psqp_dist.calculus.passes import Order
from psqp_dist.calculus.ranges import OutOfRange
from psqp_dist.calculus.recording import Recording
from psqp_dist.calculus.symbols import NoRule
from psqp_dist.jacobian.capture.collector import active_collector
from psqp_dist.parallel.fsdp import with_weights
from psqp_dist.runtime import internals
from psqp_dist.runtime.higher_order import FusedRecurrenceError, HigherOrderMode
from psqp_dist.runtime.modes import dressed_as, thawed
from psqp_dist.runtime.randomness import Randomness
from psqp_dist.runtime.settings import uncompiled, unoptimized, without_autocast, without_cudnn

logger = logging.getLogger("psqp_dist")
# At the level DEBUG it names the obstacle of every call that takes nested autograd.
obstacle_logger = logging.getLogger("psqp_dist.obstacles")

_WHOLE = (int, np.integer)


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
            If a row depends on other points too, the results are the derivatives of the sum of the
            rows, as with autograd, and a logged warning says so.
        points: Shape (N, inputs). A tuple (x, t) is for a model called as `net(x, t)`; its
            columns are numbered from end to end.
        orders: For each derivative, a column, or a tuple of the columns to differentiate by.

    Returns:
        1 + len(orders) results, each shaped like `net(points)`.
    """
    if not torch.compiler.is_compiling():
        return _derivatives(net, points, orders)
    if isinstance(net, nn.Module) and isinstance(points, Tensor) and are_few(points):
        tuples = tuple([tuple(own) if isinstance(own, (tuple, list)) else (own,) for own in orders])
        if _suits_graph(net, points, tuples):
            return by_vjp(net, points, tuples)
    # Between two graphs, as a compiled one has no second derivatives.
    return torch.compiler.disable(_derivatives)(net, points, orders)


@internals.constant_when_compiled
def _suits_graph(net: nn.Module, points: Tensor, orders: Orders) -> bool:
    """The compiler calls it on real tensors, whenever it traces the model."""
    try:
        twin = copy.deepcopy(net)  # as a run may change its buffers
        x = points.detach()
        with torch.enable_grad(), Randomness(x.device).replayed():
            return agrees(twin, x, orders, _derivatives(twin, x, orders))
    except Exception:  # which the call between two graphs raises, if it is the user's
        return False


def _derivatives(
    net: Callable[..., Any],
    points: Tensor | Sequence[Tensor],
    orders: Sequence[int | Sequence[int]],
) -> tuple[Any, ...]:
    call = net
    if isinstance(points, tuple | list) and points and all(map(torch.is_tensor, points)):
        points, call = _joined(net, points)
    with internals.unwatched():
        points = _checked(points)
        count, columns = points.shape
    wanted = tuple([_sorted_columns(order, columns) for order in orders])
    model = _FlatModel(net, call, count, splits_complex=bool(wanted))

    if not wanted:
        flat = model(points)
    elif internals.transforms_active() or internals.forward_mode_active():
        with unoptimized(), HigherOrderMode():
            found = by_transforms(model, points, wanted, max(map(len, wanted)))
        flat = [output for order in ((), *wanted) for output in found[order]]
    else:
        flat = with_weights(lambda x: _with_any_kernels(model, x, wanted), net, points)
    size = len(flat) // (1 + len(wanted))
    return tuple([model.packed(flat[i : i + size]) for i in range(0, len(flat), size)])


class _FlatModel:
    """A model as a function from one tensor to a list of real ones, each with `count` rows."""

    def __init__(
        self, net: object, call: Callable[[Tensor], object], count: int, splits_complex: bool
    ) -> None:
        self.net = net
        self._call = call
        self._count = count
        self._splits_complex = splits_complex
        self._tree: internals.Tree | None = None
        self._split: set[int] = set()  # the positions of the outputs that were complex

    def __call__(self, x: Tensor) -> list[Tensor]:
        result = self._call(x)
        if type(result) is Tensor:
            outputs = [result]
        else:
            outputs, self._tree = internals.flatten(result)
        with internals.unwatched():
            for position, output in enumerate(outputs):
                if not isinstance(output, Tensor) or output.shape[:1] != (self._count,):
                    got = tuple(output.shape) if isinstance(output, Tensor) else type(output)
                    raise ValueError(f"net returned {got} for {self._count} points")
                if self._splits_complex and output.is_complex():
                    self._split.add(position)
                    outputs[position] = torch.view_as_real(output.resolve_conj())
        return outputs

    def packed(self, tensors: list[Tensor]) -> object:
        """Such a list, in the form in which the model gave its result."""
        for position in self._split:
            tensors[position] = torch.complex(*tensors[position].unbind(-1))
        return tensors[0] if self._tree is None else internals.unflatten(tensors, self._tree)


def _checked(points: object) -> Tensor:
    if isinstance(points, Tensor) and points.ndim == 2 and points.is_floating_point():
        return points
    got = f"{points.dtype} {tuple(points.shape)}" if isinstance(points, Tensor) else type(points)
    raise ValueError(f"points must be a floating-point tensor (N, inputs); got {got}")


def _joined(
    net: Callable[..., object], tensors: Sequence[Tensor]
) -> tuple[Tensor, Callable[..., object]]:
    """A model's several arguments as one, and the model as a function of that."""
    if any(t.ndim not in (1, 2) or len(t) != len(tensors[0]) for t in tensors):
        shapes = [tuple(tensor.shape) for tensor in tensors]
        raise ValueError(f"each of the points' tensors must be (N,) or (N, inputs); got {shapes}")
    columns: list[int | slice] = []
    start = 0
    for tensor in tensors:
        width = tensor.shape[1] if tensor.ndim == 2 else 1
        columns.append(slice(start, start + width) if tensor.ndim == 2 else start)
        start += width
    return torch.column_stack(list(tensors)), lambda x: net(*(x[:, own] for own in columns))


def _sorted_columns(order: object, inputs: int) -> Order:
    """One of the user's orders, with its columns counted from 0."""
    given = tuple(order) if isinstance(order, (tuple, list)) else (order,)
    columns = []
    for column in given:
        if isinstance(column, _WHOLE) and type(column) is not bool and -inputs <= column < inputs:
            columns.append(int(column) % inputs)
    if not given or len(columns) < len(given):
        raise ValueError(f"{given} does not name columns of points with {inputs} columns")
    return tuple(sorted(columns))


def _with_any_kernels(model: _FlatModel, points: Tensor, orders: tuple[Order, ...]) -> list[Tensor]:
    """`_recorded`, and once more if TorchScript has hidden a recurrent layer from the recording."""
    with suppress(FusedRecurrenceError):
        return _recorded(model, points, orders)
    with without_cudnn():
        return _recorded(model, points, orders)


def _recorded(model: _FlatModel, points: Tensor, orders: tuple[Order, ...]) -> list[Tensor]:
    """The outputs, and then their derivatives order by order, from one run of the model."""
    in_inference = torch.is_inference_mode_enabled()
    differentiable = torch.is_grad_enabled() and not in_inference
    with nullcontext() if differentiable else _with_autograd(), uncompiled():
        with internals.unwatched():
            plain = thawed(points if type(points) is Tensor else points.as_subclass(Tensor))
            # A tensor of our own: the user's points are a constant if the model closes over them.
            source = plain.view_as(plain) if plain.requires_grad else plain.detach()
            x = source.requires_grad_().clone()  # the model may write to it
            recording = Recording(x, in_inference)
            is_empty = x.shape[0] == 0
            pause = _capture_paused(x)
        with pause, recording:
            outputs = model(dressed_as(points, x))

        if is_empty:
            # There is nothing to compute, but every weight gets its gradient of 0, as on any rank.
            flat = [output.clone() for _ in ((), *orders) for output in outputs]
        else:
            try:
                with internals.unwatched(), without_autocast(plain.device):
                    return by_rules(recording, plain, outputs, orders, differentiable)
            except NoRule as error:
                obstacle = str(error)
                may_couple = not isinstance(error, OutOfRange)
            _report(obstacle)
            # A checkpoint runs the model again, and must meet the same kernels.
            with without_cudnn() if recording.left_cudnn else nullcontext():
                found = by_autograd(source, outputs, orders)
                if may_couple:
                    with internals.unwatched():
                        warn_if_coupled(model.net, recording, obstacle, source, outputs)
            flat = [output for order in ((), *orders) for output in found[order]]
    return flat if differentiable else [output.detach() for output in flat]


def _capture_paused(x: Tensor) -> AbstractContextManager[None]:
    """Derivatives by rules give the weights' factors themselves, so the layers need no capture."""
    collector = active_collector.get()
    return collector.pause(x) if collector else nullcontext()


@contextmanager
def _with_autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _report(obstacle: str) -> None:
    collector = active_collector.get()
    if collector:
        collector.remarks[f"derivatives take nested autograd, for {obstacle}"] = None
    obstacle_logger.debug("%s", obstacle)
    _warn_once(obstacle)


@functools.cache
def _warn_once(obstacle: str) -> None:
    logger.warning("derivatives takes the slower, nested autograd: no rule for %s", obstacle)
