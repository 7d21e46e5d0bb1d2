"""What a jet holds, and the shorter jet that its backward pass can use instead.

A jet is a tensor (streams, points, width): the value, then first derivatives, then second ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Order = tuple[int, ...]


class Pair(NamedTuple):
    """Stream `s` holds the second derivative along streams `i` and `j`, times `weight`."""

    s: int
    i: int
    j: int
    weight: Tensor | None = None  # (points, 1); None stands for 1


class Streams(NamedTuple):
    orders: tuple[Order, ...]  # the input columns by which each stream is differentiated
    columns: tuple[int, ...]  # those of the first derivatives
    pairs: tuple[Pair, ...]
    ends: int  # no stream is computed from those at this position and after

    def folds(self, outputs: int) -> bool:
        """Whether the backward pass joins the end streams, as `Fold` explains."""
        return outputs == 1 and len(self.orders) - self.ends > 1


def streams_for(orders: Sequence[Order]) -> Streams:
    """The streams that derivatives of first and second order need."""
    seconds = sorted({order for order in orders if len(order) == 2})
    inner = sorted({column for order in seconds for column in order})
    columns = (*inner, *sorted({order[0] for order in orders} - {*inner}))
    held = ((), *((column,) for column in columns), *seconds)
    pairs = tuple(Pair(held.index(o), held.index(o[:1]), held.index(o[1:])) for o in seconds)
    return Streams(held, columns, pairs, 1 + len(inner))


class Fold:
    """The streams of one backward pass, given the gradient `grad` by the output jet.

    If the network has one output, each end stream's gradient is, at every layer, the network's own
    gradient times a number for each point. So their sum with those weights can stand for them all:
    u, u_x, u_t and u_xx go back as three streams, and a gradient in any dimension as two.
    """

    def __init__(self, streams: Streams, grad: Tensor) -> None:
        self.grad, self.pairs, self._ends = grad, streams.pairs, streams.ends
        self._weights = None
        self._last: tuple[Tensor | None, list[Tensor]] = None, []
        if streams.folds(grad.shape[2]):
            self._weights = weights = grad[streams.ends :]
            self.grad = torch.cat([grad[: streams.ends], weights[:1] ** 0])
            self.pairs = tuple(
                Pair(streams.ends, i, j, weights[s - streams.ends]) for s, i, j, _ in streams.pairs
            )

    def __call__(self, jet: Tensor) -> list[Tensor]:
        """The streams of a saved jet that match those of the gradient."""
        if jet is not self._last[0]:  # two stages in a row may have saved the same jet
            streams = list(jet)
            if self._weights is not None:
                first, *others = zip(streams[self._ends :], self._weights, strict=True)
                streams[self._ends :] = [first[0] * first[1]]
                for stream, weight in others:
                    streams[-1].addcmul_(stream, weight)
            self._last = jet, streams
        return self._last[1]

    def sums(self, grad: Tensor) -> Tensor:
        """Each derivative's gradient summed over the points, as if there were no fold."""
        if self._weights is None:
            return grad[1:].sum(1)
        return torch.cat([grad[1:-1].sum(1), self._weights[:, :, 0] @ grad[-1]])
