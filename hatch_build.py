"""Compiles the CPU kernels during an install, which goes on without them if that fails."""

import platform
import shutil
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension

_PACKAGE = "psqp_dist/native"
# These keep IEEE results, NaN included. -ffast-math would not.
_FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast"]
_X86_FLAGS = ["-mavx2", "-mfma", "-mtune=haswell"]


def _compile(sources: Path, folder: str) -> Path | None:
    text = b"".join(path.read_bytes() for path in sorted(sources.glob("*.[ch]*")))
    threads = ["-fopenmp"] if sys.platform == "linux" else []
    processor = _X86_FLAGS if platform.machine() == "x86_64" else []
    kernel = Extension(
        "_kernels",
        [str(sources / "kernels.cpp")],
        define_macros=[("SOURCE_CHECKSUM", str(zlib.crc32(text)))],
        extra_compile_args=[*_FLAGS, *processor, *(threads or ["-fopenmp-simd"])],
        extra_link_args=threads,
        optional=True,
    )
    command = Distribution({"ext_modules": [kernel]}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = folder
    command.ensure_finalized()
    command.run()
    built = Path(command.get_ext_fullpath(kernel.name))
    return built if built.exists() else None


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        package = Path(self.root, _PACKAGE)
        if not (built := _compile(package / "csrc", self._folder.name)):
            return
        if version == "editable":
            (package / built.name).unlink(missing_ok=True)  # a running process may have it mapped
            shutil.copy(built, package)
        else:
            build_data["force_include"][str(built)] = f"{_PACKAGE}/{built.name}"
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
