"""Finds the rows of a Jacobian that repeat others, and rows that are far from dependent."""

import torch
from torch import Tensor

from psqp_dist.linalg import blas
from psqp_dist.linalg.operator import Operator

_SKETCH = 6  # random directions. Rows that are parallel in all of them are taken to be parallel
_ROUNDINGS = 256  # by which the sketches of parallel rows may differ


def parallel_rows(jacobian: Operator, eps: float) -> tuple[Tensor, Tensor]:
    """Groups of parallel rows, in O(m·log m) time. The results are on the host.

    Returns:
        For each row, the number of one row that stands for its group, and 1 or −1 for whether the
        two point the same way.
    """
    generator = torch.Generator().manual_seed(0)
    directions = torch.randn(
        jacobian.n, _SKETCH, generator=generator, dtype=torch.float64, device="cpu"
    )
    sketch = jacobian.times_matrix(directions.to(jacobian.device)).cpu()
    signs = torch.where(sketch[:, 0] < 0, -1.0, 1.0).double()
    sketch = (sketch * (signs / sketch.norm(dim=1))[:, None]).nan_to_num_(0.0)

    order = sketch.sum(1).argsort(stable=True)
    is_new = torch.ones_like(order, dtype=torch.bool)
    is_new[1:] = sketch[order].diff(dim=0).norm(dim=1) > _ROUNDINGS * eps
    leaders = torch.empty_like(order)
    leaders[order] = order[is_new][is_new.cumsum(0) - 1]
    return leaders, signs * signs[leaders]


def pivots(jacobian: Operator, tolerance: float) -> Tensor:
    """Rows of which each is farther than `tolerance` from the span of those before it.

    The rows count as having length 1. Pivoted Cholesky takes the farthest each time, so the first
    few are well spread too. The result has their numbers, on the host.
    """
    from scipy.linalg.lapack import dpstrf

    gram = jacobian.gram().cpu()
    scale = gram.diagonal().rsqrt().nan_to_num_(0.0, 0.0)
    cosines = (gram * scale).mul_(scale[:, None])
    # All rows tie for the first pivot. The first of them wins, and not whichever rounds upward.
    cosines.diagonal().copy_(scale > 0)
    if not scale.any():
        return torch.zeros(0, dtype=torch.int64, device="cpu")
    with blas.one_scipy_thread():
        _, order, rank, _ = dpstrf(cosines.numpy().T, tolerance**2, overwrite_a=True)
    return torch.from_numpy(order[:rank]).long() - 1
