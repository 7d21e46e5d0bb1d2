"""Loads the library that hatch_build.py makes from csrc/, if it is there and fit to run."""

import ctypes
import functools
import importlib.util
import logging
import platform
import zlib
from pathlib import Path

import torch

logger = logging.getLogger("psqp_dist")

MODULE = "psqp_dist.native._kernels"
SOURCES = Path(__file__).with_name("csrc")


@functools.cache
def library() -> ctypes.CDLL | None:
    """The library, or None after saying why not."""
    try:
        return _load()
    except OSError as error:
        logger.warning("psqp_dist runs more slowly without its CPU kernels: %s", error)
        return None


def _load() -> ctypes.CDLL:
    spec = importlib.util.find_spec(MODULE)
    if spec is None:
        raise OSError("they are not built. Install it again with GCC or Clang at hand.")
    if platform.machine() == "x86_64" and torch.backends.cpu.get_cpu_capability() == "DEFAULT":
        raise OSError("they need a processor with AVX2.")
    kernels = ctypes.CDLL(spec.origin)
    kernels.source_checksum.restype = ctypes.c_int64
    sources = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]*")))
    if kernels.source_checksum() != zlib.crc32(sources):  # an editable install, since updated
        raise OSError("they were built from other sources. Install it again.")
    kernels.run.argtypes = [ctypes.c_void_p, ctypes.c_void_p]
    kernels.run.restype = ctypes.c_int64
    return kernels
