"""Contexts in which torch computes plainly. Afterwards the user's settings are as they were."""

import ctypes
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import torch

from psqp_dist.runtime.scoped import set_to

Choice = TypeVar("Choice", bound=Hashable)

# In torch 2.7, though not in 2.13, each use of `set_stance` drops three references to None. Before
# Python 3.12 those are counted, and the interpreter would abort within a long run.
_LOST_NONES = 3 if sys.version_info < (3, 12) and torch.__version__ < "2.13" else 0

_values_only = ContextVar("values_only", default=False)


class ProcessSwitch(Generic[Choice]):
    """A setting that exists only for the whole process.

    Calls in several threads may overlap in any order, so it is put back when the last one ends.

    Args:
        setting: Gives a context in which the process has a choice of the setting.
    """

    def __init__(self, setting: Callable[[Choice], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._calls = 0
        self._choices: set[Choice] = set()
        self._undo = ExitStack()

    @contextmanager
    def held(self, choice: Choice) -> Iterator[None]:
        """Have that choice until this block, and all that overlap it, have ended."""
        with self._lock:
            if choice not in self._choices:
                self._undo.enter_context(self._setting(choice))
                self._choices.add(choice)
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    self._choices.clear()
                    self._undo.close()


def values_only() -> AbstractContextManager[None]:
    """A hint that the block's results get no backward pass, though autograd must stay on."""
    return set_to(_values_only, True)


def expects_backward() -> bool:
    """Whether it is worth keeping intermediate values. They can always be computed again."""
    return torch.is_grad_enabled() and not _values_only.get()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Switches autocast off, at no cost when it is off already."""
    kind = device.type
    return torch.autocast(kind, enabled=False) if _autocasts(kind) else nullcontext()


def end_autocast(device_type: str) -> None:
    """Switch off an autocast that the model has just entered. Leaving it then restores nothing."""
    if _autocasts(device_type):
        torch.set_autocast_enabled(device_type, False)


def _autocasts(device_type: str) -> bool:
    return device_type != "meta" and torch.is_autocast_enabled(device_type)


def uncompiled() -> AbstractContextManager[object]:
    """Runs compiled code eagerly. Its graphs allow no second derivative or backward pass."""
    if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
        return _STANCE.held("force_eager")
    return nullcontext()


def unoptimized() -> AbstractContextManager[object]:
    """Keeps TorchScript from optimizing a graph, whose gradients under `torch.func` are wrong."""
    return torch.jit.optimized_execution(False)


def backward_on_this_thread() -> AbstractContextManager[object]:
    """A GPU's backward passes run on the calling thread, as a CPU's do. Other threads' do not.

    Autograd's own thread would number its nodes apart, and see none of our context variables.
    """
    return torch.autograd.set_multithreading_enabled(False)


def without_cudnn() -> AbstractContextManager[None]:
    """Leaves cuDNN's operations to torch's own kernels."""
    return _CUDNN.held(False)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and float32 products and convolutions that do not round to TF32 or bfloat16."""
    with without_autocast(device), _PRECISION.held(device.type):
        yield


def _stance(name: str) -> AbstractContextManager[object]:
    for _ in range(_LOST_NONES):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(None))
    return torch.compiler.set_stance(name)


@contextmanager
def _cudnn(enabled: bool) -> Iterator[None]:
    before = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = enabled
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


@contextmanager
def _ieee_products(device_type: str) -> Iterator[None]:
    """Torch has older switches and, from 2.9, newer ones, and refuses to work if they disagree."""
    backends: Any = torch.backends
    if device_type == "cpu":
        parts = [getattr(backends.mkldnn, name, None) for name in ("matmul", "conv", "rnn")]
    else:
        parts = [backends.cuda.matmul, *(getattr(backends.cudnn, n, None) for n in ("conv", "rnn"))]
    newer: list[Any] = [part for part in parts if hasattr(part, "fp32_precision")]
    if newer and all(part.fp32_precision in ("none", "ieee") for part in newer):
        yield
        return
    with ExitStack() as undo:
        if newer:  # the older switches write to both of these
            for part in (*newer, backends.cuda.matmul, backends.mkldnn.matmul):
                undo.callback(_put_back, part, part.fp32_precision)
        with suppress(RuntimeError):  # unreadable once the user has set a newer switch
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            if device_type != "cpu":
                undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
                backends.cudnn.allow_tf32 = False
        for part in newer:
            part.fp32_precision = "ieee"
        yield


def _put_back(part: Any, precision: str) -> None:
    part.fp32_precision = "none"  # so that it follows the general setting, if it did before
    if part.fp32_precision != precision:
        part.fp32_precision = precision


_STANCE = ProcessSwitch(_stance)
_CUDNN = ProcessSwitch(_cudnn)
_PRECISION = ProcessSwitch(_ieee_products)
