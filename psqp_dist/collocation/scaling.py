"""Takes the units out of a network's inputs and outputs while it trains.

Hooks on its first and last linear layers shift and scale what enters and leaves, so that their
weights are of size 1. Afterwards that is folded into the weights, and the hooks are gone.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from psqp_dist.runtime.autograd_graph import nodes_behind


class FirstLayer:
    """One that takes the inputs, or features of them, and sees each from −1 to 1."""

    def __init__(self, layer: nn.Linear, features: Tensor) -> None:
        self.layer = layer
        low, high = features.aminmax(dim=0)
        self.centre = (low + high) / 2
        self.radius = torch.where(high > low, (high - low) / 2, 1.0)

    def hook(self, layer: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        """What the layer gets in the place of its inputs."""
        return (inputs[0] - self.centre) / self.radius

    def unfold(self) -> None:
        """Give it the weights with which it computes the same, under the hook."""
        self.layer.bias.add_(self.layer.weight @ self.centre)
        self.layer.weight.mul_(self.radius)

    def fold(self) -> None:
        """The reverse."""
        self.layer.weight.div_(self.radius)
        self.layer.bias.sub_(self.layer.weight @ self.centre)


class LastLayer:
    """One that no other follows. Its outputs are multiplied by `scale`, and `offset` is added."""

    def __init__(self, layer: nn.Linear) -> None:
        self.layer = layer
        self.scale = torch.ones_like(layer.bias)
        self.offset = torch.zeros_like(layer.bias)

    def hook(self, layer: nn.Module, inputs: object, output: Tensor) -> Tensor:
        """What the layer gives in the place of its output."""
        return output * self.scale + self.offset

    def unfold(self) -> None:
        """Give it the weights with which it computes the same, under the hook."""
        self.layer.bias.sub_(self.offset).div_(self.scale)
        self.layer.weight.div_(self.scale[:, None])

    def fold(self) -> None:
        """The reverse."""
        self.layer.weight.mul_(self.scale[:, None])
        self.layer.bias.mul_(self.scale).add_(self.offset)


def linear_calls(net: nn.Module, x: Tensor) -> list[tuple[nn.Linear, Tensor, Tensor]]:
    """Each call of a linear layer for these points, with what it took and what it gave."""
    calls = []
    with ExitStack() as hooks, torch.enable_grad():
        for module in net.modules():
            if type(module) is nn.Linear:
                hook = module.register_forward_hook(
                    lambda layer, inputs, output: calls.append((layer, inputs[0], output))
                )
                hooks.enter_context(hook)
        net(x.detach())
    return calls


class Scaling:
    """Finds the layers, and their inputs' ranges at the points x. Only `applied` changes any."""

    def __init__(self, net: nn.Module, x: Tensor) -> None:
        calls = linear_calls(net, x)
        uses = Counter(layer for layer, _, _ in calls)
        inner = set(nodes_behind([taken for _, taken, _ in calls]))
        self.first: list[FirstLayer] = []
        self.last: list[LastLayer] = []
        for layer, taken, given in calls:
            own = [layer.weight, layer.bias]
            is_trained = all(param is not None and param.requires_grad for param in own)
            if not is_trained or uses[layer] > 1 or taken.ndim != 2:
                continue
            if not taken.requires_grad:
                self.first.append(FirstLayer(layer, taken))
            elif given.grad_fn not in inner:
                self.last.append(LastLayer(layer))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """In the block the present weights count as scaled ones. Afterwards they are folded."""
        with ExitStack() as undo:
            for first in self.first:
                undo.enter_context(first.layer.register_forward_pre_hook(first.hook))
                undo.callback(torch.no_grad()(first.fold))
            for last in self.last:
                undo.enter_context(last.layer.register_forward_hook(last.hook))
                undo.callback(torch.no_grad()(last.fold))
            yield
