"""Keeps weights whole for kernels that read their memory with no operation of torch's.

A weight is gathered when Python asks for its address, as Triton does. For extensions in C++, a
module's own weights are also whole while it runs, and while its autograd functions run backward.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from psqp_dist.parallel.buckets import ShardedWeight
from psqp_dist.runtime import internals


class CustomKernels:
    """Says which weights such kernels may be using, and has the gatherer fill them."""

    def __init__(self, weights: Sequence[ShardedWeight]) -> None:
        self._weights = weights
        self._owners: dict[nn.Module, list[ShardedWeight]] = {}
        for weight in weights:
            for module, _ in weight.record.places:
                if not type(module).__module__.startswith("torch.nn"):
                    self._owners.setdefault(module, []).append(weight)
        self._running: list[tuple[Sequence[ShardedWeight], int]] = []  # and their first nodes
        self._held: Sequence[ShardedWeight] = []  # until the next operation with a weight

    @property
    def in_use(self) -> list[ShardedWeight]:
        """Those that must not be freed."""
        return [*self._held, *(weight for own, _ in self._running for weight in own)]

    def watch(self, undo: ExitStack) -> None:
        """Watch the stand-ins and their modules, until `undo` is closed."""
        undo.callback(self._running.clear)
        undo.callback(self.note_operation)
        for weight in self._weights:
            vars(weight.stand_in)["data_ptr"] = partial(self._address, weight)
            undo.callback(vars(weight.stand_in).pop, "data_ptr")
        for module in self._owners:
            undo.enter_context(module.register_forward_pre_hook(self._enter))
            undo.enter_context(module.register_forward_hook(self._leave, always_call=True))

    def note_operation(self) -> None:
        """An operation of torch's has used a weight, so the last kernel has been launched."""
        self._held = []

    def _hold(self, weights: Sequence[ShardedWeight]) -> None:
        with internals.unwatched():
            for weight in weights:
                self._held = weights
                weight.padded.detach()  # which the gatherer sees, under any transform
        self._held = weights

    def _address(self, weight: ShardedWeight) -> int:
        self._hold([*{*self._held, weight}])
        return Tensor.data_ptr(weight.stand_in)

    def _enter(self, module: nn.Module, inputs: object) -> None:
        self._running.append((self._owners[module], internals.next_node_number()))
        self._hold(self._owners[module])

    def _leave(self, module: nn.Module, inputs: object, outputs: object) -> None:
        if not self._running:  # an earlier hook has failed
            return
        weights, first = self._running.pop()
        with internals.unwatched():
            tensors = [t for t in internals.flatten(outputs)[0] if isinstance(t, Tensor)]
            waiting = [tensor.grad_fn for tensor in tensors]
        seen = set()
        while waiting:
            node = waiting.pop()
            if node is not None and node not in seen and internals.node_number(node) >= first:
                seen.add(node)
                waiting += [source for source, _ in node.next_functions]
                if _is_custom(node):
                    node.register_prehook(lambda grads: self._hold(weights))


def _is_custom(node: internals.AutogradNode) -> bool:
    if isinstance(node, BackwardCFunction):
        return not internals.function_of(node).__module__.startswith("psqp_dist")
    return "CppNode" in node.name()
