"""Draws each step's global batch, and gives this rank's share of the loss."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.points import Residuals
from psqp_dist.constraints.samples import UserPoints
from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import Ranks, share
from psqp_dist.runtime import sizes
from psqp_dist.runtime.constants import filled
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.settings import values_only
from psqp_dist.training.datasets.feed import Feed
from psqp_dist.training.datasets.loader import Loader
from psqp_dist.training.learning.batches import (
    AnyBatch,
    Batch,
    ReadBatch,
    StepBatch,
    UnreadBatch,
    parts_within,
)
from psqp_dist.training.learning.terms import Points, Source

# Rows differentiated at once. More take fewer calls, and more memory: a CPU's stay in its cache.
_CHUNK_ROWS = sizes.PerDevice(4096, 2**18)


class WeightedLoss(NamedTuple):
    """A chunk's part of the loss: the sum of `values`, times `weight`."""

    values: Tensor
    weight: float
    term: str


class Loss:
    """A step's loss, added up only if it is read: a graph for that would slow a small step."""

    def __init__(self) -> None:
        self._parts: list[WeightedLoss] = []

    def add(self, parts: Sequence[WeightedLoss]) -> None:
        """Add `parts` to the loss, without their graphs."""
        for values, weight, term in parts:
            kept = values.detach()
            if kept.numel() > _CHUNK_ROWS.on(kept.device):  # so as not to outlast their pass
                kept = kept.sum()
            self._parts.append(WeightedLoss(kept, weight, term))

    def backward(self, parts: Sequence[WeightedLoss]) -> None:
        """Add `parts` to the loss, and their gradients to the parameters'."""
        trained = [part for part in parts if part.values.requires_grad] or parts
        seeds = [filled(part.weight, part.values) for part in trained]
        torch.autograd.backward([part.values for part in trained], seeds)
        self.add(parts)

    def by_term(self) -> dict[str, float]:
        """Each term's part of this rank's loss."""
        shares: dict[str, float] = {}
        for values, weight, term in self._parts:
            shares[term] = shares.get(term, 0.0) + float(values.sum()) * weight
        return shares


class TermChunk(NamedTuple):
    """As many of a batch's points as one pass takes."""

    source: Source
    points: Points
    size: int
    weight: float  # of this chunk's mean, so that the ranks' mean is the objective
    autocasts: bool = False

    def loss(self, net: nn.Module) -> WeightedLoss:
        """The term's loss at these points."""
        device = self.points.tensors[0].device
        with torch.autocast(device.type, torch.bfloat16) if self.autocasts else nullcontext():
            values = self.source.values(net, self.points)
        rows, name = self.size, self.source.name
        if not isinstance(values, Tensor) or (values.shape[:1] != (rows,) and rows > 1):
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise UserError(
                f"{name}: a Term's loss must return a row for each of its {rows} points, not {got}"
            )
        if values.is_complex():
            raise UserError(f"{name}: a Term's loss must be real; take its .abs() or its .real")
        if self.autocasts:
            values = values.float()  # or the weight and the sum would be rounded too
        return WeightedLoss(values, self.weight / values.numel(), name)


