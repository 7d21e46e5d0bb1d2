"""Runs a model on real tensors, and notes the operations between its input and its output.

A tensor is recognized by its autograd node. So what autograd takes for a constant is one here too,
and whatever was made out of sight, by TorchScript or a custom function, is never mistaken.
"""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from psqp_dist.calculus.algebra import Slope
from psqp_dist.calculus.rules import NAMES
from psqp_dist.calculus.symbols import NoRule
from psqp_dist.runtime import internals
from psqp_dist.runtime.autograd_graph import reaches
from psqp_dist.runtime.modes import PLAIN, Watcher, thawed

# After these, the values or the gradients of a tensor may be other than its formula says.
_FIELDS: Any = Tensor  # whose attributes a mode sees as their getters and setters
_MEDDLING = {Tensor.register_hook, Tensor.retain_grad, _FIELDS.grad_fn.__get__}
_MEDDLING |= {_FIELDS.data.__get__, _FIELDS.data.__set__}
_SET_REQUIRES_GRAD = _FIELDS.requires_grad.__set__
_SIMPLE = {int, float, bool, str, type(None), type(...), torch.dtype, torch.memory_format}


class Slot:
    """Stands for a tensor among a call's arguments."""

    def __init__(self, number: int) -> None:
        self.number = number


class Span(NamedTuple):
    """A slice that can be hashed."""

    bounds: tuple[Any, ...]
    marker: type = slice


