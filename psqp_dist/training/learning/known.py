"""A split's inputs with their true outputs, in memory or in a data set, and the error at them."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.constraints.samples import Sample
from psqp_dist.errors import UserError
from psqp_dist.runtime.settings import full_precision
from psqp_dist.training.datasets.collation import Collated
from psqp_dist.training.datasets.items import Items, Request
from psqp_dist.training.datasets.loader import Loader

MOST_ROWS = 8192  # that are predicted at once
_SHOWN_ITEMS = 256  # of a data set, in a picture
_SHOWN_NUMBERS = 2**24  # in those items, unless they are only one


class Known(NamedTuple):
    """The inputs of one split, and the true outputs at them."""

    inputs: Sample
    true: Tensor
    chunk_rows: int = MOST_ROWS

    @classmethod
    def of(cls, inputs: object, true: object, model: nn.Module) -> "Known":
        """On the model's device, and in its dtype."""
        outputs = Sample(true, model).tensors
        if len(outputs) > 1:
            raise UserError(f"held_out must give its true outputs as one array, not {len(outputs)}")
        return cls(Sample(inputs, model), outputs[0])

    @property
    def size(self) -> int:
        """The number of its inputs."""
        return self.inputs.count

    def shown(self, model: nn.Module) -> "Known":
        """What a picture gets: all of it, on that model's device and in its dtype."""
        fitted = Known.of(self.inputs.packed(self.inputs.tensors), self.true, model)
        return fitted._replace(chunk_rows=self.chunk_rows)

    def rows_within(self, numbers: int) -> int:
        """How many inputs hold at most so many numbers, or else 1."""
        in_a_row = sum(tensor[0].numel() for tensor in self.inputs.tensors)
        return max(numbers // max(in_a_row, 1), 1)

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

    def error_sums(self, model: nn.Module, rows: slice) -> Tensor:
        """At these inputs, on the host: ‖predicted − true‖², ‖true‖², and the number of values."""
        if rows.start == rows.stop:
            return torch.zeros(3, dtype=torch.float64)
        true = self.true.unflatten(0, (self.size, -1))[rows].flatten(0, 1)
        true = true.to(torch.promote_types(true.dtype, torch.float64))
        predicted = self._predicted(model, [t[rows] for t in self.inputs.tensors], true.shape)
        squares = torch.stack([(predicted - true).norm(), true.norm()]).square().tolist()
        return torch.tensor([*squares, true.numel()], dtype=torch.float64)


class KnownItems(NamedTuple):
    """A split whose items are pairs (inputs, true output), of which few are in memory at once."""

    items: Items
    loader: Loader
    chunk_rows: int = MOST_ROWS

    @property
    def size(self) -> int:
        """The number of its items."""
        return self.items.count

    def at(self, positions: range, model: nn.Module) -> Known:
        """A few of its items, on that model's device and in its dtype."""
        (batch,) = self.loader.read_few(self.items, Request(positions))
        return self._checked(batch, positions, model)

    def shown(self, model: nn.Module, most: int = _SHOWN_ITEMS) -> Known:
        """What a picture gets: its first items."""
        first = self.at(range(1), model)
        fitting = min(first.rows_within(_SHOWN_NUMBERS), _SHOWN_NUMBERS // first.true.numel())
        return self.at(range(min(max(fitting, 1), most, self.size)), model)

    def error_sums(self, model: nn.Module, rows: slice) -> Tensor:
        """As those of `Known`."""
        sums = torch.zeros(3, dtype=torch.float64)
        left = range(self.size)[rows]
        for batch in self.loader.in_chunks(self.items, rows, self.chunk_rows):
            known = self._checked(batch, left[: self.chunk_rows], model)
            sums += known.error_sums(model, slice(0, known.size))
            left = left[self.chunk_rows :]
        return sums

    def _checked(self, batch: Collated, positions: range, model: nn.Module) -> Known:
        name = self.items.name
        is_pair = isinstance(batch, tuple | list) and len(batch) == 2
        if not (is_pair and isinstance(batch[1], Tensor) and batch[1].numel()):
            raise UserError(
                f"each item of {name} must be a pair (inputs, true output), whose second part is "
                "one array. For a model called as net(x, t), that is ((x, t), true output)."
            )
        faulty = (~batch[1].isfinite()).reshape(len(positions), -1).any(1).nonzero()
        if len(faulty):
            index = self.items.indices(Request(positions))[int(faulty[0])]
            raise UserError(f"item {index} of {name} has NaN or infinity in its true output")
        return Known.of(batch[0], batch[1], model)._replace(chunk_rows=self.chunk_rows)


def relative_error(sums: Tensor) -> float:
    """From all the `error_sums`. Where all true values are 0, it is the root mean square."""
    of_errors, of_true, count = sums.tolist()
    return math.sqrt(of_errors / (of_true or count))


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
