"""A second torch device, "gpu", that lives in host memory and keeps CUDA's rules.

It computes real numbers, runs backward passes on a thread of its own, refuses to mix devices,
rounds as TF32 does when asked to, and counts kernels and waits. Its collectives take device tensors
only, as NCCL's do. Its recurrent layers refuse what cuDNN's do, and when asked to, attention's
backward pass never gives quite the same twice. It has no streams. Importing it changes the whole
process.
"""

import ctypes
import functools
from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace

import torch
import torch.distributed as dist
import torch.utils.checkpoint
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("gpu")

GPU = torch.device("gpu", 0)
counts = Counter()  # of "kernels", of "copies" within or between memories, and of "waits"
options = SimpleNamespace(tf32=False, attention_noise=0.0)

aten = torch.ops.aten
_AS_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}
_PRODUCTS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "addmm_": (1, 2)}
_CONVOLUTIONS = {"convolution": (0, 1), "convolution_backward": (0, 1, 2)}
_COLLECTIVES = (
    *("all_reduce", "all_to_all_single", "all_gather", "broadcast"),
    *("all_gather_single", "all_gather_into_tensor"),
    *("reduce_scatter_single", "reduce_scatter_tensor"),
)
_order_of_sums = torch.Generator().manual_seed(0)
_capsule_pointer = ctypes.pythonapi.PyCapsule_GetPointer
_capsule_pointer.restype = ctypes.c_void_p
_capsule_pointer.argtypes = [ctypes.py_object, ctypes.c_char_p]


def _mapped(function, value):
    """With `function` applied to each tensor. torch's pytrees would double the tests' time."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(function, item) for item in value])
    if isinstance(value, dict):
        return {key: _mapped(function, item) for key, item in value.items()}
    return value


@functools.cache
def _name_of(operation):
    return operation._schema.name.removeprefix("aten::")


def on_host(tensor):
    """The same memory, as a CPU tensor."""
    if tensor.is_cpu:
        return tensor
    alias = torch.empty(tensor.shape if not tensor.numel() else 0, dtype=tensor.dtype)
    if tensor.numel():
        own = tensor.untyped_storage()
        storage = torch._C._construct_storage_from_data_pointer(
            own.data_ptr(), torch.device("cpu"), own.nbytes()
        )
        alias.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
        torch._C._set_conj(alias, tensor.is_conj())
        torch._C._set_neg(alias, tensor.is_neg())
    return alias


def _on_gpu(tensor):
    """The same memory again: DLPack's record names the device, after an address."""
    capsule = torch._C._to_dlpack(tensor.resolve_conj())
    device = (ctypes.c_int32 * 2).from_address(_capsule_pointer(capsule, b"dltensor") + 8)
    device[:] = 12, 0  # kDLExtDev
    return torch._C._from_dlpack(capsule)


def _resize(tensor, host):
    new = _on_gpu(host)
    operation = aten.set_.source_Storage_storage_offset
    operation.redispatch(_AS_ON_CPU, tensor, new.untyped_storage(), 0, new.shape, new.stride())


