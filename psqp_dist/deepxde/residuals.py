"""DeepXDE's equations and conditions, as residuals that go point by point."""

import copy
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import deepxde as dde
import torch
from torch import Tensor, nn

from psqp_dist.collocation.system import Points
from psqp_dist.problems.base import Array

# DeepXDE's classes have no annotations, and its conditions no common base.
Data = Any
BC = Any

POINT_SETS = (dde.icbc.PointSetBC, dde.icbc.PointSetOperatorBC)
PAIRED = (dde.icbc.PeriodicBC, dde.icbc.Interface2DBC)

_REMEMBERED = 8  # sets of points at which a condition's data is kept


@contextmanager
def _clearing_gradients() -> Iterator[None]:
    """`dde.grad` keeps every graph that it has seen."""
    try:
        yield
    finally:
        dde.grad.clear()


class EquationResidual:
    """`data.pde` at points (x,), or at (x, the auxiliary variables)."""

    def __init__(self, data: Data) -> None:
        self._pde = data.pde
        self._takes_auxiliary = dde.utils.get_num_args(data.pde) == 3

    def __call__(self, net: nn.Module, points: Points) -> Tensor:
        x, *auxiliary = points
        outputs = (net(x), net) if dde.config.autodiff == "forward" else net(x)
        with _clearing_gradients():
            found = self._pde(x, outputs, *auxiliary[: self._takes_auxiliary])
        parts = found if isinstance(found, list | tuple) else [found]
        for part in parts:
            if not isinstance(part, Tensor) or part.shape[:1] != (len(x),):
                got = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
                raise ValueError(f"it must give a row for each of its {len(x)} points, not {got}")
        columns = [part.reshape(len(x), -1) for part in parts]
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)


class ConditionResidual:
    """`bc.error` at points (x,), at pairs (x, partners), or at a point set's (x, values)."""

    def __init__(self, bc: BC) -> None:
        self._bc = copy.copy(bc)
        for name, function in vars(bc).items():
            if _caches_by_identity(function):
                setattr(self._bc, name, _CachedByContent(function.__wrapped__))
        if isinstance(bc, POINT_SETS):
            self._bc.batch_size = None

    def __call__(self, net: nn.Module, points: Points) -> Tensor:
        bc = self._bc
        x = points[0]
        count = len(x)
        if isinstance(bc, PAIRED):
            x = torch.cat(points)
            outputs = torch.cat([net(half) for half in x.chunk(2)])  # whose rows are the pairs'
        else:
            outputs = net(x)
        if isinstance(bc, POINT_SETS):
            bc.values = points[1]
        with _clearing_gradients():
            error = bc.error(x.detach().cpu().numpy(), x, outputs, 0, len(x))
        if error.shape[:1] != (count,) or (
            error.shape[1:] == (count,) and count > outputs.shape[1]
        ):
            raise ValueError(
                f"its error at {count} points has the shape {tuple(error.shape)}. Let its "
                "function return a column, of the shape (N, 1)"
            )
        return error.reshape(count, -1)


def _caches_by_identity(function: object) -> bool:
    """Whether DeepXDE has wrapped it in a cache whose key is an array's id, which Python reuses."""
    if not (inspect.isfunction(function) and hasattr(function, "__wrapped__")):
        return False
    return function.__code__.co_name == "wrapper_cache"


class _CachedByContent:
    """A function of NumPy points, with the arguments that DeepXDE's conditions give it."""

    def __init__(self, function: Callable[[Array], Tensor]) -> None:
        self._function = function
        self._known: OrderedDict[bytes, Tensor] = OrderedDict()

    def __call__(self, points: Array, start: int, stop: int, _: object) -> Tensor:
        own = points[start:stop]
        key = own.tobytes()
        values = self._known.get(key)
        if values is None:
            values = self._function(own)
            values = values[:, None] if values.shape == (len(own),) else values
        if not values.requires_grad:  # as it would with a variable in it
            self._known[key] = values
            self._known.move_to_end(key)
        if len(self._known) > _REMEMBERED:
            self._known.popitem(last=False)
        return values
