"""Stand-ins for state that a parameter does not have yet.

torch's checkpoints load only what the fresh optimizer's own state dict names, and must find all of
that. So a state dict has a *blank* in the place of missing state, which loading drops again. Its
numbers are −0.0: zero to any other reader, and unlike the +0.0 from which real moments start.
"""

import copy
import inspect
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from psqp_dist.parallel.resharding import ParamState
from psqp_dist.runtime import internals
from psqp_dist.runtime.randomness import Randomness
from psqp_dist.step.projected import Group


def mapped(function: Callable[[Any], object], state: ParamState) -> ParamState:
    """With `function` applied to each value, however deep in lists and dicts it lies."""
    leaves, tree = internals.flatten(dict(state.items()))
    return internals.unflatten(map(function, leaves), tree)


def outline(like: Tensor, *shape: int) -> Tensor:
    """A tensor of this shape that takes no memory. Such tensors describe a state."""
    return torch.zeros((), dtype=like.dtype, device=like.device).expand(shape)


def blank(state: ParamState) -> ParamState:
    """The blank with the names and shapes of `state`."""

    def blanked(value: object) -> object:
        if isinstance(value, Tensor):
            return torch.full(value.shape, -0.0, dtype=value.dtype, device=value.device)
        return type(value)(-0.0) if isinstance(value, int | float) else value

    return mapped(blanked, state)


def is_blank(state: ParamState) -> bool:
    """Whether `blank` made it. One with only integers cannot be told, and counts as real."""
    is_marked = False
    for value in internals.flatten(state)[0]:
        if not isinstance(value, Tensor | int | float):
            continue
        numbers = value if isinstance(value, Tensor) else torch.tensor(value, device="cpu")
        if numbers.layout is not torch.strided or numbers.any():
            return False
        if numbers.is_floating_point() or numbers.is_complex():
            if not numbers.real.signbit().all():
                return False
            is_marked = True
    return is_marked


def outline_by_trial(optimizer: Optimizer, group: Group, param: Tensor) -> ParamState | None:
    """That of the state which `optimizer` would give `param`, or None if it cannot be found.

    A copy of the optimizer, with no hooks, takes a step on a copy of the parameter.
    """
    kind = type(optimizer)
    scratch = object.__new__(kind)
    weight = param.detach().clone().requires_grad_()
    weight.grad = torch.ones_like(weight)
    own: dict[str, Any] = {name: OrderedDict() for name in vars(optimizer) if "_hooks" in name}
    own["state"] = defaultdict(dict)
    others = {k: v for k, v in vars(optimizer).items() if k not in (*own, "param_groups", "step")}
    try:
        with Randomness(param.device).replayed(), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            memo: dict[int, Any] = {id(optimizer): scratch, id(param): weight}
            own["param_groups"] = [copy.deepcopy(group | {"params": [param]}, memo)]
            vars(scratch).update(copy.deepcopy(others, memo), **own)
            inspect.unwrap(kind.step)(scratch)  # without torch's wrapper, which calls global hooks
    except Exception:
        return None
    return mapped(
        lambda value: outline(value, *value.shape) if isinstance(value, Tensor) else value,
        scratch.state[weight],
    )


class Awaited(dict[str, Any]):
    """A live state that is still empty, but iterates over the names that it will have.

    That is how torch finds out what to take from a flattened state dict.
    """

    def __init__(self, describe: Callable[[], ParamState | None]) -> None:
        super().__init__()
        self._describe = describe

    def __iter__(self) -> Iterator[str]:
        is_asked = not self and internals.checkpoint_call()
        return iter(self._describe() or ()) if is_asked else super().__iter__()

    def keys(self) -> Any:
        """The same names, as torch 2.7 asks for them."""
        return dict.fromkeys(iter(self)).keys()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return OrderedDict, (), None, None, iter(self.items())  # which `weights_only` allows
