"""What a rank holds of an optimizer's state, in the forms that a state dict gives it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from psqp_dist.optimizers.blanks import blank, mapped, outline
from psqp_dist.optimizers.state_dicts import UNFILLED, names_in
from psqp_dist.parallel.fsdp import is_sharded
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.parallel.resharding import Held, ParamState, Span, StateShard, resharded
from psqp_dist.parallel.state_tensors import as_part, as_shard_of, local_span

States = dict[int, ParamState]  # by the parameter's index


@dataclass
class Holdings:
    """It changes nothing, and follows parameters that were added or unfrozen since the last step.

    Every form has the same names and shapes in any layout, and `{}` for what other ranks hold.

    Attributes:
        shapes: Of all the parameters, as real tensors.
        placed: The indices of those that were trainable when the state was last divided.
        trained: Of those that have taken a step.
        slots: The entries of a state that have a number for each coordinate.
        describe: From a parameter's index to an outline of its state, or None if that is unknown.
        is_consolidated: Whether `held` is all the ranks' state.
    """

    params: Sequence[Tensor]
    shapes: Sequence[torch.Size]
    placed: Collection[int]
    trained: Collection[int]
    held: StateShard
    slots: Sequence[str]
    describe: Callable[[int], ParamState | None]
    is_consolidated: bool

    @cached_property
    def trainable(self) -> list[int]:
        """The indices of the parameters that are, or were at the last step."""
        now = (i for i, param in enumerate(self.params) if param.requires_grad and param.numel())
        return sorted({*self.placed, *now})

    @cached_property
    def _sharded(self) -> set[int]:
        """The parameters whose moments are DTensors. All ranks agree on them."""
        if self.is_consolidated:
            return set()
        return {i for i in {*self.placed, *self._joining} if is_sharded(self.params[i])}

    @cached_property
    def _joining(self) -> set[int]:
        """The parameters that will get their first state with the next step."""
        return set(self.trainable).difference(self.placed, self.trained)

    @cached_property
    def shard(self) -> StateShard:
        """`held`, with a blank wherever a state is yet to come."""
        shard = dict(self.held)
        for index in self._joining | (self._sharded - shard.keys()):
            whole = 0, self.shapes[index].numel()
            span = local_span(self.params[index]) if index in self._sharded else whole
            shard[index] = Held(span, {})
        return {
            index: Held(span, state or self._blank(index, span))
            for index, (span, state) in sorted(shard.items())
        }

    def _blank(self, index: int, span: Span) -> ParamState:
        state = self.describe(index) or {}
        length = span[1] - span[0]
        moments = {name: outline(state[name], length) for name in self.slots}
        # A rank whose shard is empty does not count the steps, so it must not give a count.
        return blank(state | moments if length else moments)

    def names(self) -> dict[int, list[str]]:
        """Those in the state of each parameter that has one on any rank."""
        names = {}
        for index in sorted({*self.trainable, *self.trained}):
            held = self.held.get(index)
            state = held.state if held and held.state else self.describe(index)
            if state is not None or held:
                names[index] = names_in(state or {})
        return names

    def own(self) -> States:
        """This rank's part. It shares its memory with the live state."""
        return self._shaped(self.shard)

    def gathered(self, ranks: Ranks, is_wanted: bool) -> States:
        """Collective. All the state, but for DTensors, which torch will gather."""

        def without_dtensors(index: int, held: Held) -> Held:
            left = self.slots if index in self._sharded else ()
            return Held(held.span, {k: v for k, v in held.state.items() if k not in left})

        everything = {index: (0, shape.numel()) for index, shape in enumerate(self.shapes)}
        with ranks.together():
            sent = {index: without_dtensors(index, held) for index, held in self.shard.items()}
            whole = resharded(sent, everything if is_wanted else {}, ranks)
        for index in self._sharded:
            span, state = self.shard[index]
            whole[index] = Held(span, state | whole.get(index, Held(span, {})).state)
        return self._shaped(whole)

    def unfilled(self) -> States:
        """What torch is to fill from a full state dict. Whatever it leaves out will show."""
        states: States = {}
        for index in self.trainable:
            own = self.held.get(index)
            state = own.state if own and own.state else self.describe(index)
            states[index] = mapped(lambda value: UNFILLED, state or {})
            if index in self._sharded:  # so that no rank has to keep a whole moment
                param = self.params[index]
                for name in self.slots:
                    entries = torch.empty_like(self.shard[index].state[name])
                    states[index][name] = as_shard_of(param, entries)
        return states

    def _shaped(self, shard: StateShard) -> States:
        states: States = {index: {} for index in sorted({*self.trainable, *shard})}
        for index, (span, state) in shard.items():
            states[index] = {name: v for name, v in state.items() if name not in self.slots}
            for name in self.slots if state else ():  # in one order, for torch's collectives
                states[index][name] = (
                    as_shard_of(self.params[index], state[name])
                    if index in self._sharded
                    else as_part(state[name], span, self.shapes[index])
                )
        return states
