"""Puts back what a command changes in the process that called it."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from psqp_dist.problems.problem_files import import_path_restored
from psqp_dist.runtime.settings import ProcessSwitch
from psqp_dist.training.processes import STOP_SIGNALS, accelerator, is_main_thread


@contextmanager
def process_restored() -> Iterator[None]:
    """After the block, the process has the settings and the random state that it had before."""
    with _PROCESS.held(None), ExitStack() as undo:
        undo.callback(_set_threads, torch.get_num_threads())
        if is_main_thread():  # Ray sets handlers of its own
            for number in STOP_SIGNALS:
                handler = signal.getsignal(number)
                if handler is not None:
                    undo.callback(signal.signal, number, handler)
        yield


@contextmanager
def _noted(_: None) -> Iterator[None]:
    with ExitStack() as undo:
        _note_python(undo)
        _note_torch(undo)
        yield


_PROCESS = ProcessSwitch(_noted)


def _note_python(undo: ExitStack) -> None:
    undo.callback(_set_environment, dict(os.environ))
    undo.callback(setattr, sys, "excepthook", sys.excepthook)
    undo.callback(setattr, warnings, "formatwarning", warnings.formatwarning)
    undo.enter_context(warnings.catch_warnings())
    undo.enter_context(import_path_restored())


def _note_torch(undo: ExitStack) -> None:
    undo.callback(
        _set_determinism,
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    undo.callback(
        torch.set_anomaly_enabled, torch.is_anomaly_enabled(), torch.is_anomaly_check_nan_enabled()
    )
    undo.callback(torch.set_rng_state, torch.get_rng_state())
    gpu = accelerator()
    module = torch.get_device_module(gpu) if gpu else None
    # A GPU that is not in use has no state to keep, and asking for it would start the GPU.
    if module and hasattr(module, "get_rng_state_all") and module.is_initialized():
        undo.callback(module.set_rng_state_all, module.get_rng_state_all())
        undo.callback(module.set_device, module.current_device())


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables.items() - os.environ.items())


def _set_threads(count: int) -> None:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


def _set_determinism(enabled: bool, warn_only: bool) -> None:
    """Only if it has changed, since the call imports torch's compiler."""
    now = (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    if now != (enabled, warn_only):
        torch.use_deterministic_algorithms(enabled, warn_only=warn_only)
