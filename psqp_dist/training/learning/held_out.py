"""What a run is judged on: true values where the problem has some, or else points kept from it."""

import copy
import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.constraints.samples import Sample
from psqp_dist.errors import UserError
from psqp_dist.problems.base import Problem, Split
from psqp_dist.problems.mistakes import checking
from psqp_dist.runtime.settings import full_precision
from psqp_dist.training.learning.terms import Points, Source

_MOST_ROWS = 8192  # that are predicted at once
_LEAST_KEPT = 2  # points of a fixed set
_DRAWN = 1024  # points at which to validate a term that draws them: more are steadier, and slower
_MOST_DRAWS = 16  # calls for those points


class Known(NamedTuple):
    """The inputs of one split, and the true outputs at them."""

    inputs: Sample
    true: Tensor
    chunk_rows: int = _MOST_ROWS

    @classmethod
    def of(cls, inputs: object, true: object, model: nn.Module) -> "Known":
        """On the model's device, and in its dtype."""
        outputs = Sample(true, model).tensors
        if len(outputs) > 1:
            raise UserError(f"held_out must give its true outputs as one array, not {len(outputs)}")
        return cls(Sample(inputs, model), outputs[0])

    def fitted_to(self, model: nn.Module) -> "Known":
        """The same, on another model's device and in its dtype."""
        fitted = Known.of(self.inputs.packed(self.inputs.tensors), self.true, model)
        return fitted._replace(chunk_rows=self.chunk_rows)

    def limited_to(self, numbers: int) -> "Known":
        """The same, in chunks whose inputs hold at most so many numbers, or else one row."""
        in_a_row = sum(tensor[0].numel() for tensor in self.inputs.tensors)
        rows = numbers // max(in_a_row, 1)
        return self._replace(chunk_rows=min(max(rows, 1), _MOST_ROWS))

    def predicted(self, model: nn.Module) -> Tensor:
        """The model's outputs at the inputs, in evaluation mode and full precision."""
        return self._predicted(model, self.inputs.tensors, self.true.shape)

    def _predicted(self, model: nn.Module, inputs: Sequence[Tensor], shape: torch.Size) -> Tensor:
        modes = [(module, module.training) for module in model.modules()]
        model.eval()
        try:
            with torch.no_grad(), full_precision(self.true.device):
                chunks = zip(*(t.split(self.chunk_rows) for t in inputs), strict=True)
                found = [_tensor(_called(model, self.inputs.packed(chunk))) for chunk in chunks]
        finally:
            for module, mode in modes:
                module.training = mode
        predicted = torch.cat(found)
        if predicted.shape != shape:
            raise UserError(
                f"held_out gives true outputs of shape {tuple(shape)}, but the model "
                f"predicts {tuple(predicted.shape)}"
            )
        return predicted

    def squared_error(self, model: nn.Module, rows: slice) -> Tensor | float:
        """The part that these inputs have in the square of the relative L2 error.

        Where all true values are 0, the error is the root mean square.
        """
        if rows.start == rows.stop:
            return 0.0
        true = self.true if self.true.is_complex() else self.true.double()
        size = torch.where(true.any(), true.norm(), true.numel() ** 0.5)
        own = true.unflatten(0, (self.inputs.count, -1))[rows].flatten(0, 1)
        predicted = self._predicted(model, [t[rows] for t in self.inputs.tensors], own.shape)
        return ((predicted - own).norm() / size).double().square()


def _tensor(output: object) -> Tensor:
    if not isinstance(output, Tensor):
        kind = type(output).__name__
        raise UserError(f"held_out needs a model that returns one tensor, not a {kind}")
    return output


def _called(model: nn.Module, inputs: Any) -> object:
    """Several inputs are the model's several arguments, if it takes them so."""
    if isinstance(inputs, Tensor):
        return model(inputs)
    args, kwargs = ((), inputs) if isinstance(inputs, Mapping) else (inputs, {})
    try:
        inspect.signature(model.forward).bind(*args, **kwargs)
    except TypeError:
        return model(inputs)
    return model(*args, **kwargs)


def known_values(problem: Problem, model: nn.Module) -> dict[str, Known]:
    """The problem's `held_out`, checked, for each split that has any."""
    known = {}
    for split in get_args(Split):
        with checking(f"held_out({split!r})"):
            pair = problem.held_out(split)
            if pair is None:
                continue
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise UserError(
                    "held_out must return (inputs, true outputs) or None. For a model called as "
                    "net(x, t), that is ((x, t), true outputs)."
                )
            known[split] = Known.of(pair[0], pair[1], model)
        if not (known[split].true.numel() and known[split].true.isfinite().all()):
            raise UserError(
                f"held_out({split!r}) gives no true outputs, or NaN or infinity in them"
            )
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
        count = len(source.fixed.tensors[0]) if source.fixed else 0
        kept = int(share * count)
        if source.fixed is None:
            batch = source.term.batch or 1
            with checking(source.name):
                draws = min(max(_DRAWN // batch, 1), _MOST_DRAWS)
                other.fixed = Points.joined([source.points(rng, batch) for _ in range(draws)])
        elif kept >= _LEAST_KEPT:
            order = rng.permutation(count)
            own.fixed = source.fixed.at(np.sort(order[:-kept]))
            other.fixed = source.fixed.at(np.sort(order[-kept:]))
            remarks.append(
                f"with no held_out, {kept:,} of the {count:,} points of {source.name} are kept for "
                "validation; validation.share=0 trains on all"
            )
        elif share:
            remarks.append(f"{source.name} has too few points to keep any for validation")
        trained.append(own)
        unseen.append(other)
    return trained, unseen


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
