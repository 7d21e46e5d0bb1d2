"""Products of a block of J with many vectors at once, in float64."""

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import (
    Block,
    Dense,
    Factored,
    Modewise,
    dense_parts,
    gram_suits_factors,
    in_dtype,
)
from psqp_dist.linalg import blas, grams
from psqp_dist.runtime import sizes

_LEAST_ROWS = 32  # that are made dense at a time
# Terms times vectors, up to which the factors are multiplied as they are, and not made dense.
_FEW_PRODUCTS = 80


def add_products(out: Tensor, block: Block, vectors: Tensor) -> None:
    """Add J·vectors to `out`, all in float64."""
    block = in_dtype(block, torch.float64)
    if isinstance(block, Dense):
        blas.add_product(out, block.matrix, vectors)
    elif not (block.right.shape[1] and vectors.shape[1]):
        return
    elif block.right.shape[1] * vectors.shape[1] > _FEW_PRODUCTS:
        height = max(4 * sizes.TEMPORARY.on(out.device) // block.columns, _LEAST_ROWS)
        for top in range(0, len(out), height):
            some = slice(top, top + height)
            for span, part in dense_parts(type(block)(*(tensor[some] for tensor in block))):
                blas.add_product(out[some], part, vectors[span])
    else:
        out += torch.stack([block.times(vector) for vector in vectors.T.contiguous()], 1)


def add_gram_panel(panel: Tensor, block: Block) -> None:
    """Add the first columns of J·Jᵀ to the float64 `panel`."""
    block = in_dtype(block, torch.float64)
    if isinstance(block, Factored):
        if block.left.shape[1] == 0:
            return
        if gram_suits_factors(block):
            grams.add_factors_panel(panel, *block)
            return
    if isinstance(block, Modewise) and gram_suits_factors(block):
        grams.add_modewise(panel, *block.by_mode())
        return
    parts = [block.matrix] if isinstance(block, Dense) else (p for _, p in dense_parts(block))
    for part in parts:
        blas.add_product(panel, part, part[: panel.shape[1]].T)
