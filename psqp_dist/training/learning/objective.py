"""Draws each step's global batch, and gives this rank's share of the loss."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constants import filled
from psqp_dist.constraints.isolation import deployed
from psqp_dist.constraints.points import Residuals
from psqp_dist.errors import UserError
from psqp_dist.problems.base import Squared, Term
from psqp_dist.sharding.ranks import Ranks, share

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


class Source:
    """A term, and what has been learned about it."""

    def __init__(self, term: Term, position: int) -> None:
        _check(term)
        self.term, self.name = term, term.name or f"terms[{position}]"
        self.candidates = (term.loss.candidates if isinstance(term.loss, Squared) else 0) or 0
        self._differentiates = False  # by its points, which is dearer for those that do not

    def values(self, net: nn.Module, points: Any) -> Any:
        if not self._differentiates:
            try:
                return self.term.loss(net, points)
            except RuntimeError as error:
                if "not require grad" not in str(error):
                    raise
                self._differentiates = True
        tensors = [t.detach().requires_grad_(t.is_floating_point()) for t in _listed(points)]
        return self.term.loss(net, tuple(tensors) if isinstance(points, tuple) else tensors[0])


class Batch(NamedTuple):
    """Some points of one term: those at `chosen`, or all."""

    source: Source
    points: Any
    chosen: Any = None

    @property
    def size(self) -> int:
        return len(_listed(self.points)[0] if self.chosen is None else self.chosen)

    def rows(self, span: slice) -> Any:
        tensors = _listed(self.points)
        if self.chosen is not None:
            index = torch.from_numpy(self.chosen[span]).to(tensors[0].device, non_blocking=True)
            parts = [tensor.index_select(0, index) for tensor in tensors]
        else:
            whole = span.stop - span.start == self.size
            parts = [(t if whole else t[span]).detach() for t in tensors]
        return tuple(parts) if isinstance(self.points, tuple) else parts[0]


class Chunk(NamedTuple):
    source: Source
    points: Any
    size: int
    weight: float  # of this chunk's mean, so that the ranks' mean is the objective

    def loss(self, net: nn.Module) -> Part:
        values, rows = self.source.values(net, self.points), self.size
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
        self.sources = [Source(term, position) for position, term in enumerate(terms)]
        names = [source.name for source in self.sources]
        if twice := [name for name in names if names.count(name) > 1]:
            raise UserError(f"two terms are named {twice[0]!r}")
        self._ranks, self._device = ranks, device
        self._rows = _CHUNK_ROWS[device.type == "cpu"]
        self.rng = np.random.default_rng([seed, *b"batches"])
        self.adapts = any(source.candidates for source in self.sources)

    def draw(self, net: nn.Module) -> list[Batch]:
        """The next batch of each term. All ranks make the same draws."""
        batches = []
        for source in self.sources:
            size = source.term.batch or 0
            batch = self._drawn(source, max(size, source.candidates))
            adapts = source.candidates and size < batch.size
            batches.append(self._focused(batch, size, net) if adapts else batch)
        return batches

    def everything(self) -> list[Batch]:
        """All the points of each term that has a fixed set, and an even draw from the others."""
        sizes = ((s.term.batch or 0) * callable(s.term.points) for s in self.sources)
        return list(map(self._drawn, self.sources, sizes))

    def _drawn(self, source: Source, size: int) -> Batch:
        points = source.term.points
        batch = Batch(source, points(self.rng, size) if callable(points) else points)
        if not 0 < size < batch.size:
            return batch
        return batch._replace(
            chosen=self.rng.choice(batch.size, size, replace=False, shuffle=False)
        )

    def _focused(self, batch: Batch, size: int, net: nn.Module) -> Batch:
        """Some of the batch, taken where the residual is large."""
        ranks, found = self._ranks, [torch.zeros(0, dtype=torch.float64, device=self._device)]
        with deployed([net], self._device):
            for chunk in self._chunks(batch):
                squares = chunk.loss(net).values.detach().reshape(chunk.size, -1)
                found.append(squares.sum(1).sqrt().to(found[0]))
        shares = [share(batch.size, rank, ranks.size) for rank in range(ranks.size)]
        sizes = ranks.gather(torch.cat(found), [s.stop - s.start for s in shares]).cpu().numpy()
        if not np.isfinite(sizes).all():
            raise FloatingPointError(f"the residual of {batch.source.name} holds NaN or infinity")
        # The first to arrive of exponential clocks are a draw without replacement.
        arrivals = self.rng.exponential(size=len(sizes)) / (sizes + (sizes.mean() or 1.0))
        taken = np.sort(arrivals.argpartition(size)[:size])
        return batch._replace(chosen=taken if batch.chosen is None else batch.chosen[taken])

    def _chunks(self, batch: Batch) -> Iterator[Chunk]:
        own, weight = self._ranks.share(batch.size), batch.source.term.weight * self._ranks.size
        for start in range(own.start, own.stop, self._rows):
            size = min(self._rows, own.stop - start)
            points = batch.rows(slice(start, start + size))
            yield Chunk(batch.source, points, size, weight * size / batch.size)

    def passes(self, batches: Sequence[Batch]) -> Iterator[list[Chunk]]:
        """This rank's rows in groups, each small enough for one backward pass."""
        group: list[Chunk] = []
        for chunk in (chunk for batch in batches for chunk in self._chunks(batch)):
            if group and sum(other.size for other in group) + chunk.size > self._rows:
                yield group
                group = []
            group.append(chunk)
        if group:
            yield group

    def residuals(self, batches: Sequence[Batch], net: nn.Module) -> dict[str, Residuals]:
        """This rank's rows, for a Gauss–Newton step."""
        return {
            batch.source.name: Residuals(
                net,
                residual_of(batch.source),
                batch.rows(self._ranks.share(batch.size)),
                batch.source.term.weight,
            )
            for batch in batches
        }


