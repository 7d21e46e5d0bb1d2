"""The general route: rows of J by backward passes through whatever graph made c."""

from collections.abc import Callable, Container, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psqp_dist.parallel.fsdp import is_sharded
from psqp_dist.parallel.layout import as_real, real_size
from psqp_dist.runtime import internals
from psqp_dist.runtime.autograd_graph import nodes_behind, reaches
from psqp_dist.runtime.memory import is_out_of_memory

# Passes are batched while their gradients stay in cache; past that, one at a time is quicker.
_BATCH_NUMBERS = {True: 2**21, False: 2**27}  # on a CPU and elsewhere
# A view of a weight follows it, however long ago it was made.
_VIEWS = (
    *("TBackward", "Transpose", "Permute", "View", "ReshapeAlias", "Select", "Slice", "AsStrided"),
    *("Squeeze", "Unsqueeze", "Expand", "Alias", "Unbind", "Split", "Diagonal"),
)


def as_values(result: Any) -> Tensor:
    """What a constraint function returned, as a real tensor."""
    if not isinstance(result, Tensor):
        raise TypeError(f"constraints must return a tensor, not {type(result).__name__}")
    if is_sharded(result):
        raise stranger_error()
    with internals.unwatched():
        if result.numel() and not (result.is_floating_point() or result.is_complex()):
            raise TypeError(
                f"constraints must be differentiable, but their dtype is {result.dtype}"
            )
        return as_real(result if type(result) is Tensor else result.as_subclass(Tensor))


def detached_error() -> ValueError:
    return ValueError(
        "the constraints are detached from the optimizer's parameters. Compute them from the "
        "model on every call, without no_grad(), .detach(), .item() or NumPy. Under DeepSpeed, "
        "use psqp_dist.deepspeed.initialize; under FSDP2, make the optimizer after fully_shard."
    )


def stranger_error() -> ValueError:
    return ValueError(
        "under FSDP2 a constraint cannot use a parameter that it kept from earlier, or reuse the "
        "loss's forward pass. Reach the weights through the model on every call."
    )


def survey(values: Tensor) -> list[Any]:
    """The nodes of the graph behind `values`. Refuses a graph that hides some."""
    nodes = nodes_behind([values])
    if any(node.name() == "CheckpointFunctionBackward" for node in nodes):
        raise RuntimeError(
            "reentrant activation checkpointing hides parameters from the constraint "
            "Jacobian. Call checkpoint(..., use_reentrant=False)."
        )
    return nodes


def made_before(number: int, nodes: Sequence[Any], params: Container[int]) -> list[Any]:
    """The nodes that seem to have been computed from `params` (ids) before autograd's `number`.

    They only seem so, because a GPU's backward passes run on a thread that has its own numbers.
    """
    old = [
        n for n in nodes if internals.node_number(n) < number and not n.name().startswith(_VIEWS)
    ]
    leaves = (
        {node for node in nodes if id(getattr(node, "variable", None)) in params} if old else ()
    )
    known: dict[Any, bool] = {}
    return [node for node in old if node not in leaves and reaches(node, leaves, known)]


def pass_on(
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


class Backward:
    """Computes rows of J, and remembers whether batched passes work on this model."""

    def __init__(self) -> None:
        self._batches = True

    def rows(
        self,
        values: Tensor,
        nodes: Sequence[Any],
        params: Sequence[Tensor],
        rows: range,
        out: Tensor,
    ) -> None:
        """Write the gradients of `values[rows]` into the zeros `out`; `nodes` is its survey."""
        targets = out.split_with_sizes([real_size(param) for param in params], 1)
        height = _BATCH_NUMBERS[out.is_cpu] // max(sum(map(internals.node_size, nodes)), 1)
        reached, done = not rows, 0

        def take(number: int, grad: Tensor) -> None:
            nonlocal reached
            targets[number][done : done + count], reached = grad.reshape(count, -1), True

        while done < len(rows):
            count = min(height, len(rows) - done) if self._batches and height >= 4 else 1
            seeds = values.new_zeros(count, len(values))
            seeds.diagonal(rows[done]).fill_(1)
            if count == 1:
                pass_on(values, params, seeds[0], take)
            else:
                try:
                    grads = torch.autograd.grad(
                        values, params, seeds, True, allow_unused=True, is_grads_batched=True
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
        if not reached:
            raise detached_error()
