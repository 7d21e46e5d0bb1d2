"""Reads some items, and makes one batch of them."""

import pickle
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from psqp_dist.errors import UserError
from psqp_dist.problems.mistakes import Mistake, described
from psqp_dist.training.datasets.items import Items, Request
from psqp_dist.training.datasets.order import hashed

# What `default_collate` gives: tensors and lists of words, in lists, named tuples and dicts.
Collated = Any


def collated(items: Items, request: Request, announce: Callable[[int], None]) -> Collated:
    """The batch of a request. `announce` hears each index before its item is read."""
    indices = items.indices(request)
    found = []
    with _generators_restored():
        for index in indices:
            announce(index)
            _seed_generators(hashed(items.seed, request.epoch, index))
            try:
                found.append(items.dataset[index])
            except (Exception, SystemExit) as error:
                text = f"item {index} of {items.name} cannot be read: {described(error)}"
                raise Mistake(text) from error
    try:
        return _joined(found)
    except Exception as error:
        raise _collation_error(items.name, indices, found, error) from error


def rows_of(batch: Collated, span: slice) -> Collated:
    """The batch that some of its items would have made."""
    return _mapped(batch, lambda column: column[span])


def tensors_of(batch: Collated) -> list[Tensor]:
    """Its columns, without those of words."""
    columns: list[object] = []
    _mapped(batch, columns.append)
    return [column for column in columns if isinstance(column, Tensor)]


def _mapped(batch: Collated, change: Callable[[Any], object]) -> Collated:
    """With each column changed, which is a tensor or a list of words."""
    if isinstance(batch, Mapping):
        return {key: _mapped(part, change) for key, part in batch.items()}
    if isinstance(batch, Tensor) or any(isinstance(part, str | bytes) for part in batch):
        return change(batch)
    parts = [_mapped(part, change) for part in batch]
    return type(batch)(*parts) if hasattr(batch, "_fields") else parts


def _joined(found: Sequence[object]) -> Collated:
    batch = _mapped(default_collate(list(found)), _detached)
    # A worker would drop a batch that it cannot send, and the trainer would wait for ever.
    pickle.dumps(_mapped(batch, lambda column: None if isinstance(column, Tensor) else column))
    return batch


def _detached(column: object) -> object:
    return column.detach() if isinstance(column, Tensor) else column


def _collation_error(
    name: str, indices: Sequence[int], found: Sequence[object], whole: Exception
) -> UserError:
    """Names the first item that is unfit for any batch, or for one with the first item."""
    for index, item in zip(indices, found, strict=True):
        try:
            _joined([item])
        except Exception as error:
            return UserError(
                f"item {index} of {name} cannot go into a batch: {error}. An item is made of "
                "tensors, arrays, numbers and words, in tuples and dicts."
            )
        try:
            _joined([found[0], item])
        except Exception as error:
            return UserError(
                f"items {indices[0]} and {index} of {name} cannot go into one batch: "
                f"{described(error)}. Give all items the same keys and shapes, if need be by "
                "padding them."
            )
    return UserError(f"{len(found)} items of {name} cannot go into one batch: {described(whole)}")


def _seed_generators(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed >> 32)  # torch takes the lower half
    random.seed(seed)


@contextmanager
def _generators_restored() -> Iterator[None]:
    """Without workers, the items share these generators with the model."""
    of_torch = torch.get_rng_state()
    of_numpy = np.random.get_state()
    of_python = random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(of_torch)
        np.random.set_state(of_numpy)
        random.setstate(of_python)
