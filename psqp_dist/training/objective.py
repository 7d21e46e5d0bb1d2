"""Draws each step's global batch, and gives this rank's share of the loss."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constants import filled
from psqp_dist.errors import UserError
from psqp_dist.problems.base import Term
from psqp_dist.sharding.ranks import Ranks

# Rows differentiated at once: on a CPU, where their activations then stay in cache, and elsewhere.
_CHUNK_ROWS = {True: 4096, False: 2**18}


class Part(NamedTuple):
    """The loss gains the sum of `values`, times `weight`."""

    values: Tensor
    weight: float


class Loss:
    """A step's loss, added up only if it is read: a graph for that would slow a small step."""

    def __init__(self) -> None:
        self._parts: list[Part] = []

    def backward(self, parts: Sequence[Part]) -> None:
        """Add `parts` to the loss, and their gradients to the parameters'."""
        trained = [part for part in parts if part.values.requires_grad] or parts
        seeds = [filled(weight, values) for values, weight in trained]
        torch.autograd.backward([values for values, _ in trained], seeds)
        self._parts += [Part(values.detach(), weight) for values, weight in parts]

    def __float__(self) -> float:
        return float(_added(self._parts)) if self._parts else 0.0


class Chunk(NamedTuple):
    term: Term
    tensors: list[Tensor]
    is_tuple: bool
    weight: float  # of this chunk's mean, so that the ranks' mean is the objective

    def loss(self, net: nn.Module) -> Part:
        values = self.term.loss(net, tuple(self.tensors) if self.is_tuple else self.tensors[0])
        rows = self.tensors[0].shape[0]
        if not isinstance(values, Tensor) or (values.shape[:1] != (rows,) and rows > 1):
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise UserError(
                f"a Term's loss must return a row for each of its {rows} points, not {got}"
            )
        if values.is_complex():
            raise UserError("a Term's loss must be real; take its .abs() or its .real")
        return Part(values, self.weight / values.numel())


class Objective:
    def __init__(
        self, terms: Sequence[Term], seed: int, ranks: Ranks, device: torch.device
    ) -> None:
        self._terms, self._ranks = terms, ranks
        self._rows = _CHUNK_ROWS[device.type == "cpu"]
        self.rng = np.random.default_rng([seed, *b"batches"])
        for term in terms:
            _check(term)

    def draw(self, whole: bool = False) -> Iterator[Chunk]:
        """The next batch. Every rank makes the same draws, and keeps its own rows.

        Args:
            whole: Take all the points of each term that has a fixed set.
        """
        for term in self._terms:
            points, chosen = term.points, None
            if callable(points):
                points = points(self.rng, term.batch or 0)
            tensors = list(points) if isinstance(points, tuple) else [points]
            count = tensors[0].shape[0]
            if term.batch and term.batch < count and not whole:
                chosen = self.rng.choice(count, term.batch, replace=False, shuffle=False)
                count = term.batch
            own = self._ranks.share(count)
            for start in range(own.start, own.stop, self._rows):
                rows = slice(start, min(start + self._rows, own.stop))
                if chosen is not None:
                    index = torch.from_numpy(chosen[rows]).to(tensors[0].device, non_blocking=True)
                    parts = [tensor.index_select(0, index) for tensor in tensors]
                else:
                    whole_term = rows.stop - rows.start == count
                    parts = [(t if whole_term else t[rows]).detach() for t in tensors]
                weight = term.weight * self._ranks.size * (rows.stop - rows.start) / count
                yield Chunk(term, parts, isinstance(points, tuple), weight)

    def passes(self, whole: bool = False) -> Iterator[list[Chunk]]:
        """The next batch in groups, each small enough for one backward pass."""
        group: list[Chunk] = []
        rows = 0
        for chunk in self.draw(whole):
            if group and rows + chunk.tensors[0].shape[0] > self._rows:
                yield group
                group, rows = [], 0
            group.append(chunk)
            rows += chunk.tensors[0].shape[0]
        if group:
            yield group


def compiled(term: Term) -> Term:
    """The term under `torch.compile`. `derivatives` keeps its own kernels, between two graphs."""
    return replace(term, loss=torch.compile(term.loss))


def total_loss(net: nn.Module, chunks: Sequence[Chunk]) -> Tensor:
    return _added([chunk.loss(net) for chunk in chunks])


def _added(parts: Sequence[Part]) -> Tensor:
    first, *others = (values.sum() * weight for values, weight in parts)
    return sum(others, first)


def _check(term: Term) -> None:
    if term.batch is not None and term.batch < 1:
        raise UserError(f"a Term's batch must be at least 1, not {term.batch}")
    if callable(term.points):
        if term.batch is None:
            raise UserError("a Term that draws its points needs a batch size")
        return
    tensors = term.points if isinstance(term.points, tuple) else (term.points,)
    if not all(isinstance(tensor, Tensor) and tensor.ndim for tensor in tensors):
        raise UserError(
            "a Term's points must be a tensor or a tuple of tensors; see Problem.tensor"
        )
    if len(lengths := {len(tensor) for tensor in tensors}) != 1:
        raise UserError(f"a Term's tensors must have one length, not {sorted(lengths)}")
