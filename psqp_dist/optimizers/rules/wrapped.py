"""A `torch.optim` optimizer as a rule."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from psqp_dist.parallel.layout import as_real
from psqp_dist.parallel.placement import Placement
from psqp_dist.step.projected import Rule, StepSettings


class WrappedRule(Rule):
    """Lets the optimizer step this rank's parameters, notes the move, and takes it back."""

    def __init__(self, optimizer: Optimizer, placement: Placement) -> None:
        self._optimizer = optimizer
        self._placement = placement

    def move(self, g: Tensor, settings: StepSettings) -> Tensor:
        """The optimizer's move for the gradient g/h."""
        layout = self._placement.layout
        params = self._placement.params
        start = layout.read()
        grads = [param.grad for param in params]
        projected = {}
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            param = layout.params[piece.param]
            if param.grad is not None or g[span].any():  # torch leaves unused parameters alone
                h = settings.groups[self._placement.group_numbers[piece.param]]["h"]
                projected[param] = torch.empty_like(param)
                real = as_real(projected[param])
                real.copy_(g[span].view_as(real)).div_(h)
        # An optimizer may take the very presence of a state for a sign that it has filled it.
        states = self._optimizer.state
        empty = {param: states.pop(param) for param in list(states) if not states[param]}
        try:
            for param in params:
                param.grad = projected.get(param)
            self._optimizer.step()
            return layout.read().sub_(start)
        finally:
            states.update({param: state for param, state in empty.items() if not states.get(param)})
            for param, kept in zip(params, grads, strict=True):
                param.grad = kept
            for piece, span in zip(layout.pieces, layout.spans, strict=True):
                weights = as_real(layout.params[piece.param])
                weights.copy_(start[span].view_as(weights))
