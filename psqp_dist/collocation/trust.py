"""Signs that a solution is not to be trusted, however small its loss is."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

_OVERFIT = 10.0  # the root mean square on fresh points, over that on the training points
_FLAT = 1e-3  # the spread of the outputs, over that of the untrained network


def overfit_doubt(name: str, excess: float) -> list[str]:
    """In words, if a residual is that many times larger on fresh points than on trained ones."""
    if excess <= _OVERFIT:
        return []
    return [
        f"the residual of {name} is {excess:.3g} times as large on fresh points as on those that "
        "it was trained on, so its loss says little. Give it more points, or more time"
    ]


def spread_of(model: nn.Module, work: Callable[[], object]) -> Tensor | None:
    """The standard deviation of each output over the points, in the model's calls during `work`.

    It is None if there are no calls that give one tensor, with one shape for all their points.
    """
    outputs: list[Tensor] = []

    def note(module: nn.Module, inputs: object, output: object) -> None:
        if isinstance(output, Tensor) and output.ndim and len(output):
            outputs.append(output.detach().reshape(len(output), -1))

    if isinstance(model, torch.jit.ScriptModule):  # which takes no hooks
        return None
    with model.register_forward_hook(note):
        work()
    if len({output.shape[1] for output in outputs}) != 1 or sum(map(len, outputs)) < 2:
        return None
    return torch.cat(outputs).std(0).double().cpu()


def flat_doubt(first: Tensor | None, last: Tensor | None) -> list[str]:
    """In words, if the outputs have lost nearly all the spread that they had at first."""
    if first is None or last is None or not first.any() or (last > _FLAT * first).any():
        return []
    return [
        "the solution is flat: it is nearly the same at every point. A constant solves many "
        "equations, so unless you expect one, add a condition that rules it out"
    ]
