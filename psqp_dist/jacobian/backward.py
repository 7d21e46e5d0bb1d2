"""The general route: rows of J by backward passes through whatever graph made c."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import Node

from psqp_dist.parallel.layout import as_real, real_size
from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.memory import is_out_of_memory

_LEAST_BATCH = 4  # passes; fewer do not pay for the batching


def each_gradient(
    values: Tensor, params: Sequence[Tensor], seeds: Tensor, take: Callable[[int, Tensor], None]
) -> None:
    """Call `take(number, gradient)` as each parameter's is ready, and so never hold them all."""

    def hook(number: int, grad: Tensor | None) -> Tensor | None:
        if grad is None:
            return None
        with internals.unwatched():
            take(number, as_real(grad))
            return grad.new_empty(()).expand_as(grad) if grad.layout is torch.strided else None

    with ExitStack() as hooks:
        for number, param in enumerate(params):
            hooks.enter_context(param.register_hook(partial(hook, number)))
        torch.autograd.grad(values, params, seeds, retain_graph=True, allow_unused=True)


class BackwardPasses:
    """Computes rows of J, and remembers whether batched passes work on this model."""

    def __init__(self) -> None:
        self._batches = True

    def fill(
        self,
        values: Tensor,
        nodes: Sequence[Node],
        params: Sequence[Tensor],
        rows: range,
        out: Tensor,
    ) -> bool:
        """Write the gradients of `values[rows]` into the zeros `out`. False if there are none.

        Args:
            nodes: Those of the graph behind `values`.
        """
        targets = out.split_with_sizes([real_size(param) for param in params], 1)
        shapes = [shape for node in nodes for shape in internals.node_shapes(node)]
        numbers = max(sum(map(math.prod, shapes)), 1)
        height = sizes.BATCHED_BACKWARD.on(out.device) // numbers
        reached: set[int] = set()
        done = 0

        def take(number: int, grad: Tensor) -> None:
            targets[number][done : done + count] = grad.reshape(count, -1)
            reached.add(number)

        while done < len(rows):
            count = min(height, len(rows) - done) if self._batches and height >= _LEAST_BATCH else 1
            seeds = values.new_zeros(count, len(values))
            seeds.diagonal(rows[done]).fill_(1)
            if count == 1:
                each_gradient(values, params, seeds[0], take)
            else:
                try:
                    grads = torch.autograd.grad(
                        values,
                        params,
                        seeds,
                        retain_graph=True,
                        allow_unused=True,
                        is_grads_batched=True,
                    )
                except Exception as error:
                    if is_out_of_memory(error):
                        raise
                    self._batches = False  # some operation has no batching rule
                    continue
                for number, grad in enumerate(grads):
                    if grad is not None:
                        take(number, as_real(grad))
            done += count
        return bool(reached) or not rows
