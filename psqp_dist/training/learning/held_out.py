"""What a run is judged on: true values where the problem has some, or else points kept from it."""

import copy
from collections import Counter
from collections.abc import Sequence
from typing import get_args

import numpy as np
from torch import nn

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.errors import UserError
from psqp_dist.problems.base import Problem, Split
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.datasets.items import Items, items_of
from psqp_dist.training.datasets.loader import Loader
from psqp_dist.training.learning.known import Known, KnownItems
from psqp_dist.training.learning.terms import Points, Source

_LEAST_KEPT = 2  # points of a fixed set
# Points at which to validate a term that draws or reads them: more are steadier, and slower.
VALIDATED_POINTS = 1024
_MOST_DRAWS = 16  # calls for those points


def known_splits(
    problem: Problem, model: nn.Module, loader: Loader, most_items: int | None, remarks: list[str]
) -> dict[str, Known | KnownItems]:
    """The problem's `held_out` for each split that has any. A data set gives so many items."""
    known: dict[str, Known | KnownItems] = {}
    for split in get_args(Split):
        name = f"held_out({split!r})"
        with checking(name):
            given = problem.held_out(split)
            items = items_of(given, name, problem.seed)
            if items:
                known[split] = KnownItems(items.at_most(most_items), loader)
                remarks += sample_remark(f"the {split} error", items, most_items)
            elif given is not None:
                known[split] = _known_pair(given, name, model)
    return known


def known_values(problem: Problem, model: nn.Module) -> dict[str, Known]:
    """What a picture gets of each split."""
    splits = known_splits(problem, model, Loader(), None, [])
    return {split: known.shown(model) for split, known in splits.items()}


def sample_remark(figure: str, items: Items, most_items: int | None) -> list[str]:
    """In words, if a figure leaves some of these items out."""
    if most_items is None or items.count <= most_items:
        return []
    return [
        f"{figure} is measured on {most_items:,} of the {items.count:,} items of {items.name}; "
        "validation.items=null reads all"
    ]


def _known_pair(pair: object, name: str, model: nn.Module) -> Known:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise UserError(
            "held_out must return (inputs, true outputs), a Dataset of such pairs, or None. For a "
            "model called as net(x, t), that is ((x, t), true outputs)."
        )
    known = Known.of(pair[0], pair[1], model)
    if not (known.true.numel() and known.true.isfinite().all()):
        raise UserError(f"{name} gives no true outputs, or NaN or infinity in them")
    return known


def split_for_validation(
    sources: Sequence[Source], share: float, seed: int, remarks: list[str]
) -> tuple[list[Source], list[Source]]:
    """The terms to train on, and the same at other points: new draws, or a share of a fixed set."""
    rng = np.random.default_rng([seed, *b"validation"])
    trained = []
    unseen = []
    for source in sources:
        own, other = copy.copy(source), copy.copy(source)
        if source.draws:
            batch = source.term.batch or 1
            with checking(source.name):
                draws = min(max(VALIDATED_POINTS // batch, 1), _MOST_DRAWS)
                other.fixed = Points.joined([source.points(rng, batch) for _ in range(draws)])
        elif source.items and share * source.items.count >= _LEAST_KEPT:
            count = source.items.count
            kept = min(int(share * count), VALIDATED_POINTS)
            own.items, other.items = source.items.split(kept)
            remarks.append(_kept_remark(source, kept, count))
        elif source.fixed and share * len(source.fixed.tensors[0]) >= _LEAST_KEPT:
            count = len(source.fixed.tensors[0])
            kept = int(share * count)
            order = rng.permutation(count)
            own.fixed = source.fixed.at(np.sort(order[:-kept]))
            other.fixed = source.fixed.at(np.sort(order[-kept:]))
            remarks.append(_kept_remark(source, kept, count))
        elif share:
            remarks.append(f"{source.name} has too few points to keep any for validation")
        trained.append(own)
        unseen.append(other)
    return trained, unseen


def _kept_remark(source: Source, kept: int, count: int) -> str:
    return (
        f"with no held_out, {kept:,} of the {count:,} points of {source.name} are kept for "
        "validation; validation.share=0 trains on all"
    )


def redrawn(problem: Problem, model: nn.Module, drawn: Counter[str | None]) -> Constraints | None:
    """The constraints at other points; None if they have no random numbers of their own.

    A purpose that anything else has used may fix the equation itself, and keeps its numbers.
    """
    own = {
        purpose
        for purpose, count in drawn.items()
        if count and (purpose is None or count == problem._purposes[purpose])
    }
    if not own:
        return None

    def rng(purpose: str) -> np.random.Generator:
        return problem.rng(f"{purpose}, for validation" if purpose in own else purpose)

    twin = copy.copy(problem)
    vars(twin)["rng"] = rng
    return twin.constraints(model)
