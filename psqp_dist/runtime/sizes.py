"""The sizes at which one way to compute gives way to another.

Read them as `sizes.NAME`, when they are needed: tests lower them, to reach every path with small
models.
"""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import NamedTuple

import torch

from psqp_dist.runtime.scoped import set_to


class PerDevice(NamedTuple):
    """A CPU is quickest on what stays in its cache, and a GPU on few, large operations."""

    cpu: int
    gpu: int

    def on(self, device: torch.device) -> int:
        """The size for that device."""
        return self.cpu if device.type == "cpu" else self.gpu


_chunk_limit: ContextVar[int | None] = ContextVar("chunk_limit", default=None)


class _ChunkRows(PerDevice):
    def on(self, device: torch.device) -> int:
        """The size for that device, or the limit of `chunks_of_at_most` if that is less."""
        usual = super().on(device)
        return min(usual, _chunk_limit.get() or usual)


def chunks_of_at_most(rows: int | None) -> AbstractContextManager[None]:
    """Lowers `CHUNK_ROWS` in the block, for this thread alone."""
    return set_to(_chunk_limit, rows)


# Input derivatives.

# Bytes of one intermediate value in a pass. More points go through it in chunks.
PASS_BYTES = PerDevice(2**20, 2**26)
# Bytes that a forward pass keeps for the backward one, which computes the rest again.
PASS_KEPT_BYTES = PerDevice(2**26, 2**31)
# Entries of a layer that the CPU kernel takes. Larger ones leave the cache, and torch is quicker.
KERNEL_WEIGHT = 2**16
# Points up to which `torch.compile` gets the derivatives in its graph, and not between two graphs.
COMPILED_POINTS = PerDevice(128, 2**14)
# Multiplications up to which a compiled matrix product is fused with its neighbours.
FUSED_PRODUCT = 2**15
# Points of a step up to which the trainer records a bundled problem's loss, in torch's operations.
RECORDED_POINTS = PerDevice(128, 2**14)
# Entries of J up to which it records the step. Past this, arithmetic takes the time, not Python.
RECORDED_JACOBIAN = PerDevice(2**18, 2**24)

# Jacobians.

# Entries of J up to which one dense product beats one for each layer.
DENSE_JACOBIAN = PerDevice(2**18, 2**24)
# Numbers in a float64 temporary.
TEMPORARY = PerDevice(2**18, 2**25)
# Rows of a residual that are evaluated at once. Memory grows with them, and overhead falls.
CHUNK_ROWS: PerDevice = _ChunkRows(4096, 2**16)
# Rows of A that are made dense at once, on their way into AᵀA.
DENSE_ROWS = PerDevice(900, 2**13)
# Bytes of A's factors that are kept beside AᵀA. Other rows cost a backward pass at each use.
KEPT_FACTOR_BYTES = 2**26
# Numbers in the gradients of a batch of backward passes. Past this, one at a time is quicker.
BATCHED_BACKWARD = PerDevice(2**21, 2**27)
# Numbers in an operation's incoming gradient, past which a mixture of each row's stands for it.
WHOLE_SIGNAL = PerDevice(2**15, 6_000_000)
# Numbers in the patches of a convolution that are formed at once.
PATCHES = PerDevice(2**20, 2**27)
# Factors with so many terms, and so many operations in a product, are searched for zero terms.
PRUNED_TERMS = 8
PRUNED_OPERATIONS = 2**26

# Linear algebra.

# Rows up to which the host factors G sooner than a GPU can.
HOST_FACTORED_ROWS = 256
# Multiplications in a product from which it pays to call SciPy's BLAS.
BLAS_MULTIPLICATIONS = 2**19
# Constraints up to which SOAP's metric is exact. J·D·Jᵀ then takes m²·n operations, so for more
# it is an outer product on each matrix. This one does change the step.
EXACT_METRIC_ROWS = 128
# Weights, and entries of J, up to which Gauss–Newton eliminates the held rows from the others.
# That makes those dense, which costs little until their factors are far smaller.
ELIMINATED_WEIGHTS = 4096
ELIMINATED_ENTRIES = 2**24
# Bytes that are allocated without a look at the free memory.
UNCHECKED_BYTES = 2**25

# Messages.

# Weights up to which every rank makes the whole update, which is quicker than three more messages.
REPLICATED_WEIGHTS = 2**17
# Bytes of dense rows that are on their way to other ranks at once.
EXCHANGED_BYTES = 2**25
# Numbers up to which all sums have one frame, so that none needs to be forecast.
SMALL_MESSAGE = 2**12
# Bytes from all the ranks up to which a few of them gather the terms of a sum.
GATHERED_SUM_BYTES = 2**21
# Bytes of a message above which it is always announced. A wrong forecast would cost too much.
FORECAST_BYTES = 2**28
# The side of a Gauss–Newton step's Gram matrix above which the ranks divide it, and the columns of
# each part. Wider parts take fewer messages, and are dealt out less evenly.
DIVIDED_GRAM = 3000
PANEL = 384