def residual_of(source: Source) -> Callable[[Any, Any], Tensor]:
    if not isinstance(source.term.loss, Squared):
        raise UserError(
            f"sqp-gauss-newton needs a sum of squares, but {source.name} is a plain Term. Write it "
            "as Term.squared(residual, ...), or use sqp-soap."
        )
    return source.term.loss.residual


def compiled(term: Term) -> Term:
    """The term under `torch.compile`. `derivatives` keeps its own kernels, between two graphs."""
    if isinstance(loss := term.loss, Squared):
        return replace(term, loss=replace(loss, residual=torch.compile(loss.residual)))
    return replace(term, loss=torch.compile(loss))


def total_loss(net: nn.Module, chunks: Sequence[Chunk]) -> Tensor:
    return _added([chunk.loss(net) for chunk in chunks])


def _added(parts: Sequence[Part]) -> Tensor:
    first, *others = (values.sum() * weight for values, weight in parts)
    return sum(others, first)


def _listed(points: Any) -> Sequence[Tensor]:
    return points if isinstance(points, tuple) else (points,)


def _check(term: Term) -> None:
    if term.batch is not None and term.batch < 1:
        raise UserError(f"a Term's batch must be at least 1, not {term.batch}")
    candidates = term.loss.candidates if isinstance(term.loss, Squared) else None
    if candidates is not None and not (term.batch and term.batch <= candidates):
        raise UserError(
            f"a Term that has {candidates} candidates needs a batch no larger, not {term.batch}"
        )
    if callable(term.points):
        if term.batch is None:
            raise UserError("a Term that draws its points needs a batch size")
        return
    tensors = _listed(term.points)
    if not all(isinstance(tensor, Tensor) and tensor.ndim for tensor in tensors):
        raise UserError(
            "a Term's points must be a tensor or a tuple of tensors; see Problem.tensor"
        )
    if len(lengths := {len(tensor) for tensor in tensors}) != 1:
        raise UserError(f"a Term's tensors must have one length, not {sorted(lengths)}")
