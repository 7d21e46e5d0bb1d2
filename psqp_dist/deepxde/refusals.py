"""Refuses what `solve` cannot take, before anything has changed."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from numbers import Integral, Real

import deepxde as dde
import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.collocation.solver import EQUATIONS
from psqp_dist.collocation.system import (
    Condition,
    System,
    differ,
    differentiable,
    nudged,
    rows_of,
    some_of,
    values_of,
)
from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.points import checked_noise
from psqp_dist.deepxde.precision import Promotion
from psqp_dist.deepxde.residuals import BC, POINT_SETS, Data
from psqp_dist.deepxde.translation import name_of, whole_span
from psqp_dist.runtime.autograd_graph import leaves_behind

_TRIED = 64  # points of each residual
_INSTEAD = "Use compile and train"


def require_solvable(model: object) -> None:
    """Refuse all but a `dde.Model` of a PDE or a TimePDE, on PyTorch."""
    if not isinstance(model, dde.Model):
        raise TypeError(f"solve takes a dde.Model, not {type(model).__name__}")
    if dde.backend.backend_name != "pytorch":
        raise ValueError(
            f"solve needs DeepXDE's pytorch backend, not {dde.backend.backend_name}. Set "
            "DDE_BACKEND=pytorch before deepxde is imported."
        )
    data = model.data
    kind = type(data)
    methods = ("losses", "losses_train", "losses_test")
    is_plain = all(getattr(kind, name, None) is getattr(dde.data.PDE, name) for name in methods)
    if not (isinstance(data, dde.data.PDE) and is_plain):
        raise TypeError(
            f"solve takes the data PDE and TimePDE, and not {kind.__name__}, which has other "
            f"losses. {_INSTEAD}."
        )
    if data.pde is None:
        raise ValueError(f"solve needs an equation, but the data's pde is None. {_INSTEAD}.")
    if dde.utils.get_num_args(data.pde) == 3 and data.auxiliary_var_fn is None:
        raise ValueError("pde takes three arguments, but there is no auxiliary_var_function")
    if not any(param.requires_grad for param in model.net.parameters()):
        raise ValueError("the network has no weights that require a gradient")
    if getattr(model.net, "regularizer", None):
        warnings.warn("solve ignores the network's regularization", stacklevel=3)


def require_limits(steps: object, seconds: object, windows: object) -> None:
    """Refuse numbers that are out of their ranges."""
    if isinstance(windows, bool) or not isinstance(windows, Integral) or windows < 1:
        raise ValueError(f"windows must be a whole number of at least 1, not {windows!r}")
    if steps is not None and (not isinstance(steps, Integral) or steps < 0):
        raise ValueError(f"steps must be a whole number of at least 0, not {steps!r}")
    if isinstance(steps, Integral) and 0 < int(steps) < int(windows):
        raise ValueError(f"{windows} windows need at least as many steps, not {steps}")
    if seconds is not None and not (isinstance(seconds, Real) and 0 < float(seconds) < math.inf):
        raise ValueError(f"seconds must be a positive number, not {seconds!r}")


def require_windows(data: Data) -> None:
    """Refuse a problem that cannot be solved forward in time."""
    span = whole_span(data)
    if span is None:
        raise ValueError(
            f"windows divide a TimeDomain, or that of a GeometryXTime, but the geometry is a "
            f"{type(data.geom).__name__}. Use windows=1, or a TimePDE."
        )
    ends = np.cumsum(data.num_bcs)
    for bc, count, end in zip(data.bcs, data.num_bcs, ends, strict=True):
        times = data.train_x_bc[end - count : end, -1]
        if count and np.isclose(times, span[1], atol=0).all():
            raise ValueError(
                f"{name_of(data, bc)} holds at the last time alone, of which earlier windows "
                "would know nothing. Use windows=1."
            )


def checked_variables(variables: object) -> list[Tensor]:
    """One `dde.Variable` or several, as a list."""
    given = list(variables) if isinstance(variables, list | tuple | set) else [variables]
    found = {}
    for variable in given:
        if not (isinstance(variable, Tensor) and variable.is_leaf and variable.requires_grad):
            raise TypeError(f"variables must be dde.Variables, not {variable!r:.60}")
        found[id(variable)] = variable
    return list(found.values())


def checked_noises(data: Data, noise: object) -> dict[BC, float]:
    """The standard deviation of each point set that has one."""
    if noise is None:
        return {}
    if not isinstance(noise, Mapping):
        raise TypeError(
            f"noise must map each PointSetBC to its standard deviation, as in {{measured: 0.1}}, "
            f"and not be a {type(noise).__name__}"
        )
    for bc in noise:
        if not any(bc is own for own in data.bcs):
            raise ValueError(f"noise names a {type(bc).__name__} that is not in the data's bcs")
        if not isinstance(bc, POINT_SETS):
            raise TypeError(f"noise is for a PointSetBC, and not for {name_of(data, bc)}")
    return {bc: checked_noise(sigma) for bc, sigma in noise.items()}


def rehearse(
    net: nn.Module, system: System, variables: Sequence[Tensor], rng: np.random.Generator
) -> list[Tensor]:
    """Try every residual on a float64 copy of the network.

    Returns:
        The user's float32 tensors, if the residuals fail unless those are made float64.
    """
    residual, draw, _ = system.equations
    parts = [Condition(EQUATIONS, residual, draw(rng, _TRIED)), *system.conditions]
    if not len(parts[0].pool[0]):
        raise ValueError("the equations have no points. Give the data a num_domain, or anchors.")
    twin = copy.deepcopy(net).to(parts[0].pool[0].device, torch.float64)
    promotion = None
    try:
        leaves = _leaves_of(twin, parts)
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        promotion = Promotion()
    with promotion or nullcontext():
        leaves = _leaves_of(twin, parts) if promotion else leaves
        for part in parts:
            _require_pointwise(twin, part)
    _check_unknowns(leaves, [*twin.parameters(), *net.parameters()], variables)
    return [tensor for tensor in promotion.narrow.values() if tensor.is_leaf] if promotion else []


def _leaves_of(net: nn.Module, parts: Sequence[Condition]) -> set[int]:
    """The ids of the tensors that the residuals have a gradient by, apart from their points."""
    found: dict[int, Tensor] = {}  # which keeps the ids from being used again
    for part in parts:
        points = differentiable(some_of(part.pool, _TRIED))
        with blaming(part.name), torch.enable_grad():
            leaves = leaves_behind([part.residual(net, points)])
            found |= {id(leaf): leaf for leaf in leaves if leaf is not points[0]}
    return set(found)


def _require_pointwise(net: nn.Module, part: Condition) -> None:
    points = some_of(part.pool, _TRIED)
    half = slice(len(points[0]) // 2)
    if not half.stop:
        return
    with blaming(part.name), nudged(net):
        among_all = values_of(part.residual, net, points)
        alone = values_of(part.residual, net, rows_of(points, half))
    if differ(torch.cat([alone, among_all[half.stop :]]), among_all):
        raise ValueError(
            f"{part.name}: the value at a point depends on the other points, as with a mean or an "
            f"integral, and solve chooses its own. {_INSTEAD}."
        )


def _check_unknowns(
    leaves: set[int], weights: Sequence[Tensor], variables: Sequence[Tensor]
) -> None:
    for number, variable in enumerate(variables):
        if id(variable) not in leaves:
            raise ValueError(f"variables[{number}] occurs in no equation and in no condition")
    if leaves - {id(tensor) for tensor in (*weights, *variables)}:
        warnings.warn(
            "the problem uses a dde.Variable that is not in variables, so it keeps its value",
            stacklevel=5,
        )
