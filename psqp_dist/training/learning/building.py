"""From a config to a problem, its model and the model's parameter groups."""

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.collocation.windows import Windowed
from psqp_dist.errors import UserError
from psqp_dist.problems.base import Problem
from psqp_dist.problems.lookup import problem_class
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.schema import RunConfig


class Misfit(UserError):
    """What was stored belongs to another model or optimizer."""


class Weights(NamedTuple):
    """A model's tensors by name, as read from a file."""

    tensors: Mapping[str, Tensor]
    source: Path  # for messages

    def put_into(self, model: nn.Module) -> None:
        """Overwrite the model's tensors."""
        others = {k: v for k, v in model.state_dict().items() if not isinstance(v, Tensor)}
        others.pop("_metadata", None)  # neuraloperator's, which a model around theirs would refuse
        try:
            model.load_state_dict({**others, **self.tensors})
        except RuntimeError as error:
            raise Misfit(
                f"the weights in {self.source} do not fit the problem's model: {error}"
            ) from None


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    """Copies of the model's parameters and buffers, on the CPU."""
    return {
        name: value.detach().to("cpu", copy=True).contiguous()
        for name, value in model.state_dict().items()
        if isinstance(value, Tensor)
    }


def build(config: RunConfig, device: torch.device) -> tuple[Problem, nn.Module]:
    """The problem, and its model with the seed's first weights."""
    dtype = getattr(torch, config.dtype)
    torch.manual_seed(config.seed)
    with checking("the problem's __init__"):
        problem = problem_class(config.problem.name)(config.problem, config.seed, dtype, device)
    with checking("model"):
        model = problem.model()
    if not isinstance(model, nn.Module):
        raise UserError(f"model must return a torch.nn.Module, not {type(model).__name__}")

    if config.windows > 1:
        model = _windowed(model, problem, config)

    def cast(tensor: Tensor) -> Tensor:  # Module.to would drop a complex weight's imaginary part
        if tensor.is_complex():
            return tensor.to(device, dtype.to_complex())
        return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)

    return problem, model._apply(cast)


def _windowed(model: nn.Module, problem: Problem, config: RunConfig) -> Windowed:
    span = problem.span
    if not (isinstance(span, tuple | list) and len(span) == 2 and span[0] < span[1]):
        raise UserError(
            f"windows: {config.problem.name} must give its first and last time as `span`, and "
            "take its terms and constraints from self.span and self.earlier"
        )
    return Windowed([copy.deepcopy(model) for _ in range(config.windows)], span)


def scalar_names(model: nn.Module) -> list[str]:
    """The trained parameters that are one real number, apart from a layer's one weight or bias."""
    return [
        name
        for name, param in model.named_parameters()
        if param.requires_grad and param.is_floating_point() and param.numel() == 1
        if not (param.ndim and name.rpartition(".")[2].startswith(("weight", "bias", "original")))
    ]


def _as_list(params: Tensor | Iterable[object]) -> list[object]:
    return [params] if isinstance(params, Tensor) else list(params)


def parameter_groups(
    problem: Problem, model: nn.Module, remarks: list[str]
) -> list[dict[str, Any]]:
    """The problem's groups. A parameter that is in none of them is frozen."""
    with checking("parameter_groups"):
        given: Any = problem.parameter_groups(model)
        groups = [given] if isinstance(given, dict) else list(given)
        if not groups or not all(isinstance(g, dict) and "params" in g for g in groups):
            raise UserError('parameter_groups must return a list of dicts that each have "params"')
        groups = [group | {"params": _as_list(group["params"])} for group in groups]
    listed = [id(p[1] if isinstance(p, tuple) else p) for group in groups for p in group["params"]]
    named = {id(param): (name, param) for name, param in model.named_parameters()}
    if not named.keys() >= set(listed):
        raise UserError(
            "parameter_groups holds something that is no parameter of the model, and so would not "
            "be saved. Make it one: model.k = nn.Parameter(...)."
        )
    if len(set(listed)) < len(listed):
        twice = next(named[key][0] for key in listed if listed.count(key) > 1)
        raise UserError(f"parameter_groups holds {twice} twice")
    unlisted = (named[key] for key in named.keys() - listed)
    left = {name: param for name, param in unlisted if param.requires_grad}
    if left:
        names = ", ".join(sorted(left))
        remarks.append(f"parameter_groups leaves out {names}, which will not be trained")
        for param in left.values():
            param.requires_grad_(False)
    for name, value in vars(problem).items():
        if isinstance(value, nn.Parameter) and id(value) not in named:
            remarks.append(f"self.{name} is no parameter of the model, and will not be trained")
    return groups
