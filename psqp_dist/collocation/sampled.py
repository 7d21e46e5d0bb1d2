"""Residuals and constraints that choose their own points, and move them to where they fail."""

import warnings
from collections.abc import Callable
from numbers import Integral

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.collocation.spreading import (
    Floats,
    Numbers,
    coordinates_of,
    farthest_points,
    in_unit_box,
    stratified,
)
from psqp_dist.collocation.trust import flat_doubt, overfit_doubt, spread_of
from psqp_dist.constraints.points import (
    PointConstraints,
    PointFunction,
    Residual,
    Residuals,
    Weight,
)
from psqp_dist.constraints.samples import Sample, UserPoints
from psqp_dist.jacobian.pointwise import Subsets
from psqp_dist.parallel.ranks import ProcessGroup, Ranks
from psqp_dist.runtime import sizes
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.randomness import Draws

Draw = Callable[[np.random.Generator, int], UserPoints]

# Points are kept while the residual at new ones is no more than so many times that at them.
KEPT_EXCESS = 2.0
# The steps between two calls of `refine`, where we make them. New points of a condition lose the
# rows that were held for five steps, so none come after this share of a run.
REVIEW_EVERY = 10
CONDITIONS_EVERY = 30
SETTLING = 0.85
_CANDIDATES = 6  # that are drawn for each point that is taken. Each costs one evaluation


def errors_at(function: PointFunction, sample: Sample, ranks: Ranks) -> Floats:
    """Collective. The sizes of its values, with a row for each point. The ranks divide them."""
    own = ranks.share(sample.count)
    size = sizes.CHUNK_ROWS.on(sample.device)
    chunks = [slice(top, min(top + size, own.stop)) for top in range(own.start, own.stop, size)]
    with ranks.together(), deployed([function.model], sample.device) as deployment:
        subsets = Subsets(function, sample, deployment)
        parts = []
        for chunk in chunks or [slice(0, 1)]:  # a rank without points must learn their form
            values = subsets.shaped(chunk, Draws(consumes=False))
            count = chunk.stop - chunk.start
            if values.shape[:1] != (count,):
                raise ValueError(
                    f"to choose among points, the residual must give a row for each, but it gives "
                    f"the shape {tuple(values.shape)} for {count}"
                )
            parts.append(values.reshape(count, -1).abs().double())
        errors = parts[0].new_zeros(sample.count, parts[0].shape[1])
        errors[own] = torch.cat(parts)[: own.stop - own.start]
        found = ranks.sum(errors).cpu().numpy()
    if not np.isfinite(found).all():
        point = coordinates_of(sample)[~np.isfinite(found).all(1)][0]
        raise FloatingPointError(f"the residual is NaN or infinite at the point {point.tolist()}")
    return found


def _density(errors: Floats) -> Floats:
    """Half of it is even, and half in proportion to the errors. No column's unit matters."""
    typical = np.sqrt(np.square(errors).mean(0))
    size = np.linalg.norm(errors / np.where(typical > 0, typical, 1.0), axis=1)
    return 1 + size / (size.mean() or 1.0)


def _ratio(above: Floats, below: Floats) -> float:
    """The greatest, over the columns in which either is positive."""
    with np.errstate(divide="ignore"):
        return float((above[above > 0] / below[above > 0]).max(initial=0.0))


def _rows(sample: Sample, numbers: Numbers) -> list[Tensor]:
    index = torch.from_numpy(numbers).to(sample.device)
    return [tensor.detach()[index] for tensor in sample.tensors]


def _taken(sample: Sample, numbers: Numbers) -> UserPoints:
    return sample.packed(_rows(sample, numbers))


def _require_count(count: object) -> None:
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a whole number of at least 1, not {count!r}")


