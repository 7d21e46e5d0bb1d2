"""The per-point route: each point's gradient under vmap, for layers that have no factors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vjp, vmap
from torch.overrides import TorchFunctionMode

from psqp_dist.jacobian.blocks import Block, Dense
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime.modes import TorchFunction

_FACTORIES = (torch.zeros, torch.ones, torch.empty, torch.full)


class _PerPointTensors(TorchFunctionMode):
    """Lets vmap into code that fills a fresh tensor in place, by giving each point its own."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self._point = point

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.requires_grad_ and all(
            [args[0].requires_grad, *args[1:], *kwargs.values()]
        ):
            return args[0]  # torch.func forbids this call, even where it changes nothing
        result = func(*args, **kwargs)
        if func in _FACTORIES:
            own = self._point.new_empty(result.shape, dtype=result.dtype, device=result.device)
            return own.copy_(result)
        return result


class _Caller(nn.Module):
    def __init__(self, model: nn.Module, function: Callable[[Sequence[Tensor]], Tensor]) -> None:
        super().__init__()
        self.model = model
        self.function = function

    def forward(self, *points: Tensor) -> Tensor:
        """The function, with whatever weights `functional_call` has put into the model."""
        with _PerPointTensors(points[0]):
            return self.function(points)


def per_point_rows(
    model: nn.Module,
    function: Callable[[Sequence[Tensor]], Tensor],
    points: Sequence[Tensor],
    wanted: dict[int, Tensor],
    by_points: bool,
) -> tuple[Tensor, dict[int, Block]]:
    """The values (points, k) of `function` and their rows of J for the `wanted` parameters.

    Raises if vmap cannot enter the model, or if the function finds a way to a wanted parameter
    other than through the model.

    Args:
        by_points: Whether `function` may differentiate by the points.
    """
    if any(isinstance(module, torch.jit.ScriptModule) for module in model.modules()):
        raise RuntimeError("TorchScript's optimized graphs lose their gradients under vmap")
    caller = _Caller(model, function)
    named = dict(caller.named_parameters())
    names = {id(param): name for name, param in named.items()}
    varied = {names[id(param)]: param.detach() for param in wanted.values()}
    fixed = {name: param.detach() for name, param in named.items()}
    floats = [i for i, tensor in enumerate(points) if by_points and tensor.is_floating_point()]

    def one_point(*point: Tensor) -> tuple[Tensor, list[dict[str, Tensor]]]:
        def values_of(weights: dict[str, Tensor], inputs: dict[int, Tensor]) -> Tensor:
            batch = tuple(inputs.get(i, tensor)[None] for i, tensor in enumerate(point))
            return functional_call(caller, fixed | weights, batch)[0]

        values, pull_back = vjp(values_of, varied, {i: point[i] for i in floats})[:2]
        seeds = torch.eye(len(values), dtype=values.dtype, device=values.device)
        return values, [pull_back(seed, create_graph=False)[0] for seed in seeds]

    values, grads = vmap(one_point)(*(tensor.detach() for tensor in points))
    if values.requires_grad:
        direct = torch.autograd.grad(values.sum(), list(wanted.values()), allow_unused=True)
        if any(grad is not None for grad in direct):
            raise RuntimeError("the residual holds a parameter of its own")
    blocks: dict[int, Block] = {}
    for number, param in wanted.items():
        columns = [as_real(grad[names[id(param)]].detach()) for grad in grads]
        rows = columns[0] if len(columns) == 1 else torch.stack(columns, 1)
        blocks[number] = Dense(rows.reshape(values.numel(), -1))
    return values.detach(), blocks
