"""Refuses values whose autograd graph would give a wrong Jacobian."""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from psqp_dist.constraints.values import stranger_error
from psqp_dist.jacobian.route import AUDIT_EVERY, Route
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime import internals
from psqp_dist.runtime.autograd_graph import nodes_behind, reaches
from psqp_dist.runtime.deployment import Deployment
from psqp_dist.runtime.modes import TorchFunction, Watcher

CALL_ANEW = "Call the model inside the constraint"

# A view of a weight follows it, however long ago it was made.
_VIEWS = (
    *("TBackward", "Transpose", "Permute", "View", "ReshapeAlias", "Select", "Slice", "AsStrided"),
    *("Squeeze", "Unsqueeze", "Expand", "Alias", "Unbind", "Split", "Diagonal"),
)
_DESCRIPTIONS = (torch.Size, torch.dtype, torch.device, torch.layout, int)  # of a tensor


class Occasion(NamedTuple):
    """What all the functions that are linearized at one time share."""

    deployment: Deployment
    weights: object  # a token that is the same until the weights move
    moves: bool  # they will move and the functions be evaluated again


class Graph(NamedTuple):
    """Values and the autograd nodes behind them."""

    values: Tensor
    nodes: list[Node]
    is_reused: bool  # it began before the function was called

    def uses(self, ids: Container[int]) -> bool:
        """Whether it leads to a tensor with one of those ids."""
        return id(self.values) in ids or any(_leaf_id(node) in ids for node in self.nodes)


def checked_graph(
    evaluate: Callable[[], Tensor], route: Route, layout: Layout, occasion: Occasion
) -> Graph:
    """The graph of `evaluate()`, if it follows the present weights and hides none of them."""
    first_number = internals.next_node_number()
    values = evaluate()
    graph = Graph(values, nodes_behind([values]), False)
    if any(node.name() == "CheckpointFunctionBackward" for node in graph.nodes):
        raise RuntimeError(
            "reentrant activation checkpointing hides parameters from the constraint "
            "Jacobian. Call checkpoint(..., use_reentrant=False)."
        )
    strangers = layout.strangers()
    if strangers and graph.uses(strangers):
        raise stranger_error()

    old = _made_before(first_number, graph.nodes, layout.numbers)
    for node in old:
        marks: dict[int, object] = node.metadata  # type: ignore[assignment]
        if marks.setdefault(id(route), occasion.weights) is not occasion.weights:
            raise ValueError(
                "a constraint uses the same tensor twice, though the weights have moved. "
                f"{CALL_ANEW}."
            )
    if old and occasion.moves and route.turn >= route.last_reuse_test + AUDIT_EVERY:
        if not set(old).isdisjoint(nodes_behind([evaluate()])):
            raise ValueError(
                "a constraint reuses an earlier forward pass, such as the loss's, but the "
                "full normal step and restore() must evaluate it at other weights. "
                f"{CALL_ANEW}, or use normal_step='scaled' and retain_graph=True."
            )
        route.last_reuse_test = route.turn
    return graph._replace(is_reused=bool(old) and not occasion.moves)


def _leaf_id(node: Node) -> int:
    return id(getattr(node, "variable", None))


def _made_before(number: int, nodes: Sequence[Node], params: Container[int]) -> list[Node]:
    """The nodes that seem to have been computed from `params` (ids) before autograd's `number`.

    Each thread has its own numbers. `deployed` keeps backward passes on this one, but the function
    may start threads itself.
    """
    old = [
        n for n in nodes if internals.node_number(n) < number and not n.name().startswith(_VIEWS)
    ]
    if not old:
        return []
    leaves = {node for node in nodes if _leaf_id(node) in params}
    known: dict[Node, bool] = {}
    return [node for node in old if node not in leaves and reaches(node, leaves, known)]


def detached_error() -> ValueError:
    """For values that have no gradient by the weights, and should."""
    return ValueError(
        "the constraints are detached from the optimizer's parameters. Compute them from the "
        "model on every call, without no_grad(), .detach(), .item() or NumPy. Under DeepSpeed, "
        "use psqp_dist.deepspeed.initialize; under FSDP2, make the optimizer after fully_shard."
    )


class ParameterUses(Watcher):
    """Notes the parameters whose values the code inside it reads, with a gradient or without."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, _DESCRIPTIONS):
            leaves, _ = internals.flatten((args, kwargs))
            self.found |= {id(leaf): leaf for leaf in leaves if isinstance(leaf, nn.Parameter)}
        return result
