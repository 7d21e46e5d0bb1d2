"""A problem's terms, checked, with their points as tensors."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from psqp_dist.constraints.points import checked_noise
from psqp_dist.constraints.samples import Sample
from psqp_dist.errors import UserError
from psqp_dist.problems.base import Squared, Term
from psqp_dist.problems.drawing import StagedDraw
from psqp_dist.runtime.higher_order import FusedDropoutError, FusedRecurrenceError, HigherOrderMode
from psqp_dist.runtime.settings import without_cudnn
from psqp_dist.training.datasets.collation import Collated
from psqp_dist.training.datasets.items import items_of

_NO_MODEL = nn.Module()  # for which points keep their dtype and their device


class Points(NamedTuple):
    """Some of a term's points."""

    tensors: Sequence[Tensor]  # with a row for each point
    packed: Callable[[Sequence[Tensor]], object]  # from such tensors to the user's own form

    def at(self, rows: NDArray[np.integer]) -> "Points":
        """The points with these numbers."""
        index = torch.from_numpy(rows).to(self.tensors[0].device, non_blocking=True)
        return self._replace(tensors=[t.detach().index_select(0, index) for t in self.tensors])

    @staticmethod
    def joined(several: Sequence["Points"]) -> "Points":
        """All of them, from end to end."""
        columns = zip(*(points.tensors for points in several), strict=True)
        return several[0]._replace(tensors=list(map(torch.cat, columns)))


