"""The private names of torch that the library uses, each with its reason.

A change here calls for scripts/test-oldest-torch.
"""

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from multiprocessing.process import BaseProcess
from operator import attrgetter
from types import FunctionType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor, nn
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors
from torch.autograd.graph import GradientEdge
from torch.nn.functional import multi_head_attention_forward as _attention
from torch.utils import _device, _python_dispatch, _pytree

Function = TypeVar("Function", bound=Callable[..., Any])

# A node of autograd's graph. Each kind has attributes of its own, which torch's stubs do not list.
AutogradNode: TypeAlias = Any

# Under vmap a tensor has no memory of its own, and `requires_grad_` is refused.
transforms_active = torch._C._are_functorch_transforms_active

# Someone else's mode may change what an operation does, or count it.
dispatch_modes = torch._C._len_torch_dispatch_stack
function_modes = torch.overrides._get_current_function_mode_stack
DefaultDevice = _device.DeviceContext  # the mode behind `set_default_device`, which does neither

# The documented way to see every operation, those of a backward pass included.
DispatchMode = _python_dispatch.TorchDispatchMode
without_dispatch_modes = _python_dispatch._disable_current_modes  # which hides from a tracer too

# Whether the running backward pass is that of `backward()`, and not of `autograd.grad`.
accumulates = torch.autograd._is_checkpoint_valid

# Our own bookkeeping would otherwise pass through our modes, attribute by attribute.
unwatched: Any = torch._C.DisableTorchFunction

# The counter by which autograd itself notices a write, and the tensor that a view shows.
version = attrgetter("_version")
base = attrgetter("_base")

# Tuples, lists and dicts, nested in any way, as torch's own transforms take them apart.
flatten = _pytree.tree_flatten
unflatten = _pytree.tree_unflatten
Tree: TypeAlias = _pytree.TreeSpec

# One call for all the parameters, where the public functions need one for each.
joined = _flatten_dense_tensors
parted = _unflatten_dense_tensors
add_each = torch._foreach_add_
copy_each = torch._foreach_copy_

# Autograd numbers the nodes that a thread makes, which tells old ones from new.
next_node_number = torch.autograd._get_sequence_nr

# The function without its offer to the modes, so that they see the operations inside it.
attention_inside = FunctionType(
    _attention.__code__,
    _attention.__globals__ | {"has_torch_function": lambda tensors: False},
    argdefs=_attention.__defaults__,
)


def node_number(node: AutogradNode) -> int:
    """Its place among the nodes that its thread has made."""
    return node._sequence_nr()


def function_of(node: AutogradNode) -> type:
    """The `autograd.Function` that has made a node."""
    return node._forward_cls


def node_shapes(node: AutogradNode) -> list[list[int]]:
    """Those of the gradients that reach an autograd node."""
    return [meta.shape for meta in node._input_metadata]


def node_axes(node: AutogradNode) -> list[int]:
    """Those that its operation was given, if any. Torch hands a negative one over as unsigned."""
    axes: list[int] = []
    for name in ("dim", "dims", "dim0", "dim1"):
        saved = getattr(node, f"_saved_{name}", None)
        axes += [saved] if isinstance(saved, int) else saved or ()
    return [axis - 2**64 if axis >= 2**63 else axis for axis in axes]


def gradient_between(
    output: Tensor | GradientEdge, edge: GradientEdge, seed: Tensor
) -> Tensor | None:
    """`autograd.grad` with a graph, by an edge. torch 2.7 takes an output's edge only in a list."""
    outputs: list[Any] = [output]
    return torch.autograd.grad(outputs, [edge], [seed], create_graph=True, allow_unused=True)[0]


_BATCH_NORMS = {f"{kernel}BatchNormBackward0" for kernel in ("Native", "Cudnn", "Miopen")}


class FusedNorm(NamedTuple):
    """What the node of a fused normalization has saved."""

    x: Tensor
    weight: Tensor | None
    scale: Tensor  # the reciprocal of the deviation
    dims: tuple[int, ...]  # of its mean and variance
    weight_shape: tuple[int, ...]  # in which it broadcasts


