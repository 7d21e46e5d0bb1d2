"""Blocks from other blocks: in a smaller form, cut into columns, or one below another."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Block, Dense, Embedded, Factored, Modewise, width_of, zero
from psqp_dist.runtime import sizes
from psqp_dist.runtime.tracing import is_tracing


def smaller(block: Block) -> Block:
    """The block in whichever form takes less memory."""
    if isinstance(block, Dense):
        return block
    size = block.left.shape[1:].numel() + block.right.shape[1:].numel()
    return block if size < block.columns else Dense(block.dense())


def pruned(block: Block) -> Block:
    """A large block without its zero terms, such as a language model's for all but one token."""
    if isinstance(block, Dense | Modewise) or is_tracing():
        return block
    m, k, _ = block.left.shape
    if k < sizes.PRUNED_TERMS or m * k * block.columns < sizes.PRUNED_OPERATIONS:
        return block
    used = torch.linalg.vector_norm(block.left, torch.inf, 2) != 0
    most = max(int(used.sum(1).max()), 1)
    if most == k:
        return block
    order = used.byte().argsort(dim=1, descending=True)[:, :most]
    points = torch.arange(m, device=order.device)[:, None]
    right = torch.cat([block.right[points, order], block.right[:, k:]], 1)
    return block._replace(left=block.left[points, order], right=right)


def rectangles(start: int, stop: int, width: int) -> Iterator[tuple[slice, slice]]:
    """The entries `start:stop` of a flattened matrix, as at most three (rows, columns)."""
    while start < stop:
        row, column = divmod(start, width)
        rows = max((stop - start) // width, 1) if column == 0 else 1
        columns = min(width - column, stop - start)
        yield slice(row, row + rows), slice(column, column + columns)
        start += rows * columns


def columns_of(block: Block, start: int, stop: int) -> list[Block]:
    """Some consecutive columns of a block, as blocks side by side."""
    if stop - start == block.columns:
        return [block]
    if isinstance(block, Dense):
        return [Dense(block.matrix[:, start:stop])]
    if not block.right.shape[1]:
        return [zero(block.right, len(block.right), stop - start)]
    return [smaller(block.within(*sides)) for sides in rectangles(start, stop, width_of(block))]


def one_below_another(blocks: Sequence[Block]) -> Block:
    """The rows of blocks that have the same columns. Shorter sums of products get zeros."""
    factored = [block for block in blocks if not isinstance(block, Dense)]
    shapes = {block.right.shape[2:] for block in factored if block.right.shape[1]}
    if len(factored) < len(blocks) or len(shapes) > 1:
        return Dense(torch.cat([block.dense() for block in blocks]))
    longest = max(factored, key=lambda block: block.right.shape[1])

    def joined(tensors: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
        terms = max(tensor.shape[1] for tensor in tensors)
        out = tensors[0].new_zeros(sum(map(len, tensors)), terms, *shape)
        for part, tensor in zip(out.split([len(t) for t in tensors]), tensors, strict=True):
            if tensor.shape[1]:
                part[:, : tensor.shape[1]] = tensor
        return out

    left = joined([block.left for block in factored], longest.left.shape[2:])
    right = joined([b.right[:, : b.left.shape[1]] for b in factored], longest.right.shape[2:])
    if isinstance(longest, Modewise):
        return Modewise(left, right)
    if all(isinstance(block, Factored) for block in factored):
        return Factored(left, right)
    rows = joined([b.right[:, b.left.shape[1] :] for b in factored], right.shape[2:])
    indices = [
        b.indices[..., None] if isinstance(b, Embedded) else b.right[:, :0] for b in factored
    ]
    return Embedded(torch.cat([right, rows], 1), left, joined(indices, [1])[..., 0])
