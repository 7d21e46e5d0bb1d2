"""Runs a model on real tensors, and notes the operations between its input and its output.

A tensor is recognized by its autograd node. So what autograd takes for a constant is one here too,
and whatever was made out of sight, by TorchScript or a custom function, is never mistaken.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.nn import functional

from psqp_dist.calculus.calls import Call, TensorFacts, freeze
from psqp_dist.calculus.formulas import Slope
from psqp_dist.calculus.rules import NAMES
from psqp_dist.calculus.symbols import NoRule
from psqp_dist.runtime import internals
from psqp_dist.runtime.autograd_graph import reaches
from psqp_dist.runtime.higher_order import HigherOrderMode
from psqp_dist.runtime.internals import AutogradNode
from psqp_dist.runtime.modes import HOOKING, PLAIN, TorchFunction, Watcher, thawed
from psqp_dist.runtime.tracing import is_tracing

_Edge = tuple[AutogradNode, int]  # a node, and which of its outputs

# A mode sees a tensor's attributes as their getters and setters.
_DATA, _REQUIRES_GRAD = (getattr(Tensor, name) for name in ("data", "requires_grad"))
# After these, the values or the gradients of a tensor may be other than its formula says.
_MEDDLING = {*HOOKING, Tensor.retain_grad, _DATA.__get__, _DATA.__set__}
_SET_REQUIRES_GRAD = _REQUIRES_GRAD.__set__
# The entries of an index up to this length are part of a plan's key.
_MOST_INDICES = 1024
# An integer argument up to this size may name a dimension. Larger ones, like sizes, change freely.
_HIGHEST_DIM = 4


class Recording(HigherOrderMode):
    """The mode that notes what a model does with x.

    Attributes:
        tensors: By slot. Slot 0 is x.
        facts: About each of them.
        calls: The operations that have a rule.
    """

    def __init__(self, x: Tensor, thaw: bool) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self.facts: list[TensorFacts] = []
        self.calls: list[Call] = []
        self._thaw = thaw
        self._versions: list[int] = []
        self._keys: list[_Edge | int] = []
        self._slots: dict[_Edge | int, int] = {}  # by autograd's edge, or for a leaf by its id
        self._obstacles: dict[AutogradNode, str] = {}  # by what an unrecorded operation made
        self._unruled: set[Hashable] = set()
        self._hindrance = ""  # to all the rules
        harmless = Watcher | internals.DefaultDevice
        modes = [] if is_tracing() else internals.function_modes()  # the tracer has its own
        if not all(isinstance(mode, harmless) for mode in modes):
            self._hindrance = "a TorchFunctionMode"
        self._reach: dict[AutogradNode, bool] = {}
        self._slopes: dict[Slope, Tensor] = {}
        self._root = {x.grad_fn}
        self._add(x, (x.grad_fn, 0))

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._thaw:  # autograd cannot save a tensor that was made in inference mode
            leaves, tree = internals.flatten((args, kwargs))
            args, kwargs = internals.unflatten(list(map(thawed, leaves)), tree)
        rule = NAMES.get(func)
        if rule is None or not torch.is_grad_enabled():
            return self._without_rule(func, types, args, kwargs)

        writes = rule.writes or bool(kwargs.get("inplace"))
        frozen_args: Hashable = ()
        frozen_kwargs: Hashable = ()
        obstacle = ""
        with internals.unwatched():
            try:
                frozen_args = freeze(args, self.slot)
                if kwargs:
                    frozen_kwargs = freeze(tuple(kwargs.items()), self.slot)
                if writes:
                    self._preserve(self.slot(args[0] if args else kwargs["input"]))
            except NoRule as error:
                obstacle = str(error)
            if rule.name == "linear" and len(args) > 1 and args[0] is self.tensors[0]:
                self._check_columns(args[1])
        result = super().__torch_function__(func, types, args, kwargs)
        made = result if isinstance(result, tuple) else (result,)
        if result is None:  # it has written to a part of its first argument
            made = args[:1]
        with internals.unwatched():
            slots = self._note(made, obstacle)
        if slots:
            self.calls.append(Call(func, frozen_args, frozen_kwargs, slots))
        return result

    def _without_rule(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        if func in _MEDDLING and self._is_recorded(args[0]):
            self._hindrance = "a hook on an activation's gradient, or its .data or .grad_fn"
        if func == _SET_REQUIRES_GRAD and args[1] and args[0].requires_grad:
            return None  # torch allows it only on a leaf, which our copy of the points is not
        self._unruled.add(_sketch(func, args, kwargs.values()))
        result = super().__torch_function__(func, types, args, kwargs)
        if func is functional.multi_head_attention_forward:  # or a node inside would be blamed
            with internals.unwatched():
                self._obstacles[result[0].grad_fn] = "MultiheadAttention"
        return result

    def _check_columns(self, weight: Tensor) -> None:
        takes = weight.shape[-1]
        has = self.facts[0].shape[1]
        if takes != has:
            raise ValueError(f"net takes {takes} columns, but points has {has}")

    def _note(self, made: Sequence[object], obstacle: str) -> tuple[int, ...]:
        """Slots for all of a call's results, or for none: a slot without a call is a constant."""
        results: list[tuple[Tensor, _Edge]] = []
        for tensor in made:
            if not isinstance(tensor, Tensor):
                return ()
            node = tensor.grad_fn
            edge = node, tensor.output_nr
            if node is None or edge in self._slots or node in self._obstacles:
                return ()  # it has no gradient, or the operation gave back its argument
            results.append((tensor, edge))
        if obstacle:
            self._obstacles.update((edge[0], obstacle) for _, edge in results)
            return ()
        return tuple([self._add(tensor, edge) for tensor, edge in results])

    def _add(self, tensor: Tensor, key: _Edge | int) -> int:
        dtype = tensor.dtype
        indices = None
        is_index = dtype is torch.int64 and tensor.ndim <= 1 and tensor.is_cpu
        if is_index and tensor.numel() <= _MOST_INDICES:
            indices = tuple(tensor.reshape(-1).tolist())
        slot = len(self.tensors)
        self._slots[key] = slot
        self._keys.append(key)
        self.tensors.append(tensor)
        self._versions.append(internals.version(tensor))
        self.facts.append(TensorFacts(tensor.shape, dtype, tensor.requires_grad, indices))
        return slot

    def _preserve(self, slot: int) -> None:
        """Keep a tensor's present values, before an operation overwrites them."""
        key = self._keys[slot]
        if isinstance(key, int):  # its id may now go to another tensor
            del self._slots[key]
        self.tensors[slot] = self.tensors[slot].clone()
        self._versions[slot] = internals.version(self.tensors[slot])

    def _is_recorded(self, tensor: Tensor) -> bool:
        with internals.unwatched():
            return (tensor.grad_fn, tensor.output_nr) in self._slots

    def slot(self, tensor: Tensor) -> int:
        """The slot of a recorded tensor, or a new one for a constant. It may raise `NoRule`."""
        if type(tensor) not in PLAIN or tensor.layout is not torch.strided:
            raise NoRule(f"a tensor that is a {type(tensor).__name__}, or sparse")
        node = tensor.grad_fn
        key = id(tensor) if node is None else (node, tensor.output_nr)
        slot = self._slots.get(key)
        if slot is not None and self._versions[slot] == internals.version(tensor):
            return slot
        if node is not None and reaches(node, self._root, self._reach):
            raise NoRule(self._blame(node) if slot is None else "a write that autograd did not see")
        return self._add(tensor, key)

    def _blame(self, node: AutogradNode) -> str:
        """The first operation on the way to `node` that has no rule."""
        while node not in self._obstacles:
            edges = [edge for edge in node.next_functions if self._reach.get(edge[0])]
            unrecorded = [edge for edge in edges if edge not in self._slots]
            if not unrecorded:
                return re.sub(r"Backward\d*$", "", node.name().rpartition("::")[2])
            node = unrecorded[0][0]
        return self._obstacles[node]

    def value(self, source: int | Slope) -> Tensor:
        """The tensor in a slot, as it was when it was used, or a slope of one."""
        if self._hindrance:
            raise NoRule(self._hindrance)
        if not isinstance(source, Slope):
            if internals.version(self.tensors[source]) != self._versions[source]:
                raise NoRule("a tensor that is overwritten after its use")
            return self.tensors[source]
        if source.depth == 0:
            return self.value(source.y)
        if source not in self._slopes:
            self._slopes[source] = self._slope(source)
        return self._slopes[source]

    def _slope(self, slope: Slope) -> Tensor:
        lower = self.value(slope._replace(depth=slope.depth - 1))
        if slope.depth > 1 and not lower.requires_grad:
            return torch.zeros_like(lower)
        # The edges outlast a write, and lead to the slopes of this one operation.
        start = self._edge(slope.y) if slope.depth == 1 else lower
        found = internals.gradient_between(start, self._edge(slope.z), torch.ones_like(lower))
        if found is None and slope.depth == 1:
            raise NoRule("an activation that overwrites a view")
        return torch.zeros_like(lower) if found is None else found

    def _edge(self, slot: int) -> GradientEdge:
        key = self._keys[slot]
        assert not isinstance(key, int)
        return GradientEdge(*key)

    def outline(self) -> Hashable:
        """Which operations the model used, and along which dimensions, at any number of points."""
        sketches = set(self._unruled)
        for call in self.calls:
            args, kwargs = call.melted(lambda slot: None)
            sketches.add(_sketch(call.function, args, kwargs.values()))
        return frozenset(sketches)


def _sketch(func: TorchFunction, args: Iterable[object], keyword: Iterable[object]) -> Hashable:
    """A function, with those of its arguments that are flags or may be dimensions."""
    small: list[int] = []
    for arg in (*args, *keyword):
        for item in arg if isinstance(arg, tuple | list) else [arg]:
            if isinstance(item, int) and abs(item) <= _HIGHEST_DIM:
                small.append(item)
    return func, tuple(small)
