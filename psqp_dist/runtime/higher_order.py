"""Right derivatives of any order through torch's fused norms, attention and recurrences.

For LayerNorm, InstanceNorm and a training BatchNorm, torch holds the mean and the variance constant
from the third backward derivative on, and in any derivative of a forward one. It mostly says
nothing. The weights' gradient of u_xx is such a case. Fused attention has one backward derivative,
and no forward one. So have cuDNN's recurrent layers, for which torch's own kernels stand in.

A fused kernel stays in the forward pass wherever it can. Its node gets a hook, which gives the
gradients by plain operations if the backward pass makes a graph. So code that takes no derivatives
loses no speed, a checkpoint meets the same operations again, and TorchScript is mended too. Where
no hook would do, the mode calls the plain form in the kernel's place.
"""

import inspect
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psqp_dist.runtime import internals
from psqp_dist.runtime.internals import AutogradNode
from psqp_dist.runtime.modes import PLAIN, TorchFunction, Watcher
from psqp_dist.runtime.settings import without_cudnn

_Gradients = Sequence[Tensor | None]

RECURRENT = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}

_VISITED = "psqp_visited"  # a key in a node's metadata
_NORMS = {functional.layer_norm, functional.instance_norm, functional.batch_norm}
_BACKWARD = {torch.autograd.grad, torch.autograd.backward, Tensor.backward}
_ATTENTION = {functional.scaled_dot_product_attention, functional.multi_head_attention_forward}
_WATCHED = {*_NORMS, torch.layer_norm, *_BACKWARD, *_ATTENTION, *RECURRENT}
_MULTI_HEAD = inspect.signature(functional.multi_head_attention_forward)


class FusedDropoutError(RuntimeError):
    """A second derivative may be needed of attention whose dropout mask only its kernel knows."""


class FusedRecurrenceError(RuntimeError):
    """A second derivative may be needed of a recurrent layer that cuDNN has run."""


class HigherOrderMode(Watcher):
    """Mends the fused operations for the code inside it.

    Args:
        fuses: Keep a GPU's kernels for attention with dropout, and for recurrent layers. A backward
            pass through them that makes a graph then raises `FusedDropoutError` or
            `FusedRecurrenceError`. So it does in any case under TorchScript, which no mode sees.

    Attributes:
        left_cudnn: It has kept a recurrent layer from cuDNN.
    """

    def __init__(self, fuses: bool = False) -> None:
        super().__init__()
        self._fuses = fuses
        self.left_cudnn = False

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func not in _WATCHED:
            return func(*args, **kwargs)
        if func in _BACKWARD:
            if kwargs.get("create_graph"):  # torch hands its options to a mode by name
                mend_fused([args[0]] if isinstance(args[0], Tensor) else args[0])
        elif func in RECURRENT:
            if not self._fuses:
                self.left_cudnn = True
                with without_cudnn():
                    return func(*args, **kwargs)
        elif func is functional.scaled_dot_product_attention:
            if self._needs_plain(*_attention_inputs(*args, **kwargs)):
                return plain_attention(*args, **kwargs)
        elif func is functional.multi_head_attention_forward:
            given = _MULTI_HEAD.bind(*args, **kwargs).arguments
            dropout = given["dropout_p"] if given.get("training", True) else 0.0
            if self._needs_plain([given["query"]], dropout):
                with HigherOrderMode():
                    return internals.attention_inside(*args, **kwargs)
        elif internals.forward_mode_active():
            return _plain_norm(func, args, kwargs)
        return func(*args, **kwargs)

    def _needs_plain(self, tensors: Sequence[Tensor], dropout: float) -> bool:
        """Whether attention on these tensors has derivatives that no hook could mend."""
        with internals.unwatched():
            if any(type(tensor) not in PLAIN or tensor.is_nested for tensor in tensors):
                return False
            if internals.forward_mode_active() or internals.transforms_active():
                return True
            return dropout > 0 and not tensors[0].is_cpu and not self._fuses


def mend_fused(outputs: Iterable[Tensor | torch.autograd.graph.GradientEdge]) -> None:
    """Have the fused nodes behind `outputs` use plain operations when they make a graph.

    A node is visited once in its life, so each of several derivatives walks only what is new.
    """
    with internals.unwatched():
        waiting: list[AutogradNode] = [
            output.grad_fn if isinstance(output, Tensor) else output.node for output in outputs
        ]
        while waiting:
            node = waiting.pop()
            if node is None or _VISITED in node.metadata:
                continue
            node.metadata[_VISITED] = True
            for source, _ in node.next_functions:
                waiting.append(source)
            name = node.name()
            if "Norm" in name:
                norm = internals.fused_norm(node)
                if norm:
                    node.register_hook(partial(_norm_backward, norm))
            elif "Attention" in name:
                attention = internals.fused_attention(node)
                if attention:
                    node.register_hook(partial(_attention_backward, attention))
            elif name.startswith(("CudnnRnn", "MiopenRnn")):
                node.register_prehook(_refuse_graph)


