"""From a config to a problem, its model and the model's parameter groups."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.errors import UserError
from psqp_dist.problems.base import Problem
from psqp_dist.problems.lookup import problem_class
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.schema import Config


class Weights(NamedTuple):
    tensors: Mapping[str, Tensor]
    source: Path  # for messages

    def put_into(self, model: nn.Module) -> None:
        others = {k: v for k, v in model.state_dict().items() if not isinstance(v, Tensor)}
        try:
            model.load_state_dict({**others, **self.tensors})
        except RuntimeError as error:
            raise UserError(
                f"the weights in {self.source} do not fit the problem's model: {error}"
            ) from None


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    return {
        name: value.detach().to("cpu", copy=True).contiguous()
        for name, value in model.state_dict().items()
        if isinstance(value, Tensor)
    }


def build(config: Config[Any], device: torch.device) -> tuple[Problem, nn.Module]:
    """The problem, and its model with the seed's first weights."""
    dtype = getattr(torch, config.dtype)
    torch.manual_seed(config.seed)
    with checking("the problem's __init__"):
        problem = problem_class(config.problem.name)(config.problem, config.seed, dtype, device)
    with checking("model"):
        model = problem.model()
    if not isinstance(model, nn.Module):
        raise UserError(f"model must return a torch.nn.Module, not {type(model).__name__}")

    def cast(tensor: Tensor) -> Tensor:  # Module.to would drop a complex weight's imaginary part
        kind = dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(device, dtype.to_complex() if tensor.is_complex() else kind)

    return problem, model._apply(cast)


def scalar_names(model: nn.Module) -> list[str]:
    """The trained parameters that are one real number, apart from a layer's one weight or bias."""
    return [
        name
        for name, param in model.named_parameters()
        if param.requires_grad and param.is_floating_point() and param.numel() == 1
        if not (param.ndim and name.rpartition(".")[2].startswith(("weight", "bias", "original")))
    ]


def parameter_groups(
    problem: Problem, model: nn.Module, remarks: list[str]
) -> list[dict[str, Any]]:
    """The problem's groups. A parameter that is in none of them is frozen."""
    with checking("parameter_groups"):
        given: Any = problem.parameter_groups(model)
        groups = [given] if isinstance(given, dict) else list(given)
        if not groups or not all(isinstance(g, dict) and "params" in g for g in groups):
            raise UserError('parameter_groups must return a list of dicts that each have "params"')
        groups = [
            g | {"params": [g["params"]] if isinstance(g["params"], Tensor) else list(g["params"])}
            for g in groups
        ]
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
    if left := [named[key] for key in named.keys() - listed if named[key][1].requires_grad]:
        names = sorted(name for name, _ in left)
        remarks.append(f"parameter_groups leaves out {', '.join(names)}, which will not be trained")
        for _, param in left:
            param.requires_grad_(False)
    for name, value in vars(problem).items():
        if isinstance(value, nn.Parameter) and id(value) not in named:
            remarks.append(f"self.{name} is no parameter of the model, and will not be trained")
    return groups
