"""Records a function of tensors with torch's `make_fx`, as a graph that can be replayed."""

import operator
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, fx

from psqp_dist.runtime import internals
from psqp_dist.runtime.cuda_graphs import CudaGraphed, TensorFunction
from psqp_dist.runtime.modes import TorchFunction, Watcher
from psqp_dist.runtime.scoped import set_to
from psqp_dist.runtime.settings import unoptimized
from psqp_dist.runtime.small_products import fuse_small_products

aten = torch.ops.aten

# What brings a tensor's value to the host, where a graph cannot follow it.
_READS = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__index__"}
_READS |= {"__complex__", "__contains__", "is_nonzero", "equal", "allclose", "data_ptr"}
_IDENTITIES = (aten.detach.default, aten.alias.default, aten.lift_fresh.default)
_RESHAPES = (aten.view.default, aten._unsafe_view.default, aten.reshape.default)

_is_tracing = ContextVar("is_tracing", default=False)


class Untraceable(ValueError):
    """A function does something that a graph cannot repeat. The message says what."""


def is_tracing() -> bool:
    """Whether only torch's operations may be used, with no shortcut that rests on a value."""
    return _is_tracing.get()


def as_if_traced() -> AbstractContextManager[None]:
    """In the block `is_tracing` is true."""
    return set_to(_is_tracing, True)


class NoReads(Watcher):
    """Refuses to bring a tensor's value to the host."""

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _READS:
            raise Untraceable(f"it reads a tensor's value on the host, by {name}")
        return func(*args, **(kwargs or {}))


class _SeededDraws(Watcher):
    """Makes constants of the draws from a generator, which is right if the function seeds it."""

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        with internals.without_dispatch_modes() if kwargs.get("generator") else nullcontext():
            return func(*args, **kwargs)


class Graph:
    """The operations of a function that changes none of its inputs. None of them is in place.

    Other tensors that the function uses stay shared with the graph, which sees writes to them.
    """

    def __init__(self, function: TensorFunction, inputs: Sequence[Tensor]) -> None:
        from torch.fx.experimental.proxy_tensor import make_fx

        with as_if_traced(), _SeededDraws():
            first = make_fx(function, _error_on_data_dependent_ops=False)(*inputs)
        _drop_reads(first.graph)
        first.recompile()
        plain = [tensor.detach() for tensor in inputs]
        with torch.no_grad():
            self._module = make_fx(torch.func.functionalize(first))(*plain)
            _simplify(self._module.graph)
            self._shared = _lift_constants(self._module.graph)
            self._module.recompile()
            self._quick = _scripted(self._module, [*(t.detach() for t in self._shared), *plain])
        fuse_small_products(self._module)
        if all(tensor.is_cuda for tensor in (*self._shared, *plain)):
            self._quick = CudaGraphed(self._quick)

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        """The function's results, for inputs of the same shapes. They last until the next call."""
        if torch.compiler.is_compiling():
            return self._module(*self._shared, *inputs)
        with torch.inference_mode(), unoptimized():
            return self._quick(*self._shared, *inputs)


def _lift_constants(graph: fx.Graph) -> list[Tensor]:
    """Make the graph's own tensors its first inputs, so that nothing takes them for constants."""
    constants = [node for node in graph.nodes if node.op == "get_attr"]
    tensors = [_value(node) for node in constants]
    with graph.inserting_before(next(iter(graph.nodes))):
        for number, node in enumerate(constants):
            node.replace_all_uses_with(graph.placeholder(f"shared_{number}"))
            graph.erase_node(node)
    return tensors


def _scripted(module: fx.GraphModule, inputs: Sequence[Tensor]) -> TensorFunction:
    """For TorchScript's interpreter, which runs small operations in a third of Python's time."""
    try:
        with warnings.catch_warnings(action="ignore"):  # it is deprecated
            return torch.jit.trace(
                lambda *own: tuple(module(*own)), tuple(inputs), check_trace=False
            )
    except Exception:
        return module


def _drop_reads(graph: fx.Graph) -> None:
    """Of our own checks, which have passed. An output whose shape depends on values is refused."""
    for node in list(graph.nodes):
        tags = getattr(node.target, "tags", ())
        if torch.Tag.data_dependent_output in tags and not node.users:
            graph.erase_node(node)
        elif torch.Tag.dynamic_output_shape in tags and not _has_only_numbers_as_indices(node):
            raise Untraceable(f"the shape that {node.target} gives depends on a tensor's values")


def _has_only_numbers_as_indices(node: fx.Node) -> bool:
    if node.target is not aten.index.Tensor:
        return False
    indices = [index for index in internals.flatten(node.args[1])[0] if index is not None]
    return all(_value(index).dtype not in (torch.bool, torch.uint8) for index in indices)


def _value(node: fx.Node) -> Tensor:
    """A tensor with the shape and the dtype of the node's."""
    if node.op == "get_attr":
        return operator.attrgetter(str(node.target))(node.graph.owning_module)
    return node.meta["val"]


def _simplify(graph: fx.Graph) -> None:
    """Take out what changes nothing, what has been computed before, and what is not used."""
    known: dict[object, fx.Node] = {}
    for node in graph.nodes:
        if node.op == "get_attr":
            same = known.setdefault(id(_value(node)), node)
        elif node.op != "call_function" or _is_random(node):
            continue
        else:
            same = _unchanged_input(node) or node
            if same is node:
                same = known.setdefault(repr((node.target, node.args, node.kwargs)), node)
        if same is not node:
            node.replace_all_uses_with(same)
    graph.eliminate_dead_code()


def _is_random(node: fx.Node) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())


def _unchanged_input(node: fx.Node) -> fx.Node | None:
    """The input that a node only repeats, if it does. A reshape skips any reshape before it."""
    source = node.args[0] if node.args else None
    if not isinstance(source, fx.Node):
        return None
    if node.target in _IDENTITIES:
        return source
    if node.target is aten.t.default and source.target is aten.t.default:
        return source.all_input_nodes[0]
    if node.target in _RESHAPES:
        node.target = aten.reshape.default
        if source.target in _RESHAPES:
            source = source.all_input_nodes[0]
            node.update_arg(0, source)
    if node.target is aten.slice_scatter.default:  # which may write all of its first input
        source = node.all_input_nodes[-1]
        return source if _value(node).shape == _value(source).shape else None
    keeps_order = node.target in (*_RESHAPES, aten.expand.default, aten.slice.Tensor)
    return source if keeps_order and _value(node).shape == _value(source).shape else None