class Source:
    """A term, and what has been learned about it.

    Attributes:
        fixed: Its points, if they are in memory.
        items: Those of its data set, if it has one.
        draws: It has neither, but a function that makes new points.
    """

    def __init__(
        self, term: Term, name: str, model: nn.Module, compiles: bool = False, seed: int = 0
    ) -> None:
        self.term = _compiled(term) if compiles else term
        self.name = name
        self._model = model
        self._compiles = compiles
        # A GPU's quickest kernels, until the term takes derivatives through one that has none.
        self._fuses = True
        self._uses_cudnn = True
        self.candidates = (term.loss.candidates if isinstance(term.loss, Squared) else 0) or 0
        self._differentiates = False  # by its points, which is dearer for those that do not
        self.noise = term.loss.noise if isinstance(term.loss, Squared) else None
        self.items = items_of(term.points, name, seed)
        self.draws = callable(term.points) and not self.items
        self._check()
        # In a loss that is measured, and not stepped on, a weight of "auto" counts as 1.
        self.weight = 1.0 if isinstance(term.weight, str) else term.weight
        self.fixed = None if self.draws or self.items else self._checked(term.points, model)

    def _check(self) -> None:
        term = self.term
        fault = None
        if not callable(term.loss.residual if isinstance(term.loss, Squared) else term.loss):
            fault = "its first argument must be a function (net, points)"
        elif term.batch is not None and not (isinstance(term.batch, Integral) and term.batch >= 1):
            fault = f"a Term's batch must be a whole number of at least 1, not {term.batch!r}"
        elif isinstance(term.weight, str) and term.weight != "auto":
            fault = f"a Term's weight must be a number or 'auto', not {term.weight!r}"
        elif not (isinstance(term.weight, str) or math.isfinite(term.weight)):
            fault = f"a Term's weight must be finite, not {term.weight}"
        elif self.items and term.batch is None:
            fault = "a Term with a Dataset needs a batch size, such as batch=32"
        elif self.items and self.candidates:
            fault = "candidates needs points that every rank has. With a Dataset, leave it out"
        elif self.candidates and not (term.batch and term.batch <= self.candidates):
            fault = f"{self.candidates} candidates needs a batch no larger, not {term.batch}"
        elif self.draws and term.batch is None:
            fault = "a Term that draws its points needs a batch size"
        if fault:
            raise UserError(f"{self.name}: {fault}")
        try:
            checked_noise(self.noise)
        except (TypeError, ValueError) as error:
            raise UserError(f"{self.name}: {error}") from None

    def _checked(self, points: object, model: nn.Module) -> Points:
        try:
            sample = Sample(points, model)
        except (TypeError, ValueError) as error:
            raise UserError(f"{self.name}: {error}") from None
        if not sample.count:
            raise UserError(f"{self.name} has no points")
        return Points(sample.tensors, sample.packed)

    def points(self, rng: np.random.Generator, count: int) -> Points:
        """All the fixed points, or so many new ones."""
        return self.fitted(self.drawn(rng, count))

    def drawn(self, rng: np.random.Generator, count: int) -> Points:
        """The same, with no more done than all ranks must. Any rows of them go on to `fitted`."""
        if self.fixed:
            return self.fixed
        draw = self.term.points
        if not isinstance(draw, StagedDraw):
            return self._checked(draw(rng, count), _NO_MODEL)
        numbers = [torch.from_numpy(array) for array in draw.numbers(rng, count)]
        return Points(numbers, lambda rows: draw.points(*(tensor.numpy() for tensor in rows)))

    def fitted(self, drawn: Points) -> Points:
        """Drawn points as the loss takes them: on the model's device, and in its dtype."""
        if self.fixed:
            return drawn
        sample = Sample(drawn.packed(drawn.tensors), self._model)
        return Points(sample.tensors, sample.packed)

    def of_items(self, batch: Collated) -> Points:
        """The same for some of its data set's items."""
        return self._checked(batch, self._model)

    def values(self, net: nn.Module, points: Points) -> Tensor:
        """The term's loss at these points. Any call may take derivatives, so each is watched."""
        if self._compiles:  # a compiled graph refuses second derivatives
            return self._values(net, points)
        try:
            return self._watched(net, points)
        except FusedDropoutError:
            self._fuses = False
        except FusedRecurrenceError:
            self._fuses = False
            self._uses_cudnn = False  # for all of the loss, since TorchScript may hide the layer
        return self._watched(net, points)

    def _watched(self, net: nn.Module, points: Points) -> Tensor:
        with nullcontext() if self._uses_cudnn else without_cudnn(), HigherOrderMode(self._fuses):
            return self._values(net, points)

    def _values(self, net: nn.Module, points: Points) -> Tensor:
        if not self._differentiates:
            try:
                return self.term.loss(net, points.packed(points.tensors))
            except RuntimeError as error:
                if "not require grad" not in str(error):
                    raise
                self._differentiates = True
        tensors = [t.detach().requires_grad_(t.is_floating_point()) for t in points.tensors]
        return self.term.loss(net, points.packed(tensors))

    def require_squared(self) -> Squared:
        """The term's loss, which must be a mean of squares."""
        if not isinstance(self.term.loss, Squared):
            raise UserError(
                f"sqp-gauss-newton needs a sum of squares, but {self.name} is a plain Term. Write "
                "it as Term.squared(residual, ...), or use sqp-soap."
            )
        return self.term.loss


def sources_of(
    terms: object, model: nn.Module, compiles: bool = False, seed: int = 0
) -> list[Source]:
    """A source for each of the terms that a problem has returned."""
    sources: list[Source] = []
    if isinstance(terms, Term | dict) or not isinstance(terms, Iterable):
        raise UserError(f"terms must return a list of Term, not {type(terms).__name__}")
    for position, term in enumerate(terms):
        if not isinstance(term, Term):
            raise UserError(f"terms[{position}] must be a Term, not {type(term).__name__}")
        name = str(term.name or f"terms[{position}]")
        if any(name == source.name for source in sources):
            raise UserError(f"two terms are named {name!r}")
        sources.append(Source(term, name, model, compiles, seed))
    return sources


def _compiled(term: Term) -> Term:
    """The term under `torch.compile`. `derivatives` keeps its own kernels, between two graphs."""
    loss = term.loss
    if isinstance(loss, Squared):
        return replace(term, loss=replace(loss, residual=torch.compile(loss.residual)))
    return replace(term, loss=torch.compile(loss))