def fused_norm(node: AutogradNode) -> FusedNorm | None:
    """What the node of a LayerNorm saved, or that of a BatchNorm with its batch's statistics."""
    name = node.name()
    if name == "NativeLayerNormBackward0":
        x = node._saved_input
        shape = tuple(node._saved_normalized_shape)
        dims = tuple(range(-len(shape), 0))
    elif name in _BATCH_NORMS and node._saved_training:
        x = node._saved_input
        shape = (x.shape[1], *[1] * (x.ndim - 2))
        dims = (0, *range(2, x.ndim))
    else:
        return None
    return FusedNorm(x, node._saved_weight, node._saved_result2.detach(), dims, shape)


# For the node of each kernel of `scaled_dot_product_attention`, its name for the additive mask.
_ATTENTION_MASKS = {
    "ScaledDotProductFlashAttentionForCpuBackward0": "_saved_attn_mask",
    "ScaledDotProductFlashAttentionBackward0": None,
    "ScaledDotProductEfficientAttentionBackward0": "_saved_attn_bias",
    "ScaledDotProductCudnnAttentionBackward0": "_saved_attn_bias",
}


class FusedAttention(NamedTuple):
    """What the node of a fused attention has saved."""

    query: Tensor
    key: Tensor
    value: Tensor
    mask: Tensor | None
    dropout: float
    is_causal: bool
    scale: float | None


def fused_attention(node: AutogradNode) -> FusedAttention | None:
    """What the node saved, if it is that of `scaled_dot_product_attention` on plain tensors."""
    if node.name() not in _ATTENTION_MASKS:
        return None
    mask_name = _ATTENTION_MASKS[node.name()]
    query = node._saved_query
    key = node._saved_key
    if query.is_nested:
        return None
    # CUDA's flash kernel aligns an oblong causal mask with the last key, and the others the first.
    if mask_name is None and node._saved_is_causal and query.shape[-2] != key.shape[-2]:
        return None
    mask = getattr(node, mask_name) if mask_name else None
    options = node._saved_dropout_p, node._saved_is_causal, node._saved_scale
    return FusedAttention(query, key, node._saved_value, mask, *options)


def forward_mode_active() -> bool:
    """Whether a tensor may carry a tangent, as under `jvp`."""
    return torch.autograd.forward_ad._current_level >= 0


def gradient_hooks(tensor: Tensor) -> dict[int, Any] | None:
    """The hooks on a tensor's gradient. There is no public way to suspend them."""
    return tensor._backward_hooks


def saves_by_hooks() -> bool:
    """Whether autograd's saved tensors go through hooks, as inside a checkpoint."""
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)  # from 2.8
    return top is None or top(False) is not None


def writes(operation: torch._ops.OpOverload) -> bool:
    """Whether an operation that a dispatch mode meets writes to an argument."""
    return operation._schema.is_mutable


def set_group_timeout(group: Any, timeout: timedelta) -> None:
    """For a process group that others have made: a new one never inherits the default group's."""
    torch.distributed.distributed_c10d._set_pg_timeout(timeout, group)


def put_parameter(module: nn.Module, name: str, param: Any) -> None:
    """Put any tensor in a parameter's place as FSDP does, with no hook or check."""
    module._parameters[name] = param
    if type(module).__setattr__ is not nn.Module.__setattr__:  # a recurrent layer keeps a list
        setattr(module, name, param)


# FSDP2 has no public way from a parameter to its modules, and none to make it stand aside.


class FsdpRecord(NamedTuple):
    """A sharded parameter, where the modules keep it, and a way to FSDP's gathered copy.

    Attributes:
        reduction: Gives the user's divisor of the summed gradients and their hook, or None.
    """

    param: Any  # the DTensor
    places: list[tuple[nn.Module, str]]
    gathered: Callable[[], Tensor | None]
    reduction: Callable[[], tuple[float | None, Callable[[Tensor], None] | None]]


def _fsdp_reduction(group: Any) -> tuple[float | None, Callable[[Tensor], None] | None]:
    earlier = getattr(group, "reduce_scatter_divide_factor", None)  # its name in torch 2.7
    return getattr(group, "gradient_divide_factor", earlier), group._all_reduce_hook


def fsdp_modules() -> list[nn.Module]:
    """All sharded modules in this process, in the order in which they were sharded."""
    registry = sys.modules.get("torch.distributed._composable_state")
    states: Mapping[nn.Module, Any] = registry._module_state_mapping if registry else {}
    return [module for module in states if hasattr(module, "_get_fsdp_state")]