class Objective:
    """The weighted terms of a problem, and the generator of their batches.

    Args:
        autocasts: The passes of a step run under bfloat16 autocast.
        loader: Reads the data sets; by default in this process.

    Attributes:
        chunk_rows: The most points in one backward pass.
        adapts: Some term chooses its points by the model's residuals.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        seed: int,
        ranks: Ranks,
        device: torch.device,
        *,
        micro_batch: int | None = None,
        autocasts: bool = False,
        loader: Loader | None = None,
    ) -> None:
        self.sources = sources
        self._ranks = ranks
        self._device = device
        self._autocasts = autocasts
        self._loader = loader or Loader()
        self._feeds = {
            source.name: Feed(source.items, source.term.batch or 0, ranks, self._loader)
            for source in sources
            if source.items
        }
        self.chunk_rows = micro_batch or _CHUNK_ROWS.on(device)
        self.rng = np.random.default_rng([seed, *b"batches"])
        self.adapts = any(source.candidates for source in self.sources)

    def draw(self, net: nn.Module) -> list[Batch]:
        """The next batch of each term, if none has a data set. All ranks make the same draws."""
        return [self.draw_from(source, net) for source in self.sources]

    def draw_from(self, source: Source, net: nn.Module) -> Batch:
        """That of one term."""
        size = source.term.batch or 0
        batch = _drawn(source, max(size, source.candidates), self.rng)
        adapts = source.candidates and size < batch.size
        return self._focused(batch, size, net) if adapts else batch

    def read(self, source: Source, step: int, last: int) -> ReadBatch:
        """That step's batch of a term with a data set. The next, up to `last`, are read ahead."""
        feed = self._feeds[source.name]
        return ReadBatch(source, feed.size, feed.own.start, feed.share(step, last))

    def loss_of(self, batch: AnyBatch, net: nn.Module) -> float:
        """Collective. The batch's part of the objective."""
        total = torch.zeros((), dtype=torch.float64, device=self._device)
        # Autograd stays on, for a term's own derivatives. No graph outlives its chunk.
        with deployed([net], self._device), values_only():
            for chunk in self.measured_chunks(batch):
                total += total_loss(net, [chunk]).detach()
        return float(self._ranks.sum(total)) / self._ranks.size

    def everything(self, most_items: int | None = None) -> list[AnyBatch]:
        """All of each fixed set, so many items of each data set, and an even draw from the others.

        It leaves `rng` as it is.
        """
        rng = copy.deepcopy(self.rng)
        batches: list[AnyBatch] = []
        for source in self.sources:
            if source.items:
                batches.append(UnreadBatch(source, source.items.at_most(most_items), self._loader))
            else:
                batches.append(Batch(source, source.drawn(rng, source.term.batch or 0)))
        return batches

    def measured_chunks(self, batch: AnyBatch) -> Iterator[TermChunk]:
        """This rank's rows, in chunks that are no larger than a step's."""
        in_a_step = min(batch.source.term.batch or batch.size, batch.size)
        own = math.ceil(in_a_step / self._ranks.size)
        return self._chunks(batch, min(own, self._least_chunk_rows))

    @property
    def _least_chunk_rows(self) -> int:
        """Those of a first-order step or of a Gauss–Newton step."""
        return min(self.chunk_rows, sizes.CHUNK_ROWS.on(self._device))

    def sample(self, source: Source) -> TermChunk | None:
        """This rank's first rows of a batch, if it has any. It leaves `rng` as it is."""
        return next(self._chunks(self.sample_batch(source), self._least_chunk_rows), None)

    def pair(self, source: Source) -> TermChunk:
        """Two points of a term whose batches have as many. They are the same on every rank."""
        batch = (
            UnreadBatch(source, source.items.at_most(2), self._loader)
            if source.items
            else self.sample_batch(source)
        )
        (points,) = parts_within(batch, slice(0, 2), 2)
        return TermChunk(source, points, len(points.tensors[0]), source.weight)

    def sample_batch(self, source: Source) -> StepBatch:
        """A batch such as a step takes. It leaves `rng` as it is."""
        if source.items:
            feed = self._feeds[source.name]
            return ReadBatch(source, feed.size, feed.own.start, feed.sample)
        return _drawn(source, source.term.batch or 0, copy.deepcopy(self.rng))

    def unrepeatable(self) -> list[str]:
        """The terms of which this rank has seen an item change between two reads."""
        return [name for name, feed in self._feeds.items() if not feed.is_repeatable]

    def own_points(self, batch: StepBatch) -> UserPoints:
        """All of this rank's share, in the user's form."""
        tensors, packed = batch.rows(self._ranks.share(batch.size))
        return packed(tensors)

    def try_on(self, net: nn.Module) -> None:
        """Evaluate each term's `sample`, for whatever hooks the network has."""
        with deployed([net], self._device), values_only():
            for chunk in filter(None, map(self.sample, self.sources)):
                chunk.loss(net)

    def _focused(self, batch: Batch, size: int, net: nn.Module) -> Batch:
        """Some of the batch, taken where the residual is large."""
        ranks = self._ranks
        found = [torch.zeros(0, dtype=torch.float64, device=self._device)]
        with deployed([net], self._device):
            for chunk in self._chunks(batch, self._least_chunk_rows):
                squares = chunk.loss(net).values.detach().reshape(chunk.size, -1)
                found.append(squares.sum(1).sqrt().to(found[0]))
        shares = [share(batch.size, rank, ranks.size) for rank in range(ranks.size)]
        norms = ranks.gather(torch.cat(found), [s.stop - s.start for s in shares]).cpu().numpy()
        if not np.isfinite(norms).all():
            raise FloatingPointError(f"the residual of {batch.source.name} holds NaN or infinity")
        # The first to arrive of exponential clocks are a draw without replacement.
        arrivals = self.rng.exponential(size=len(norms)) / (norms + (norms.mean() or 1.0))
        taken = np.sort(arrivals.argpartition(size)[:size])
        return batch._replace(chosen=taken if batch.chosen is None else batch.chosen[taken])

    def _chunks(self, batch: AnyBatch, rows: int, autocasts: bool = False) -> Iterator[TermChunk]:
        weight = batch.source.weight * self._ranks.size
        for points in parts_within(batch, self._ranks.share(batch.size), rows):
            size = len(points.tensors[0])
            yield TermChunk(batch.source, points, size, weight * size / batch.size, autocasts)

    def passes(self, batches: Sequence[StepBatch]) -> Iterator[list[TermChunk]]:
        """This rank's rows in groups, each small enough for one backward pass."""
        group: list[TermChunk] = []
        chunks = (self._chunks(batch, self.chunk_rows, self._autocasts) for batch in batches)
        for chunk in chain.from_iterable(chunks):
            if group and sum(other.size for other in group) + chunk.size > self.chunk_rows:
                yield group
                group = []
            group.append(chunk)
        if group:
            yield group

    def residuals(self, batches: Sequence[StepBatch], net: nn.Module) -> dict[str, Residuals]:
        """This rank's rows, for a Gauss–Newton step."""
        found = {}
        for batch in batches:
            source = batch.source
            residual = source.require_squared().residual
            found[source.name] = Residuals(
                net, residual, self.own_points(batch), source.term.weight, noise=source.noise
            )
        return found


def _drawn(source: Source, size: int, rng: np.random.Generator) -> Batch:
    batch = Batch(source, source.drawn(rng, size))
    if not 0 < size < batch.size:
        return batch
    return batch._replace(chosen=rng.choice(batch.size, size, replace=False, shuffle=False))


def total_loss(net: nn.Module, chunks: Sequence[TermChunk]) -> Tensor:
    """The weighted sum of the losses of these chunks."""
    return added([chunk.loss(net) for chunk in chunks])


def added(parts: Sequence[WeightedLoss]) -> Tensor:
    """The weighted sum of `parts`, with its graph."""
    first, *others = (part.values.sum() * part.weight for part in parts)
    return sum(others, first)
