"""Compares what a fast route found with plain autograd on all the points at once."""

from collections.abc import Mapping

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Block
from psqp_dist.constraints.graph import pass_on
from psqp_dist.parallel.layout import Layout


def differs(
    plain: Tensor,
    values: Tensor,
    blocks: Mapping[int, Block],
    layout: Layout,
    seed: int,
    eps: float,
) -> Tensor:
    """Whether `values` differ from `plain`, or the blocks' Jᵀ·z from its gradient along z.

    `eps` is that of the half precision in which the model computes, or 0.
    """
    z = torch.randn(plain.shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    z = z.to(plain, non_blocking=True)
    errors: dict[int, Tensor] = {}
    norms = [layout.zeros(1)[0].double()]

    def compare(number: int, grad: Tensor) -> None:
        norms.append(grad.norm().double())
        left = grad.to(layout.dtype, copy=True, memory_format=torch.contiguous_format).view(-1)
        if (block := blocks.get(number)) is not None:
            left = left.to(block[0].dtype)
            block.add_combined(left, -z.reshape(-1).to(left.dtype))
        errors[number] = left.norm().double()

    pass_on(plain, layout.params, z, compare)
    with torch.no_grad():
        for number in blocks.keys() - errors.keys():
            compare(number, layout.zeros(layout.param_sizes[number]))
        error, norm = torch.stack([norms[0], *errors.values()]).norm(), torch.stack(norms).norm()
        tolerance = 3 * max(layout.eps, eps) ** 0.5
        # c may be all rounding. Its size is then that of J·x, times the rounding unit.
        weights = torch.stack([param.norm().double() for param in layout.params]).norm()
        noise = 16 * max(layout.eps, eps) * norm * weights
        drift = (values - plain).norm() > tolerance * plain.norm() + noise
        return (error > tolerance * norm) | drift
