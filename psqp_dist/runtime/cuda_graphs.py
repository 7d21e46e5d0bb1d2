"""Launches all the kernels of a function at once, as a CUDA graph."""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from psqp_dist.runtime import internals

TensorFunction = Callable[..., Sequence[Tensor]]

logger = logging.getLogger("psqp_dist")

_WARM_UPS = 3  # calls before a capture, in which libraries make their handles and workspaces


class CudaGraphed:
    """A function that changes none of its inputs, and never waits for the device.

    The results of a call last until the next. Within the user's own capture it is called plainly.
    """

    def __init__(self, function: TensorFunction) -> None:
        self._function = function
        self._graph: torch.cuda.CUDAGraph | None = None
        self._has_failed = False
        self._inputs: list[Tensor] = []
        self._outputs: Sequence[Tensor] = ()

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if self._has_failed or torch.cuda.is_current_stream_capturing():
            return self._function(*inputs)
        if self._graph is None:
            try:
                self._graph = self._captured(inputs)
            except RuntimeError as error:
                logger.warning("a recorded step launches its kernels one by one: %s", error)
                self._has_failed = True
                return self._function(*inputs)
        internals.copy_each(self._inputs, list(inputs))
        self._graph.replay()
        return self._outputs

    def _captured(self, inputs: Sequence[Tensor]) -> torch.cuda.CUDAGraph:
        self._inputs = [tensor.detach().clone() for tensor in inputs]
        stream = torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(_WARM_UPS):
                self._function(*self._inputs)
        torch.cuda.current_stream().wait_stream(stream)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=stream):
            self._outputs = self._function(*self._inputs)
        return graph
