"""Finds the size of each unknown coefficient, so that its units do not matter.

The damping λ·‖d‖² takes every weight to be of size 1. A network's are, and a modulus in pascals is
not. So each unknown is measured in a unit that gives it as much effect as a few of the network's
weights have, which is Marquardt's scaling for those columns alone.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.jacobian.blocks import in_dtype
from psqp_dist.jacobian.coordinates import Coordinates, Scaling
from psqp_dist.jacobian.operators import BlockOperator, in_blocks
from psqp_dist.parallel.layout import Layout
from psqp_dist.step.constraint_rows import ConstraintRows
from psqp_dist.step.gauss_newton.residuals import ResidualRows

_SEPARATE_UP_TO = 16  # entries of a parameter that each get a size. More share one
_LAYER_WORDS = ("weight", "bias", "original")  # the last is that of a parametrization
_EFFECT = 3.0  # of an unknown, over a typical weight's. Natural units give about that
_GROWTH = 1.2  # of a size in a step, so that a column that is dying out causes no leap
_NATURAL = 1e3  # with no network to compare with, sizes within this factor of 1 count as 1


class Unknown(NamedTuple):
    """Coordinates of one parameter that have one size."""

    param: int
    span: slice

    @property
    def count(self) -> int:  # type: ignore[override]
        """Of its coordinates."""
        return self.span.stop - self.span.start


class Sensitivities:
    """The squared lengths of the columns of A: the network's together, and each unknown's apart.

    They cost a pass over A, which is made only when they are asked for.

    Args:
        models: In which the parameters' names are looked up.
    """

    def __init__(
        self, residuals: ResidualRows, models: Iterable[nn.Module], layout: Layout
    ) -> None:
        self._residuals = residuals
        self._layout = layout
        in_layers = {id(param) for model in models for param in _parameters_of_layers(model)}
        self.unknowns = [
            unknown
            for number, param in enumerate(layout.params)
            if id(param) not in in_layers and (param.ndim < 2 or param.numel() <= _SEPARATE_UP_TO)
            for unknown in _unknowns_of(number, layout)
        ]

    @cached_property
    def of_terms(self) -> list[Tensor]:
        """Collective. For each column of each term: Σr², and then what `_of_rows` has, summed."""
        return self._residuals.column_sums(self._of_rows, 1 + len(self.unknowns))

    def _of_rows(self, jacobian: BlockOperator) -> Tensor:
        """For each row, its squared length in the network's columns, and in each unknown's."""
        if not self.unknowns:
            return jacobian.squared_row_norms()[:, None]
        apart = {unknown.param for unknown in self.unknowns}
        columns = [torch.zeros(jacobian.m, 1, dtype=torch.float64, device=jacobian.device)]
        for number, span in enumerate(self._layout.spans):
            own = BlockOperator([in_dtype(b, torch.float64) for b in jacobian.within(span)])
            if number not in apart:
                columns[0] += own.squared_row_norms()[:, None]
            elif own.n <= _SEPARATE_UP_TO:
                columns.append(own.dense().square())
            else:
                columns.append(own.squared_row_norms()[:, None])
        return torch.cat(columns, 1)

    def sizes(self, constraints: ConstraintRows, stored: Sequence[float]) -> tuple[float, ...]:
        """Collective. The first coordinate and the size of each unknown that has shown one.

        Args:
            stored: What it gave in the last step.
        """
        if not self.unknowns:
            return ()
        layout = self._layout
        terms = torch.cat(self.of_terms)
        parts = self._of_rows(in_blocks(constraints.jacobian)).split(constraints.names().heights)
        x = layout.read().double()
        squares = torch.stack(
            [x.new_zeros(()), *(x[u.span].square().mean() for u in self.unknowns)]
        )
        table = layout.ranks.first(torch.stack([squares, *(part.sum(0) for part in parts)])).cpu()
        groups = torch.cat([terms[:, 1:], table[1:]])

        in_network = layout.size - sum(unknown.count for unknown in self.unknowns)
        last = _by_start(stored)
        found: list[float] = []
        for column, unknown in enumerate(self.unknowns, 1):
            magnitude = math.sqrt(table[0, column])
            before = last.get(unknown.span.start)
            relative = _least_ratio(groups[:, 0], groups[:, column])
            if relative:
                size = _EFFECT * relative * math.sqrt(unknown.count / in_network)
                size = min(size, max(_GROWTH * before, magnitude)) if before else size
            else:
                reach = _least_ratio(terms[:, 0], terms[:, 1 + column])
                size = _size_alone(max(magnitude, reach), before)
            if size:
                found += unknown.span.start, size
        return tuple(found)

    def curvatures(self, sizes: Sequence[float]) -> list[Tensor]:
        """Collective. For each column of each term, the sum of its rows' squared lengths."""
        by_start = _by_start(sizes)
        factors = [1.0, *(by_start.get(unknown.span.start, 1.0) ** 2 for unknown in self.unknowns)]
        return [table[:, 1:] @ table.new_tensor(factors) for table in self.of_terms]


def _parameters_of_layers(model: nn.Module) -> Iterator[Tensor]:
    """The weights and biases of torch's own layers, and of others that have both."""
    for module in model.modules():
        home = type(module).__module__
        is_torchs = home.startswith("torch.nn") and not home.endswith((".container", ".module"))
        if is_torchs or (hasattr(module, "weight") and hasattr(module, "bias")):
            for name, param in module.named_parameters(recurse=False):
                if any(word in name for word in _LAYER_WORDS):
                    yield param


def _unknowns_of(number: int, layout: Layout) -> list[Unknown]:
    span = layout.spans[number]
    if span.stop - span.start > _SEPARATE_UP_TO:
        return [Unknown(number, span)]
    return [Unknown(number, slice(start, start + 1)) for start in range(span.start, span.stop)]


def _by_start(sizes: Sequence[float]) -> dict[int, float]:
    return {round(start): size for start, size in zip(sizes[::2], sizes[1::2], strict=True)}


def _least_ratio(above: Tensor, below: Tensor) -> float:
    """The least √(above / below) where both are positive, or 0 if they are nowhere."""
    ratios = (above / below).sqrt().tolist()
    return min((ratio for ratio in ratios if 0 < ratio < math.inf), default=0.0)


def _size_alone(measured: float, before: float | None) -> float:
    """Of an unknown that meets no network, given its magnitude or the move that r asks of it."""
    if before and not measured > _NATURAL * before:
        # A natural unknown stays so as it goes to 0.
        has_shrunk = before != 1 and 0 < measured < before / _NATURAL
        if not has_shrunk:
            return before
    return 1.0 if 1 / _NATURAL <= measured <= _NATURAL else measured


def coordinates_for(sizes: Sequence[float], rates: Sequence[float], layout: Layout) -> Coordinates:
    """Those in which each unknown has size 1, and each parameter's rate is the greatest."""
    by_start = {start: size for start, size in _by_start(sizes).items() if size != 1}
    if not by_start and min(rates) == max(rates):
        return Coordinates()
    by_param = {
        number: [by_start.get(unknown.span.start, 1.0) for unknown in _unknowns_of(number, layout)]
        for number, span in enumerate(layout.spans)
        if any(span.start <= start < span.stop for start in by_start)
    }
    shares = [rate / max(rates) if max(rates) else 1.0 for rate in rates]
    return Scaling(shares, by_param, layout)
