"""Puts captured functions in the place of the operations that use a weight."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.jacobian.capture.collector import Collector, active_collector
from psqp_dist.jacobian.capture.functions import is_transformed
from psqp_dist.jacobian.capture.handlers import HANDLERS, TRANSFORMED_HANDLERS, Handlers
from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import HOOKING, PLAIN, TorchFunction, Watcher, dressed_as
from psqp_dist.runtime.scoped import set_to
from psqp_dist.runtime.settings import end_autocast


class Capture(Watcher):
    """The graph that is built under it reports to `collector` in its backward passes."""

    def __init__(self, collector: Collector, device: torch.device) -> None:
        super().__init__()
        self.collector = collector
        self._device_type = device.type
        self._handlers = Handlers(collector)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enter the mode, and let `derivatives` find the collector."""
        with set_to(active_collector, self.collector), self:
            yield

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.collector.is_paused:
            return func(*args, **kwargs)
        if func in HOOKING:
            self.collector.is_hooked = True
        if func is functional.multi_head_attention_forward:
            return self._attention(*args, **kwargs)
        if func is torch.einsum and isinstance(args[-1], list | tuple) and isinstance(args[0], str):
            args = (args[0], *args[-1])  # as opt_einsum calls it
        handler = HANDLERS.get(func)
        if handler and is_transformed():
            handler = TRANSFORMED_HANDLERS.get(func)
        if handler and torch.is_grad_enabled() and "out" not in kwargs:
            with internals.unwatched():
                end_autocast(self._device_type)
                self.collector.checkpointed |= internals.saves_by_hooks()
                tensors = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)]
                usual = all(t.layout is torch.strided and t.dtype != torch.chalf for t in tensors)
                result = handler(self._handlers, func, *args, **kwargs) if usual else None
            if result is not None:
                plain = all(type(tensor) in PLAIN for tensor in tensors)
                return result if plain else dressed_as(func(*args, **kwargs), result)
        return func(*args, **kwargs)

    def _attention(self, query: Tensor, *args: Any, **kwargs: Any) -> Any:
        """A mode sees torch's attention as one call, in which the points are on the second axis."""
        self._handlers.sequences = query.shape[1] if query.ndim == 3 else 0
        self.collector.sequence_first |= min(query.shape[:2]) > 1 and query.is_contiguous()
        try:
            with self:
                return internals.attention_inside(query, *args, **kwargs)
        finally:
            self._handlers.sequences = 0
