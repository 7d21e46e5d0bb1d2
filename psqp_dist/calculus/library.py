"""Loads the kernel that hatch_build.py makes from csrc/, if it is there and fit to run."""

import ctypes
import functools
import importlib.util
import logging
import platform
import zlib
from pathlib import Path

import torch

logger = logging.getLogger("psqp_dist")

_SOURCES = Path(__file__).with_name("csrc")
_ARGUMENTS = {"jets_checksum": 0, "jets_saved_size": 1, "jets_forward": 5, "jets_backward": 6}


@functools.cache
def library() -> ctypes.CDLL | None:
    """The kernel, or None after saying why not."""
    try:
        return _load()
    except (OSError, AttributeError) as error:
        logger.warning("derivatives takes its slower route on the CPU: %s", error)
        return None


def _load() -> ctypes.CDLL:
    spec = importlib.util.find_spec("psqp_dist.calculus._jets")
    if spec is None:
        raise OSError("its kernel is not built. Install psqp_dist again with GCC or Clang at hand.")
    if platform.machine() == "x86_64" and not torch.cpu._is_avx2_supported():
        raise OSError("its kernel needs a processor with AVX2.")
    kernel = ctypes.CDLL(spec.origin)
    for name, count in _ARGUMENTS.items():
        function = getattr(kernel, name)
        function.argtypes, function.restype = [ctypes.c_void_p] * count, ctypes.c_int64
    sources = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]*")))
    if kernel.jets_checksum() != zlib.crc32(sources):  # an editable install, since updated
        raise OSError("its kernel was built from other sources. Install psqp_dist again.")
    return kernel
