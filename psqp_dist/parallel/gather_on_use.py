"""Gathers a model's sharded weights a bucket at a time, as operations come to use them.

The modules hold stand-ins, so autograd, our capture and nested derivatives all work as on one
device, in any order of passes. Each message is a request, which the other ranks answer wherever
they are, so the ranks need not run the same operations.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psqp_dist.parallel.buckets import Bucket, ShardedWeight, local_part
from psqp_dist.parallel.channel import CHECK, answering
from psqp_dist.parallel.custom_kernels import CustomKernels
from psqp_dist.parallel.layout import as_real
from psqp_dist.parallel.mesh import Mesh
from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import PLAIN

_KEPT_SHARE = 1 / 4  # of a rank's own shard, which it keeps whole beside the buckets in use


class Gatherer(internals.DispatchMode):
    """Fills the stand-ins.

    A gradient that `backward()` leaves on a stand-in goes at once to the shards' owners.
    """

    def __init__(self, buckets: Sequence[Bucket], mesh: Mesh) -> None:
        super().__init__()
        self.weights = [weight for bucket in buckets for weight in bucket.weights]
        self._ranks = mesh.ranks
        self._buckets = {w: bucket for bucket in buckets for w in bucket.weights}
        self._by_storage = {id(weight.storage): weight for weight in self.weights}
        # A request names a bucket to gather, or a weight whose gradient is to be reduced.
        subjects: list[Bucket | ShardedWeight] = [*buckets, *self.weights]
        self._requested = dict(enumerate(subjects, CHECK + 1))
        self._requests = {subject: number for number, subject in self._requested.items()}
        self._room = _KEPT_SHARE * sum(bucket.nbytes for bucket in buckets) / mesh.shard.size
        self._whole: list[Bucket] = []
        self._kernels = CustomKernels(self.weights)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Collective. In the block the modules hold the stand-ins, and errors are shared."""
        self._ranks.meet("gathering on use")
        with answering(self._answer), self._ranks.together(), ExitStack() as undo:
            undo.callback(self.forget)
            for weight in self.weights:
                with torch.inference_mode(False):
                    weight.local = local_part(weight.param.detach()).view(-1)
                stand_in = weight.stand_in.requires_grad_(weight.param.requires_grad)
                if stand_in.requires_grad:
                    give = partial(self._give, weight)
                    undo.enter_context(stand_in.register_post_accumulate_grad_hook(give))
                for module, name in weight.record.places:
                    undo.callback(internals.put_parameter, module, name, getattr(module, name))
                    internals.put_parameter(module, name, stand_in)
            self._kernels.watch(undo)
            with self:
                yield

    def forget(self) -> None:
        """Free the whole weights, as when their shards have changed."""
        while self._whole:
            self._whole.pop().free()

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        with internals.unwatched():
            needed = self._among([*args, *kwargs.values()])
            for weight in needed:
                if self._buckets[weight] not in self._whole:
                    self.fetch(self._buckets[weight], needed)
        result = func(*args, **kwargs)
        if needed:
            self._kernels.note_operation()
        if needed and internals.writes(func):
            with internals.unwatched():
                for weight in self._among(args[:1]):
                    weight.keep_writes()
        return result

    def _among(self, values: Sequence[object]) -> list[ShardedWeight]:
        found = []
        for value in values:
            if isinstance(value, list | tuple):
                found += self._among(value)
            elif (
                isinstance(value, Tensor) and type(value) in PLAIN and value.layout is torch.strided
            ):
                weight = self._by_storage.get(id(value.untyped_storage()))
                found += [] if weight is None else [weight]
        return found

    def fetch(self, bucket: Bucket, needed: Sequence[ShardedWeight]) -> None:
        """Gather one bucket. To make room, free the largest that no `needed` weight is in."""
        kept = {self._buckets[weight] for weight in (*needed, *self._kernels.in_use)}
        excess = bucket.nbytes + sum(other.nbytes for other in self._whole) - self._room
        for other in sorted(self._whole, key=lambda other: -other.nbytes):
            if excess > 0 and other not in kept:
                excess -= other.nbytes
                self._whole.remove(other)
                other.free()
        bucket.fill(bucket.gathered(self._requests[bucket]))
        self._whole.append(bucket)

    @torch.no_grad()
    def _give(self, weight: ShardedWeight, stand_in: Tensor) -> None:
        grad, stand_in.grad = stand_in.grad, None
        if grad is not None:
            weight.reduce(as_real(grad), self._requests[weight])

    @torch.no_grad()
    def _answer(self, request: int) -> None:
        subject = self._requested[request]
        if isinstance(subject, Bucket):
            subject.gathered(request)
        else:
            subject.reduce(None, request)
