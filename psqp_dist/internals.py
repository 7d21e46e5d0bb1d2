"""The private names of torch that the library uses, each with its reason.

A change here calls for scripts/test-oldest-torch.
"""

from operator import attrgetter
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors
from torch.nn.functional import multi_head_attention_forward as _attention
from torch.utils import _device, _pytree

# Under vmap a tensor has no memory of its own, and `requires_grad_` is refused.
transforms_active = torch._C._are_functorch_transforms_active

# Someone else's mode may change what an operation does, or count it.
dispatch_modes = torch._C._len_torch_dispatch_stack
function_modes = torch.overrides._get_current_function_mode_stack
DefaultDevice = _device.DeviceContext  # the mode behind `set_default_device`, which does neither

# Our own bookkeeping would otherwise pass through our modes, attribute by attribute.
unwatched: Any = torch._C.DisableTorchFunction

# The counter by which autograd itself notices a write, and the tensor that a view shows.
version = attrgetter("_version")
base = attrgetter("_base")

# Tuples, lists and dicts, nested in any way, as torch's own transforms take them apart.
flatten, unflatten = _pytree.tree_flatten, _pytree.tree_unflatten

# One call for all the parameters, where the public functions need one for each.
joined, parted = _flatten_dense_tensors, _unflatten_dense_tensors
add_each, copy_each = torch._foreach_add_, torch._foreach_copy_

# Autograd numbers the nodes that a thread makes, which tells old ones from new.
next_node_number = torch.autograd._get_sequence_nr

# The function without its offer to the modes, so that they see the operations inside it.
attention_inside = FunctionType(
    _attention.__code__,
    _attention.__globals__ | {"has_torch_function": lambda tensors: False},
    argdefs=_attention.__defaults__,
)


def node_number(node: Any) -> int:
    return node._sequence_nr()


def node_size(node: Any) -> int:
    """The numbers in the gradients that reach an autograd node."""
    return sum(torch.Size(meta.shape).numel() for meta in node._input_metadata)


def forward_mode_active() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def gradient_hooks(tensor: Tensor) -> dict[int, Any] | None:
    """There is no public way to suspend them."""
    return tensor._backward_hooks


def saves_by_hooks() -> bool:
    """Whether autograd's saved tensors go through hooks, as inside a checkpoint."""
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)  # from 2.8
    return top is None or top(False) is not None
