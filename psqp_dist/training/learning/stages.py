"""The stages of one run: its time windows, and in each the values of its continuation."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.collocation.windows import Windowed, start_from
from psqp_dist.errors import UserError, suggestion
from psqp_dist.problems.base import Problem
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.loading import validated
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.learning.objective import Objective


class Stage(NamedTuple):
    """Some steps on one problem, with an optimizer and a schedule of their own.

    Attributes:
        before: The steps of the earlier stages.
        is_final: It has the config's own options, and so ends its window.
    """

    before: int
    steps: int
    window: int
    options: Problem.Options
    is_final: bool

    @property
    def last(self) -> int:
        """The number of its last step in the run."""
        return self.before + self.steps


def stages_of(config: RunConfig) -> list[Stage]:
    """In their order. A plain run has one."""
    early = _early_options(config)
    length = config.continuation.steps
    least = config.windows * (len(early) * length + 1)
    if config.steps < least:
        raise UserError(
            f"steps counts those of all the windows and of the continuation, so it must be at "
            f"least {least}, not {config.steps}"
        )
    if least > 1 and config.engine != "torch":
        raise UserError("windows and continuation need engine=torch")
    stages = []
    for window in range(config.windows):
        before, last = (config.steps * number // config.windows for number in (window, window + 1))
        for options in early:
            stages.append(Stage(before, length, window, options, is_final=False))
            before += length
        stages.append(Stage(before, last - before, window, config.problem, is_final=True))
    return stages


def _early_options(config: RunConfig) -> list[Problem.Options]:
    key, values = config.continuation.key, config.continuation.values
    if not (key or values):
        return []
    if not (key and values):
        raise UserError("continuation needs both a key of the problem, and its earlier values")
    kind = type(config.problem)
    key = key.removeprefix("problem.")
    known = [name for name in kind.model_fields if name != "name"]
    if key not in known:
        raise UserError(f"continuation.key: the problem has no {key!r}.{suggestion(key, known)}")
    try:
        return [validated(kind, config.problem.model_dump() | {key: value}) for value in values]
    except UserError as error:
        raise UserError(f"continuation.values: {error}") from None


def net_of(stage: Stage, model: nn.Module, windows: int) -> nn.Module:
    """The network that the stage trains."""
    return model.nets[stage.window] if isinstance(model, Windowed) and windows > 1 else model


def problem_of(stage: Stage, whole: Problem, model: nn.Module, windows: int) -> Problem:
    """The problem with the stage's options, its window, and the network of the window before."""
    if stage.is_final and windows == 1:
        return whole
    with checking("the problem's __init__"):
        problem = type(whole)(stage.options, whole.seed, whole.dtype, whole.device)
    if isinstance(model, Windowed) and windows > 1:
        problem.span = model.spans[stage.window]
        if stage.window:
            earlier = copy.deepcopy(model.nets[stage.window - 1])
            problem.earlier = earlier.requires_grad_(False).eval()
    return problem


def hand_on(model: nn.Module, window: int, objective: Objective) -> None:
    """Give a window's network its first weights. `objective` is that of the window before."""
    assert isinstance(model, Windowed)
    earlier, net = model.nets[window - 1], model.nets[window]
    inputs: list[Tensor] = []
    with earlier.register_forward_pre_hook(lambda _, given: inputs.extend(given[:1])):
        objective.try_on(earlier)
    start, stop = model.spans[window]
    if inputs:
        start_from(earlier, net, torch.cat(inputs).detach(), stop - start)
    else:
        net.load_state_dict(earlier.state_dict())