class Call(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[int, ...]  # slots


class About(NamedTuple):
    """All that a rule may know of a tensor."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    requires_grad: bool
    indices: tuple[int, ...] | None  # the entries of a short integer vector


_slot = functools.cache(Slot)


class Recording(Watcher):
    """`tensors` and `about` go by slot, and slot 0 is the input."""

    def __init__(self, x: Tensor, thaw: bool) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self.about: list[About] = []
        self.calls: list[Call] = []
        self._thaw = thaw
        self._versions: list[int] = []
        self._keys: list[Any] = []
        self._slots: dict[Any, int] = {}  # by autograd's edge, or for a constant by its id
        self._obstacles: dict[Any, str] = {}  # by the node that an unrecorded operation made
        foreign = not all(
            isinstance(m, Watcher | internals.DefaultDevice) for m in internals.function_modes()
        )
        self._hindrance = "a TorchFunctionMode" * foreign  # to all the rules
        self._reach: dict[Any, bool] = {}
        self._slopes: dict[Slope, Tensor] = {}
        self._root = {x.grad_fn}
        self._add(x, (x.grad_fn, 0))

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._thaw:  # autograd cannot save a tensor that was made in inference mode
            leaves, tree = internals.flatten((args, kwargs))
            args, kwargs = internals.unflatten(list(map(thawed, leaves)), tree)
        rule = NAMES.get(func)
        if rule is None or not torch.is_grad_enabled():
            if func in _MEDDLING and self._is_recorded(args[0]):
                self._hindrance = "a hook on an activation's gradient, or its .data or .grad_fn"
            if func == _SET_REQUIRES_GRAD and args[1] and args[0].requires_grad:
                return None  # torch allows it only on a leaf, which our copy of the points is not
            return func(*args, **kwargs)
        writes = rule[1] or bool(kwargs.get("inplace"))
        frozen: Any
        with internals.unwatched():
            try:
                frozen = self._freeze(args), self._freeze(tuple(kwargs.items())) if kwargs else ()
                if writes and frozen[0]:
                    self._preserve(frozen[0][0].number)
            except NoRule as obstacle:
                frozen = str(obstacle)
        if rule[0] == "linear" and args[:1] and args[0] is self.tensors[0] and len(args) > 1:
            takes, has = args[1].shape[-1], self.about[0].shape[1]
            if takes != has:
                raise ValueError(f"net takes {takes} columns, but points has {has}")
        result = func(*args, **kwargs)
        made = args[:1] if writes else result if isinstance(result, tuple) else (result,)
        with internals.unwatched():
            self._note(func, frozen, made)
        return result

    def _note(self, func: Any, frozen: Any, made: Iterable[Any]) -> None:
        slots = []
        for tensor in made:
            if not isinstance(tensor, Tensor) or (node := tensor.grad_fn) is None:
                return
            if (key := (node, tensor.output_nr)) in self._slots or node in self._obstacles:
                return  # the operation gave back its argument
            if isinstance(frozen, str):
                self._obstacles[node] = frozen
            else:
                slots.append(self._add(tensor, key))
        if slots:
            self.calls.append(Call(func, frozen[0], frozen[1], tuple(slots)))

    def _add(self, tensor: Tensor, key: Any) -> int:
        dtype, indices = tensor.dtype, None
        if dtype is torch.int64 and tensor.ndim <= 1 and tensor.numel() <= 1024 and tensor.is_cpu:
            indices = tuple(tensor.reshape(-1).tolist())
        self._slots[key] = len(self.tensors)
        self._keys.append(key)
        self.tensors.append(tensor)
        self._versions.append(internals.version(tensor))
        self.about.append(About(tensor.shape, dtype, tensor.requires_grad, indices))
        return len(self.tensors) - 1

    def _preserve(self, slot: int) -> None:
        """Keep a tensor's present values, before an operation overwrites them."""
        self._slots = {
            key: s for key, s in self._slots.items() if s != slot or type(key) is not int
        }
        self.tensors[slot] = self.tensors[slot].clone()
        self._versions[slot] = 0

    def _is_recorded(self, tensor: Tensor) -> bool:
        with internals.unwatched():
            return (tensor.grad_fn, tensor.output_nr) in self._slots

    def _freeze(self, value: Any) -> Any:
        kind = type(value)
        if kind in _SIMPLE:
            return value
        if isinstance(value, Tensor):
            return _slot(self.slot(value))
        if isinstance(value, tuple | list):
            frozen = tuple([self._freeze(item) for item in value])
            return (list, frozen) if kind is list else frozen
        if kind is slice:
            return Span(self._freeze((value.start, value.stop, value.step)))
        if isinstance(value, int | float) or (hasattr(value, "item") and not value.ndim):
            return value.item() if hasattr(value, "item") else value  # NumPy's numbers
        raise NoRule(f"an argument of type {kind.__name__}")

    def slot(self, tensor: Tensor) -> int:
        if type(tensor) not in PLAIN or tensor.layout is not torch.strided:
            raise NoRule(f"a tensor that is a {type(tensor).__name__}, or sparse")
        node = tensor.grad_fn
        key = id(tensor) if node is None else (node, tensor.output_nr)
        slot = self._slots.get(key)
        if slot is not None and self._versions[slot] == internals.version(tensor):
            return slot
        if node is not None and reaches(node, self._root, self._reach):
            raise NoRule("a write that autograd did not see" if slot else self._blame(node))
        return self._add(tensor, key)

    def _blame(self, node: Any) -> str:
        """The first operation on the way to `node` that has no rule."""
        while node not in self._obstacles:
            edges = [
                e for e in node.next_functions if self._reach.get(e[0]) and e not in self._slots
            ]
            if not edges:
                return re.sub(r"Backward\d*$", "", node.name().rpartition("::")[2])
            node = edges[0][0]
        return self._obstacles[node]

    def value(self, source: int | Slope) -> Tensor:
        """The tensor in a slot, as it was when it was used, or a slope of one."""
        if self._hindrance:
            raise NoRule(self._hindrance)
        if not isinstance(source, Slope):
            if internals.version(self.tensors[source]) != self._versions[source]:
                raise NoRule("a tensor that is overwritten after its use")
            return self.tensors[source]
        if not source.depth:
            return self.value(source.y)
        if source not in self._slopes:
            # The edges outlast a write, and lead to the slopes of this one operation.
            lower: Any = self.value(source._replace(depth=source.depth - 1))
            ones, found = torch.ones_like(lower), None
            if source.depth == 1:
                lower = GradientEdge(*self._keys[source.y])
            if source.depth == 1 or lower.requires_grad:
                edge: Any = [GradientEdge(*self._keys[source.z])]
                (found,) = torch.autograd.grad([lower], edge, [ones], None, True, allow_unused=True)
            if found is None and source.depth == 1:
                raise NoRule("an activation that overwrites a view")
            self._slopes[source] = torch.zeros_like(ones) if found is None else found
        return self._slopes[source]


def melt(value: Any, tensor: Callable[[int], Any]) -> Any:
    """A call's arguments, with `tensor(slot)` for each of its tensors."""
    if isinstance(value, Slot):
        return tensor(value.number)
    if isinstance(value, Span):
        return slice(*melt(value.bounds, tensor))
    if isinstance(value, tuple) and value[:1] == (list,):
        return list(melt(value[1], tensor))
    return tuple(melt(item, tensor) for item in value) if isinstance(value, tuple) else value