def fsdp_records(module: Any) -> list[FsdpRecord]:
    """Those of the parameters that one sharded module manages."""
    state = module._get_fsdp_state()
    found = []
    groups = getattr(state, "_fsdp_param_groups", None)  # earlier there was one, or none
    for group in filter(None, [state._fsdp_param_group] if groups is None else groups):
        for own in group.fsdp_params:
            info = own._module_info
            gathered = partial(getattr, own, "_unsharded_param", None)
            shared = zip(info.shared_modules, info.shared_param_names, strict=True)
            places = [(info.module, info.param_name), *shared]
            reduction = partial(_fsdp_reduction, group)
            found.append(FsdpRecord(own.sharded_param, places, gathered, reduction))
    return found


def lift_fsdp(modules: Iterable[Any], before: Callable[..., Any], undo: ExitStack) -> None:
    """Take FSDP's hooks off the modules, until `undo` is closed.

    Args:
        before: A forward pre-hook with keywords, which takes the place of FSDP's.
    """

    def restore(table: dict[int, object], hooks: dict[int, object]) -> None:
        kept = {key: hook for key, hook in hooks.items() if key in table or is_fsdps(hook)} | table
        table.clear()
        table.update(kept)

    def is_fsdps(hook: object) -> bool:
        return str(getattr(hook, "__module__", "")).startswith("torch.distributed.fsdp")

    kinds = (
        "forward_pre",
        "forward",
        "state_dict_pre",
        "load_state_dict_pre",
        "load_state_dict_post",
    )
    for module in modules:
        for table in (getattr(module, f"_{kind}_hooks") for kind in kinds):
            keys = [key for key, hook in table.items() if is_fsdps(hook)]
            if keys:
                undo.callback(restore, table, dict(table))
                for key in keys:
                    del table[key]
        if hasattr(module, "_get_fsdp_state"):
            hook = module.register_forward_pre_hook(before, prepend=True, with_kwargs=True)
            undo.enter_context(hook)
            state = vars(module._get_fsdp_state())  # for `register_fsdp_forward_method`
            state["_pre_forward"] = before
            state["_post_forward"] = lambda module, args, output: output
            undo.callback(state.pop, "_pre_forward", None)
            undo.callback(state.pop, "_post_forward", None)


# A tensor with a shape and no memory, as a DTensor is. The first argument is its class.
wrapper_tensor: Any = Tensor._make_wrapper_subclass


class CheckpointCall(NamedTuple):
    """What `torch.distributed.checkpoint` is doing, which it does not tell an optimizer.

    Attributes:
        is_direct: It takes the result itself, and not through a `state_dict` of the user's.
        gathers: It is getting a full state dict, and gathers only DTensors itself.
        scatters: It is setting one, and takes the optimizer's own for the list of what to send.
        offloads: With `gathers`, only rank 0 keeps the result.
    """

    is_direct: bool
    gathers: bool = False
    scatters: bool = False
    offloads: bool = False
    flattens: bool = False


def checkpoint_call() -> CheckpointCall | None:
    """That which the caller runs within, if any."""
    stack = []
    outer = sys._getframe(1).f_back
    while outer:
        stack.append(outer)
        outer = outer.f_back
    package = "torch.distributed.checkpoint"
    torchs = [frame for frame in stack if str(frame.f_globals.get("__name__")).startswith(package)]
    frames = {frame.f_code.co_name: frame for frame in torchs}
    if "_get_optim_state_dict" not in frames:
        return CheckpointCall(is_direct=torchs[0] is stack[0]) if torchs else None
    options = frames["_get_optim_state_dict"].f_locals["info"]
    return CheckpointCall(
        is_direct=True,
        gathers=options.full_state_dict,
        scatters="_load_optim_state_dict" in frames,
        offloads=options.cpu_offload,
        flattens=options.flatten_optimizer_state_dict,
    )


def loader_workers(batches: Any) -> tuple[list[BaseProcess], Callable[[], None]]:
    """The workers of a DataLoader's iterator, and the call that ends them before it is collected.

    From now on a worker's death is raised by that iterator alone. torch would raise it from a
    signal handler, wherever the process happens to be.
    """
    torch._C._remove_worker_pids(id(batches))
    batches._worker_pids_set = False
    return batches._workers, batches._shutdown_workers


def constant_when_compiled(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, which takes seconds to import."""
    vars(function)["_dynamo_marked_constant"] = True
    return function
