"""Compares what a fast route found with plain autograd on all the points at once."""

from collections.abc import Mapping

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Block
from psqp_dist.sharding.layout import Layout, as_real


def differs(
    plain: Tensor, values: Tensor, blocks: Mapping[int, Block], layout: Layout, seed: int
) -> Tensor:
    """Whether `values` differ from `plain`, or the blocks' Jᵀ·z from its gradient along z."""
    z = torch.randn(plain.shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    z = z.to(plain, non_blocking=True)
    grads = torch.autograd.grad(plain, layout.params, z, retain_graph=True, allow_unused=True)
    errors, norms = [], []
    with torch.no_grad():
        for number, grad in enumerate(grads):
            expected = layout.zeros(1) if grad is None else as_real(grad).reshape(-1)
            block = blocks.get(number)
            found = 0 if block is None else block.transposed_times(z.reshape(-1).to(block[0].dtype))
            errors.append((expected - found).norm().double())
            norms.append(expected.norm().double())
        error, norm = torch.stack(errors).norm(), torch.stack(norms).norm()
        tolerance = 3 * layout.eps**0.5
        # c may be all rounding. Its size is then that of J·x, times the rounding unit.
        weights = torch.stack([param.norm().double() for param in layout.params]).norm()
        noise = 16 * layout.eps * norm * weights
        drift = (values - plain).norm() > tolerance * plain.norm() + noise
        return (error > tolerance * norm) | drift
