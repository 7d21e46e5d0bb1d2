"""Evaluates a function of many points a few thousand rows at a time, where that changes nothing."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.points import Pointwise
from psqp_dist.parallel.ranks import share
from psqp_dist.runtime.deployment import Randomness
from psqp_dist.runtime.memory import is_out_of_memory

_CHUNK_ROWS = {True: 4096, False: 2**16}  # on a CPU and elsewhere
_PROBE = 4  # points


class Chunk(NamedTuple):
    function: Pointwise  # of its own points
    randomness: Randomness  # with which it was evaluated
    values: Tensor


class Split:
    """The last few points, evaluated alone, show whether the function can do without the others.

    Attributes:
        width: The number of values for each point.
        probe: Those points; None if they alone were an error.
    """

    def __init__(self, function: Pointwise) -> None:
        self._function, self.sample = function, function._sample()
        self.count, self._device = self.sample.count, self.sample.tensors[0].device
        self.probe: Chunk | None = None
        last = min(self.count, _PROBE)
        with Randomness(self._device).replayed():
            try:
                self.probe = self._evaluated(self.some(slice(self.count - last, None)))
                self.width, self._random = (
                    len(self.probe.values) // max(last, 1),
                    self.probe.randomness.has_moved(),
                )
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.width = len(self.whole().values) // self.count

    def some(self, points: slice | Tensor) -> Pointwise:
        part = copy.copy(self._function)
        part.points = self.sample.packed([tensor[points] for tensor in self.sample.tensors])
        return part

    def _evaluated(self, function: Pointwise) -> Chunk:
        with torch.no_grad():
            return Chunk(function, Randomness(self._device), function())

    def whole(self) -> Chunk:
        return self._evaluated(self._function)

    def chunks(self, span: slice) -> list[Chunk]:
        count = span.stop - span.start
        number = min(-(-count * self.width // _CHUNK_ROWS[self._device.type == "cpu"]), count)
        shares = (share(count, i, number) for i in range(number))
        spans = (slice(span.start + s.start, span.start + s.stop) for s in shares)
        return [self._evaluated(self.some(own)) for own in spans]

    def divides(self, values: Tensor) -> bool:
        """Whether the probe's values are the last of `values`, which are those of all points."""
        if self.probe is None:
            return False
        alone, values = self.probe.values, values.to(self.probe.values)
        kinds = {p.dtype for p in self._function.model.parameters() if p.is_floating_point()}
        eps = max(torch.finfo(kind).eps for kind in {alone.dtype, *kinds})
        slack = eps**0.5 * (1 + values.abs().max())
        return self._random or bool((values[-len(alone) :] - alone).abs().max() <= slack)