class SampledResiduals(Residuals):
    """`Residuals` at points that it draws itself, and keeps for as long as that pays.

    Fixed points let Gauss–Newton converge much further than new ones at every step, until the
    network fits them and not what lies between. Call `refine` every ten steps or so.

    Args:
        draw: `draw(rng, count)` gives so many random points of the region, from a NumPy generator.
            Of a tuple or a dict, the first array holds the coordinates.
        count: The points of a step, on all the ranks together. It may be changed later.
        seed: Of the generator, which is the same on every rank.
        process_group: The ranks that divide the points, and must all call its methods.
    """

    def __init__(
        self,
        model: nn.Module,
        residual: Residual,
        draw: Draw,
        count: int,
        weight: Weight = 1.0,
        *,
        seed: int = 0,
        process_group: ProcessGroup = None,
    ) -> None:
        _require_count(count)
        self.count = count
        self._draw = draw
        self._rng = np.random.default_rng(seed)
        self._group = process_group
        candidates = draw(self._rng, _CANDIDATES * count)
        super().__init__(model, residual, candidates, weight)
        sample = Sample(candidates, self.model)
        self._take(_taken(sample, self._chosen(sample, np.ones(sample.count))))
        self._first_spread = self._spread()

    def _ranks(self, sample: Sample) -> Ranks:
        return Ranks(sample.device, self._group)

    def _errors(self, sample: Sample) -> Floats:
        return errors_at(self, sample, self._ranks(sample))

    def _chosen(self, sample: Sample, density: Floats) -> Numbers:
        return stratified(in_unit_box(coordinates_of(sample)), density, self.count, self._rng)

    def _take(self, points: UserPoints) -> None:
        self._all = points
        # Neighbours go to different ranks, so that each has some of every part of the region.
        sample = Sample(points, self.model)
        ranks = self._ranks(sample)
        self.points = _taken(sample, np.arange(ranks.rank, sample.count, ranks.size))

    def _fresh(self, draw: Draw) -> tuple[Sample, Numbers, float]:
        """Candidates, those that would be taken, and their residual over the present points'."""
        sample = Sample(draw(self._rng, _CANDIDATES * self.count), self.model)
        errors = self._errors(sample)
        numbers = self._chosen(sample, _density(errors))
        own = self._errors(Sample(self._all, self.model))
        excess = _ratio(np.square(errors[numbers]).mean(0), np.square(own).mean(0)) ** 0.5
        return sample, numbers, excess

    def refine(self, always: bool = False) -> float:
        """Replace half of the points, if the residual is twice as large at new ones.

        Those lie partly evenly, and partly where the residual is large.

        Args:
            always: Replace them all, in any case.

        Returns:
            The root mean square at the new points over that at the old, for the worst column.
        """
        sample, numbers, excess = self._fresh(self._draw)
        if always or len(numbers) == sample.count:
            self._take(_taken(sample, numbers))
        elif excess > KEPT_EXCESS:
            old = Sample(self._all, self.model)
            kept = self._rng.permutation(old.count)[: len(numbers) // 2]
            new = numbers[np.linspace(0, len(numbers) - 1, len(numbers) - len(kept)).astype(int)]
            halves = zip(_rows(old, kept), _rows(sample, new), strict=True)
            self._take(sample.packed(list(map(torch.cat, halves))))
        return excess

    def _spread(self) -> Tensor | None:
        return spread_of(self.model, lambda: self._errors(Sample(self._all, self.model)))

    def _flatness(self) -> list[str]:
        return flat_doubt(self._first_spread, self._spread())

    def _excess(self, draw: Draw | None = None) -> float:
        return self._fresh(draw or self._draw)[2]

    def check(self) -> bool:
        """Warn if the residual is far larger on fresh points, or the solution has become flat.

        Returns:
            Whether there was no such reason to doubt it.
        """
        doubts = overfit_doubt("this term", self._excess()) + self._flatness()
        for doubt in doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return not doubts


class SampledConstraints(PointConstraints):
    """`PointConstraints` at `count` of the points in `pool`, which cover it evenly.

    The pool may be as uneven as it likes. Call `refine` now and then, to close the gaps in which
    the error is greatest.

    Args:
        pool: Many points at which the condition is to hold, the same on every rank. Of a tuple or
            a dict, the first array holds the coordinates.
        process_group: The ranks that must all call `refine`.

    Attributes:
        chosen: The numbers of the present points in the pool.
    """

    def __init__(
        self,
        model: nn.Module,
        residual: Residual,
        pool: UserPoints,
        count: int,
        *,
        process_group: ProcessGroup = None,
    ) -> None:
        _require_count(count)
        super().__init__(model, residual, pool)
        self._pool = pool
        self._group = process_group
        self._coordinates = in_unit_box(coordinates_of(Sample(pool, self.model)))
        self._take(farthest_points(self._coordinates, count))

    def _take(self, chosen: Numbers) -> None:
        self.chosen = chosen
        self.points = _taken(Sample(self._pool, self.model), chosen)

    def _errors(self) -> Floats:
        sample = Sample(self._pool, self.model)
        return errors_at(self, sample, Ranks(sample.device, self._group))

    def refine(self) -> float:
        """Choose the points anew, more densely where the error is large, if it is twice theirs.

        Returns:
            The greatest error in the whole pool.
        """
        errors = self._errors()
        if _ratio(errors.max(0), errors[self.chosen].max(0)) > KEPT_EXCESS:
            self._take(farthest_points(self._coordinates, len(self.chosen), _density(errors) ** 2))
        return float(errors.max())
