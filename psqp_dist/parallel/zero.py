"""DeepSpeed's ZeRO partitions as our shards. DeepSpeed's own objects have no types."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from psqp_dist.errors import UserError
from psqp_dist.parallel.engines import Division, Engine
from psqp_dist.parallel.layout import Layout, Piece, pieces_within
from psqp_dist.parallel.mesh import Cargo, Mesh
from psqp_dist.parallel.ranks import Ranks

Hook = tuple[dict[int, object], int]  # a module's table of hooks, and a key in it


class ZeROLayout(Layout):
    """DeepSpeed's own shards. Each rank's lies, with padding, in one flat tensor."""

    def __init__(self, params: Sequence[Tensor], ranks: Ranks, zero: Any, stage: int) -> None:
        sizes = [param.numel() for param in params]
        everyone = range(ranks.size)
        groups = zero.fp16_groups if stage == 3 else zero.round_robin_bit16_groups
        if len(groups) != 1 or list(map(id, groups[0])) != list(map(id, params)):
            raise UserError(
                "DeepSpeed's partitions do not cover the optimizer's parameters in one piece. "
                "They cannot be added, frozen or unfrozen after initialize."
            )
        if stage == 3:  # every parameter is cut into equal parts
            self._flat = zero.fp32_partitioned_groups_flat[0]
            parts = [-(-size // ranks.size) for size in sizes]
            cuts = [
                [Piece(p, r * part, min((r + 1) * part, sizes[p])) for p, part in enumerate(parts)]
                for r in everyone
            ]
            shards = [[piece for piece in cut if piece.size > 0] for cut in cuts]
            offsets = list(accumulate(parts, initial=0))
            starts = [offsets[piece.param] for piece in shards[ranks.rank]]
        else:  # the parameters lie end to end, and that is cut
            self._flat = zero.single_partition_of_fp32_groups[0]
            length = len(self._flat)
            offsets = zero.round_robin_bit16_offsets[0]
            shards = [
                pieces_within(slice(r * length, (r + 1) * length), offsets, sizes) for r in everyone
            ]
            starts = [
                offsets[p] + start - ranks.rank * length for p, start, _ in shards[ranks.rank]
            ]
        super().__init__(params, Mesh.sharded(ranks), lambda sizes, count: shards)
        self._places = [slice(s, s + p.size) for s, p in zip(starts, self.pieces, strict=True)]

    def gradient(self, factor: Tensor | None, cargo: Cargo) -> Callable[[], Tensor]:
        """This rank's shard of the gradient, which DeepSpeed has already averaged."""
        if self._flat.grad is None:
            raise UserError("under DeepSpeed call engine.step(), not optimizer.step()")
        parts = [self._flat.grad[place] for place in self._places]
        return lambda: torch.cat([self.zeros(0), *parts])

    def store(self) -> None:
        """Copy this rank's part of the weights to where DeepSpeed takes them from."""
        for (number, start, stop), place in zip(self.pieces, self._places, strict=True):
            param = self.params[number]
            values = self._flat.data[place].copy_(param.data.view(-1)[start:stop])
            if hasattr(param, "ds_tensor"):
                param.ds_tensor.data[: len(values)] = values


class ZeRO(Engine):
    """A DeepSpeed engine at any stage, with the `hooks` that it has put on the modules."""

    def __init__(self, engine: Any, stage: int, hooks: list[Hook]) -> None:
        self._engine = engine
        self._stage = stage
        self._hooks = hooks
        self._partitions: ZeROLayout | None = None
        self._open = False

    def layout(self, params: Sequence[Tensor], ranks: Ranks, division: Division) -> Layout:
        """DeepSpeed's partitions, or at stage 0 our own."""
        if self._stage == 0:
            return super().layout(params, ranks, division)
        self._partitions = ZeROLayout(params, ranks, self._engine.optimizer, self._stage)
        return self._partitions

    @contextmanager
    def whole_weights(self) -> Iterator[None]:
        """Gathers the weights, and lifts the hooks that would break `autograd.grad`."""
        import deepspeed

        with ExitStack() as stack:
            if not self._open:
                self._open = True
                stack.callback(setattr, self, "_open", False)
                for table, key in self._hooks:
                    stack.callback(table.__setitem__, key, table.pop(key))
                params = list(self._engine.module.parameters())
                if self._stage == 3:
                    Ranks(self._engine.device).meet()
                stack.enter_context(
                    deepspeed.zero.GatheredParameters(params, enabled=self._stage == 3)
                )
                stack.callback(self._store)
            yield

    def _store(self) -> None:
        if self._partitions:
            self._partitions.store()