def _refuse_graph(seeds: _Gradients) -> None:
    if torch.is_grad_enabled():
        raise FusedRecurrenceError(
            "cuDNN's recurrent layers have no second derivative. Take the derivatives with "
            "psqp.derivatives, or set torch.backends.cudnn.enabled = False."
        )


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _attention_inputs(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    *args: object,
    **kwargs: object,
) -> tuple[list[Tensor], float]:
    """The tensors and the dropout, from the arguments of `scaled_dot_product_attention`."""
    return [t for t in (query, key, value, attn_mask) if t is not None], dropout_p


def plain_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    """`scaled_dot_product_attention`, in operations that have derivatives of every kind."""
    if enable_gqa:
        key = key.repeat_interleave(query.shape[-3] // key.shape[-3], -3)
        value = value.repeat_interleave(query.shape[-3] // value.shape[-3], -3)
    if scale is None:
        scale = 1 / math.sqrt(query.shape[-1])
    scores = (_widened(query) * scale) @ _widened(key).mT
    if is_causal:
        later = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).triu(1)
        scores = scores.masked_fill(later, -math.inf)
    if attn_mask is not None and attn_mask.dtype is torch.bool:
        scores = torch.where(attn_mask, scores, -math.inf)
    elif attn_mask is not None:
        scores = scores + attn_mask
    # A query that may see no key gets 0, as in the kernels.
    is_blind = scores.isneginf().all(-1, keepdim=True)
    shares = scores.masked_fill(is_blind, 0).softmax(-1).masked_fill(is_blind, 0)
    if dropout_p > 0:
        shares = functional.dropout(shares, dropout_p)
    result = shares @ _widened(value)
    return result.to(query.dtype) if query.itemsize < result.itemsize else result


def _attention_backward(
    attention: internals.FusedAttention, fused: _Gradients, seeds: _Gradients
) -> tuple[Tensor | None, ...] | None:
    """The gradients of the query, key, value and mask, in place of those that are `fused`."""
    if not torch.is_grad_enabled() or seeds[0] is None:
        return None
    if attention.dropout > 0:
        raise FusedDropoutError(
            "fused attention with dropout has no second derivative. Take the derivatives with "
            "psqp.derivatives, of a model that is not TorchScript, or set the dropout to 0."
        )
    # A view of each keeps their gradients apart, if they are all one tensor.
    query, key, value = (t.view_as(t) for t in (attention.query, attention.key, attention.value))
    mask = None if attention.mask is None else attention.mask.view_as(attention.mask)
    result = plain_attention(
        query,
        key,
        value,
        mask,
        is_causal=attention.is_causal,
        scale=attention.scale,
        enable_gqa=query.shape[-3] != key.shape[-3],
    )
    pairs = zip((query, key, value, mask), fused, strict=False)
    wanted = [tensor for tensor, old in pairs if tensor is not None and old is not None]
    found = iter(torch.autograd.grad(result, wanted, seeds[0], create_graph=True))
    return tuple(None if old is None else next(found) for old in fused)


def _plain_norm(func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    fused: Tensor = func(*args, **kwargs)  # which checks, and keeps running statistics
    is_layer_norm = func is functional.layer_norm or func is torch.layer_norm
    parameters = inspect.signature(functional.layer_norm if is_layer_norm else func).parameters
    given = {name: parameter.default for name, parameter in parameters.items()}
    given |= dict(zip(parameters, args, strict=False)) | kwargs

    x = _widened(given["input"])
    shape = (-1, *[1] * (x.ndim - 2))  # in which the weight and the bias broadcast
    if is_layer_norm:
        shape = tuple(given["normalized_shape"])
        dims = tuple(range(-len(shape), 0))
    elif given.get("training"):
        dims = (0, *range(2, x.ndim))
    elif given.get("use_input_stats"):
        dims = tuple(range(2, x.ndim))
    else:
        return fused
    y = x - x.mean(dims, keepdim=True)
    y = y * (y.square().mean(dims, keepdim=True) + given["eps"]).rsqrt()
    if given["weight"] is not None:
        y = y * given["weight"].reshape(shape)
    if given["bias"] is not None:
        y = y + given["bias"].reshape(shape)
    return y.to(fused.dtype)


def _norm_backward(
    norm: internals.FusedNorm, fused: _Gradients, seeds: _Gradients
) -> tuple[Tensor | None, ...] | None:
    """The gradients of the input, the weight and the bias, in place of those that are `fused`."""
    if not torch.is_grad_enabled() or seeds[0] is None:
        return None
    x = _widened(norm.x)
    seed = _widened(seeds[0])
    mean = partial(torch.mean, dim=norm.dims, keepdim=True)
    centred = x - mean(x)
    variance = mean(centred.square())
    # Not every node keeps its ε, but each keeps 1/√(variance + ε).
    scale = (variance - variance.detach() + norm.scale.view_as(variance).to(x) ** -2).rsqrt()
    unit = centred * scale
    slope = seed if norm.weight is None else seed * norm.weight.reshape(norm.weight_shape)
    found = (
        lambda: scale * (slope - mean(slope) - unit * mean(slope * unit)),
        lambda: (seed * unit).sum_to_size(norm.weight_shape),
        lambda: seed.sum_to_size(norm.weight_shape),
    )
    return tuple(
        None if old is None else new().reshape(old.shape).to(old.dtype)
        for old, new in zip(fused, found, strict=True)
    )
