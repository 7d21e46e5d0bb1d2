"""A Jacobian so small that the cost of a product is that of the call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.sharding.layout import Layout

# Multiplications in G. Past this NumPy starts threads, which would compete with torch's.
_TINY = 2**18


def is_tiny(jacobian: Jacobian, layout: Layout) -> bool:
    alone = layout.ranks.size == 1 and layout.device.type == "cpu"
    return alone and jacobian.small and jacobian.m**2 * layout.size <= _TINY


class TinyJacobian(Jacobian):
    """All of J in NumPy, whose calls cost a third of torch's. Its m-vectors and G are arrays."""

    def __init__(self, jacobian: Jacobian) -> None:
        vars(self).update(vars(jacobian))
        matrix = self.dense().numpy()
        self._matrix, self._numpy_dtype = matrix.astype(np.float64, copy=False), matrix.dtype

    def times(self, q: Tensor) -> Any:
        return self._matrix.dot(q.numpy())

    def transposed_times(self, y: Any) -> Tensor:
        return torch.from_numpy(y.dot(self._matrix).astype(self._numpy_dtype, copy=False))

    def gram(self, weights: Tensor | None = None) -> Any:
        left = self._matrix if weights is None else self._matrix * weights.numpy()[:, None]
        return left.dot(self._matrix.T)
