"""Sees the modules that the calling thread runs."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

from torch import nn


def before_each_module(notice: Callable[[nn.Module], None]) -> AbstractContextManager[object]:
    """In the block, call `notice` with each module that this thread is about to run.

    Torch has such hooks only for the whole process, so this one lets other threads pass.
    """
    owner = threading.get_ident()

    def hook(module: nn.Module, inputs: object) -> None:
        if threading.get_ident() == owner:
            notice(module)

    return nn.modules.module.register_module_forward_pre_hook(hook)