def _rounded(name, args):
    places = _PRODUCTS.get(name, ()) if torch.backends.cuda.matmul.allow_tf32 else ()
    places += _CONVOLUTIONS.get(name, ()) if torch.backends.cudnn.allow_tf32 else ()
    return [
        ((arg.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
        if place in places and arg.dtype is torch.float32
        else arg
        for place, arg in enumerate(args)
    ]


def _copy(source, target, non_blocking=False):
    counts["copies"] += 1
    counts["waits"] += source.is_cpu != target.is_cpu and not non_blocking
    on_host(target).copy_(on_host(source))
    return target


def _run(operation, *args, **kwargs):
    name = _name_of(operation)
    if operation.is_view or name in ("set_", "is_set_to"):
        return operation.redispatch(_AS_ON_CPU, *args, **kwargs)
    if name == "_copy_from":
        return _copy(*args)
    if name == "resize_":
        if list(args[0].shape) != list(args[1]):
            _resize(args[0], on_host(args[0]).clone().resize_(args[1]))
        return args[0]
    tensors, aliases = [], {}

    def alias(tensor):
        if id(tensor) not in aliases:
            tensors.append(tensor)
            aliases[id(tensor)] = on_host(tensor)
        return aliases[id(tensor)]

    args, kwargs = _mapped(alias, (args, kwargs))
    indexes = name == "index" or name.lstrip("_").startswith("index_put")
    if not indexes and any(tensor.is_cpu and tensor.ndim for tensor in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
    counts["waits"] += name in _WAITING
    counts["kernels"] += not name.startswith("empty")
    kwargs |= {"device": torch.device("cpu")} if "device" in kwargs else {}
    result = operation(*(_rounded(name, args) if options.tf32 else args), **kwargs)
    if name == "_softmax_backward_data" and options.attention_noise:
        result *= 1 + options.attention_noise * torch.randn(result.shape, generator=_order_of_sums)
    for tensor in tensors:
        if tensor.shape != aliases[id(tensor)].shape:
            _resize(tensor, aliases[id(tensor)])
    given = {id(aliases[id(tensor)]): tensor for tensor in tensors}
    return _mapped(lambda t: given[id(t)] if id(t) in given else _on_gpu(t), result)


class CudnnRnn(torch.autograd.Function):
    """Stands behind a recurrent layer, under the name of cuDNN's node."""

    @staticmethod
    def forward(ctx, output, trains):
        ctx.trains = trains
        ctx.save_for_backward(output)  # so that a checkpoint can tell the kernels apart
        return output.clone()

    @staticmethod
    def backward(ctx, grad):
        if not ctx.trains:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return _CudnnRnnGradient.apply(grad, *ctx.saved_tensors), None


class _CudnnRnnGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, grad, output):
        return grad.clone()

    @staticmethod
    def backward(ctx, grad):
        raise NotImplementedError("Double backwards is not supported for CuDNN RNNs")


def _recurrent(operation, *args):
    """On the host, since torch's own cells for a GPU have no kernel there."""
    results = operation(*_mapped(Tensor.cpu, args))
    if torch.backends.cudnn.enabled:
        results = [CudnnRnn.apply(result, args[6]) for result in results]
    return tuple(result.to(GPU) for result in results)


def _device_only(collective):
    def sent(tensor):
        if tensor.is_cpu or not tensor.is_contiguous():
            raise RuntimeError("a collective takes only contiguous tensors on the device")
        return on_host(tensor)

    return lambda *args, **kwargs: collective(*_mapped(sent, args), **_mapped(sent, kwargs))


_everything, _aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_everything.fallback(_run, "PrivateUse1")
for _each in (aten.convolution.default, aten.convolution_backward.default):
    _aten.impl(_each, lambda *args, op=_each, **kwargs: _run(op, *args, **kwargs), "PrivateUse1")
for _each in (aten.lstm.input, aten.gru.input, aten.rnn_tanh.input, aten.rnn_relu.input):
    _aten.impl(_each, functools.partial(_recurrent, _each), "AutogradPrivateUse1")
for _key in ("PrivateUse1", "AutogradPrivateUse1"):  # so that Module.to keeps its Parameter objects
    _aten.impl("_has_compatible_shallow_copy_type", lambda a, b: True, _key)
for _key in ("Conjugate", "Negative"):  # resolving such a view copies, which would resolve it again
    _aten.impl("_copy_from", torch.library.fallthrough_kernel, _key)
for _name in _COLLECTIVES:
    if hasattr(dist, _name):  # torch has renamed some
        setattr(dist, _name, _device_only(getattr(dist, _name)))
# A checkpoint stops early by an exception, which a device written in Python cannot pass on.
torch.utils.checkpoint._enable_checkpoint_early_stop = False
torch.gpu.get_amp_supported_dtype = lambda: [torch.float16]
torch.gpu.device = lambda index: nullcontext()
torch.gpu.get_rng_state = lambda device=None: torch.get_rng_state()  # it draws by the CPU's
torch.gpu.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
dist.get_backend_config = lambda group=None: "gpu:gloo"
