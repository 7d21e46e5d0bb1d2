"""Small matrix products as sums of elementwise products, which torch's compiler can fuse.

It leaves each product to a call of BLAS, and with small matrices the call is the whole cost.
"""

from typing import Any

import torch
from torch import Tensor, fx
from torch.nn import functional

from psqp_dist.runtime import sizes
from psqp_dist.runtime.modes import TorchFunction, Watcher

aten = torch.ops.aten


def _is_fused(left: Tensor, columns: int) -> bool:
    return torch.compiler.is_compiling() and left.numel() * columns <= sizes.FUSED_PRODUCT


def _product(left: Tensor, right: Tensor) -> Tensor:
    if _is_fused(left, right.shape[-1]):
        return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)
    return left @ right


def _plus_product(
    base: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    if beta and _is_fused(left, right.shape[-1]):
        return beta * base + alpha * _product(left, right)
    return torch.addmm(base, left, right, beta=beta, alpha=alpha)


def _vector_product(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector).sum(1) if _is_fused(matrix, 1) else matrix @ vector


_FUSIBLE: dict[object, TorchFunction] = {
    aten.mm.default: _product,
    aten.bmm.default: _product,
    aten.addmm.default: _plus_product,
    aten.mv.default: _vector_product,
}


def fuse_small_products(module: fx.GraphModule) -> None:
    """Rewrite a recording so. Outside the compiler it computes as before."""
    for node in module.graph.nodes:
        node.target = _FUSIBLE.get(node.target, node.target)
    module.recompile()


class SmallLinearLayers(Watcher):
    """Does the same for the linear layers inside it, unless autocast would change their dtype."""

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is functional.linear and len(args) == 3:
            x, weight, bias = args
            is_plain = x.ndim == weight.ndim == 2 and not torch.is_autocast_enabled(x.device.type)
            if is_plain and _is_fused(x, len(weight)):
                result = _product(x, weight.T)
                return result if bias is None else result + bias
        return func(*args, **(kwargs or {}))
