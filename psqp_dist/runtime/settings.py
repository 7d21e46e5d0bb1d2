"""Contexts in which torch computes plainly. Afterwards the user's settings are as they were."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

# In torch 2.7, though not in 2.13, each use of `set_stance` drops three references to None. Before
# Python 3.12 those are counted, and the interpreter would abort within a long run.
_LOST_NONES = 3 * (sys.version_info < (3, 12) and torch.__version__ < "2.13")


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Switches autocast off, at no cost when it is off already."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def uncompiled() -> AbstractContextManager[Any]:
    """Compiled graphs allow neither second derivatives nor a second backward pass."""
    if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
        for _ in range(_LOST_NONES):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(None))
        return torch.compiler.set_stance("force_eager")
    return nullcontext()


def unoptimized() -> AbstractContextManager[Any]:
    """Once TorchScript has optimized a graph, it gives wrong gradients under `torch.func`."""
    return torch.jit.optimized_execution(False)


@contextmanager
def serial_numpy() -> Iterator[None]:
    """NumPy and SciPy compute on the calling thread, so that torch's threads have the cores.

    Each of their wheels brings a BLAS whose threads spin between calls, which makes a step several
    times slower. A BLAS that they may share with torch, as under conda, is left as it is.
    """
    with _own_blas("scipy.linalg" in sys.modules).limit(limits=1):
        yield


@cache
def _own_blas(with_scipy: bool) -> ThreadpoolController:
    """The argument renews the cache, since only libraries that are loaded can be found."""
    return ThreadpoolController().select(prefix="libscipy_openblas")


def end_autocast(device: torch.device) -> None:
    """Switch off an autocast that the model has just entered. Leaving it then restores nothing."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        torch.set_autocast_enabled(device.type, False)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and float32 products and convolutions that round to neither TF32 nor bfloat16.

    Torch has older switches and, from 2.9, newer ones, and refuses to work if they disagree.
    """
    backends: Any = torch.backends
    parts: list[Any]
    if device.type == "cpu":
        parts = [getattr(backends.mkldnn, name, None) for name in ("matmul", "conv", "rnn")]
    else:
        parts = [backends.cuda.matmul, *(getattr(backends.cudnn, n, None) for n in ("conv", "rnn"))]
    parts = [part for part in parts if hasattr(part, "fp32_precision")]
    with ExitStack() as stack:
        stack.enter_context(without_autocast(device))
        if not parts or any(part.fp32_precision not in ("none", "ieee") for part in parts):
            if parts:  # the older switches write to both of these
                for part in (*parts, backends.cuda.matmul, backends.mkldnn.matmul):
                    stack.callback(_put_back, part, part.fp32_precision)
            with suppress(RuntimeError):  # unreadable once the user has set a newer switch
                products = torch.get_float32_matmul_precision()
                stack.callback(torch.set_float32_matmul_precision, products)
                torch.set_float32_matmul_precision("highest")
            with suppress(RuntimeError):
                if device.type != "cpu":
                    stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
                    backends.cudnn.allow_tf32 = False
            for part in parts:
                part.fp32_precision = "ieee"
        yield


def _put_back(part: Any, precision: str) -> None:
    part.fp32_precision = "none"  # so that it follows the general setting, if it did before
    if part.fp32_precision != precision:
        part.fp32_precision = precision
