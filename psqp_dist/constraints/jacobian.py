"""One rank's columns of J. Its products are that rank's share of the sum over all ranks."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Block, Dense, columns_of

_SMALL = 2**18  # up to this many entries, one dense product beats a product for each layer


def is_small(m: int, columns: int) -> bool:
    return m * columns <= _SMALL


class Jacobian:
    """Blocks side by side, in the order of the rank's shard. There is at least one."""

    def __init__(self, blocks: Sequence[Block], m: int) -> None:
        self.m, self._blocks = m, blocks
        self._widths = [block.columns for block in blocks]
        self._dtype = blocks[0][0].dtype
        self.small = is_small(m, sum(self._widths))

    @cached_property
    def _whole(self) -> Dense | None:
        """A small J as one matrix. G needs it in float64 anyway, and the products gain digits."""
        return Dense(self.dense().double()) if self.small else None

    def dense(self) -> Tensor:
        return torch.cat([block.dense() for block in self._blocks], 1)

    def times(self, q: Tensor) -> Tensor:
        """J·q in float64."""
        if self._whole:
            return self._whole.times(q.double())
        parts = zip(self._blocks, q.split_with_sizes(self._widths), strict=True)
        return torch.stack([block.times(part) for block, part in parts]).sum(0, dtype=torch.float64)

    def transposed_times(self, y: Tensor) -> Tensor:
        """Jᵀ·y in the dtype of J, for a float64 y."""
        if self._whole:
            return self._whole.transposed_times(y).to(self._dtype)
        y = y.to(self._dtype)
        parts = [block.transposed_times(y) for block in self._blocks]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def gram(self, weights: Tensor | None = None) -> Tensor:
        """J·Jᵀ in float64, or J·diag(w)·Jᵀ for each row w of `weights`."""
        stack = () if weights is None else (len(weights),)
        gram = self._blocks[0][0].new_zeros((*stack, self.m, self.m), dtype=torch.float64)
        if self._whole:
            self._whole.add_gram(gram, weights)
            return gram
        parts = [None] * len(self._blocks) if weights is None else weights.split(self._widths, 1)
        for block, part in zip(self._blocks, parts, strict=True):
            block.add_gram(gram, part)
        return gram

    def within(self, span: slice) -> list[Block]:
        """The blocks that make up some of the columns."""
        found = []
        for block, end in zip(self._blocks, accumulate(self._widths), strict=True):
            offset = end - block.columns
            if offset < span.stop and span.start < end:
                found += columns_of(
                    block, max(span.start - offset, 0), min(span.stop, end) - offset
                )
        return found
