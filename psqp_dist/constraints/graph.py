"""The general route: rows of J by backward passes through whatever graph made c."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from psqp_dist.sharding.layout import as_real, real_size

# Passes are batched while their gradients stay in cache; past that, one at a time is quicker.
_BATCH_NUMBERS = {"cpu": 2**21, "cuda": 2**27}


def as_values(result: Any) -> Tensor:
    """What a constraint function returned, as a real tensor."""
    if not isinstance(result, Tensor):
        raise TypeError(f"constraints must return a tensor, not {type(result).__name__}")
    if result.numel() and not (result.is_floating_point() or result.is_complex()):
        raise TypeError(f"constraints must be differentiable, but their dtype is {result.dtype}")
    return as_real(result)


def detached_error() -> ValueError:
    return ValueError(
        "the constraints are detached from the optimizer's parameters. Compute them from the "
        "model on every call, without no_grad(), .detach(), .item() or NumPy. Under DeepSpeed, "
        "use psqp_dist.deepspeed.initialize."
    )


def survey(values: Tensor) -> int:
    """The numbers that one backward pass from `values` moves. Refuses a graph that hides some."""
    numbers, seen, waiting = 0, set(), [values.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if node.name() == "CheckpointFunctionBackward":
            raise RuntimeError(
                "reentrant activation checkpointing hides parameters from the constraint "
                "Jacobian. Call checkpoint(..., use_reentrant=False)."
            )
        numbers += sum(torch.Size(meta.shape).numel() for meta in node._input_metadata)
        waiting.extend(source for source, _ in node.next_functions)
    return numbers


class Backward:
    """Computes rows of J, and remembers whether batched passes work on this model."""

    def __init__(self) -> None:
        self._batches = True

    def rows(
        self, values: Tensor, numbers: int, params: Sequence[Tensor], rows: range, out: Tensor
    ) -> None:
        """Write the gradients of `values[rows]` into the zeros `out`; `numbers` is its survey."""
        targets = out.split_with_sizes([real_size(param) for param in params], 1)
        height = _BATCH_NUMBERS["cpu" if out.is_cpu else "cuda"] // max(numbers, 1)
        reached = not rows
        done = 0
        while done < len(rows):
            count = min(height, len(rows) - done) if self._batches and height >= 4 else 1
            seeds = values.new_zeros(count, len(values))
            seeds.diagonal(rows[done]).fill_(1)
            try:
                grads = torch.autograd.grad(
                    values,
                    params,
                    seeds if count > 1 else seeds[0],
                    retain_graph=True,
                    allow_unused=True,
                    is_grads_batched=count > 1,
                )
            except Exception:
                if count == 1:
                    raise
                self._batches = False  # some operation has no batching rule
                continue
            for target, grad in zip(targets, grads, strict=True):
                if grad is not None:
                    target[done : done + count] = as_real(grad).reshape(count, -1)
                    reached = True
            done += count
        if not reached:
            raise detached_error()
