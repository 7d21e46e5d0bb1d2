"""A user's problem file with the modules beside it that it imports, read once and run apart.

A run's copy and the edited original may both be in use in one process, under the same module names.
So each set of files is a package of its own, named after its content, and `import` statements
inside it find their neighbours there.
"""

import ast
import builtins
import functools
import hashlib
import importlib
import os
import sys
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

PREFIX = "psqp_problem_"
ORIGIN = "origin.txt"  # in a copy: the folder that it was made from

_packages: dict[str, "Sources"] = {}


@dataclass(frozen=True)
class Sources:
    """
    Attributes:
        folder: Where the files were read.
        origin: Where the user wrote them, while that exists. `__file__` points there, since data
            files are not copied.
        files: By their paths from `folder`. The problem's own comes first.
        near: The names by which they import each other.
    """

    folder: Path
    origin: Path
    files: dict[str, bytes]
    near: set[str]

    @classmethod
    def read(cls, path: Path) -> "Sources":
        folder, files, near, waiting = path.parent, {}, set(), [path]
        copied = (folder / ORIGIN).is_file() and (folder.parent / "psqp.json").is_file()
        while waiting:
            file = waiting.pop()
            if (name := file.relative_to(folder).as_posix()) not in files:
                files[name] = file.read_bytes()
                for module in _imported(files[name]):
                    found = _files_of(module, folder)
                    if found and ((copied and found != [path]) or not _installed(module, folder)):
                        near.add(module)
                        waiting += found
        origin = Path(os.fsdecode((folder / ORIGIN).read_bytes())) if copied else folder
        return cls(folder, origin if origin.is_dir() else folder, files, near)

    @property
    def main(self) -> str:
        return next(iter(self.files))

    def run(self) -> ModuleType:
        """The problem's module."""
        content = repr((self.folder, self.origin, self.files)).encode()
        package = PREFIX + hashlib.sha256(content).hexdigest()[:12]
        _packages.setdefault(package, self)
        if _Importer not in sys.meta_path:
            sys.meta_path.insert(0, _Importer)
        if str(self.origin) not in sys.path:  # for what no import statement names
            sys.path.append(str(self.origin))
        return importlib.import_module(f"{package}.{_dotted(self.main)}")


def _dotted(file: str) -> str:
    parts = file.removesuffix(".py").removesuffix("/__init__").split("/")
    return ".".join(part.replace(".", "-") for part in parts)


@functools.lru_cache(maxsize=1024)
def _imported(source: bytes) -> list[str]:
    """The first word of each absolute import, also inside functions."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # which running it will name
        return []
    names = [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
    names += [n.module or "" for n in nodes if isinstance(n, ast.ImportFrom) and not n.level]
    return sorted({name.partition(".")[0] for name in names})


def _files_of(module: str, folder: Path) -> list[Path]:
    if (folder / f"{module}.py").is_file() and not (folder / module / "__init__.py").is_file():
        return [folder / f"{module}.py"]
    return sorted(path for path in (folder / module).rglob("*.py") if path.is_file())


def _installed(module: str, folder: Path) -> bool:
    """Whether Python has a module of that name from elsewhere than a folder of the user's."""
    own = {folder, Path.cwd(), *(sources.origin for sources in _packages.values())}
    spec = PathFinder.find_spec(module, [p for p in sys.path if Path(p).resolve() not in own])
    return module in {*sys.stdlib_module_names, "psqp_dist"} or bool(spec and spec.loader)


class _Importer:
    """Finds and loads the modules of those packages, from the bytes that were read."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if not (sources := _packages.get(package)):
            return None
        file = next((file for file in sources.files if _dotted(file) == inner), None)
        inside = inner.replace(".", "/")
        is_package = not inner or any(other.startswith(f"{inside}/") for other in sources.files)
        if not (file or is_package):
            return None
        spec = ModuleSpec(name, cls, loader_state=file)  # type: ignore[arg-type]
        if is_package:
            spec.submodule_search_locations = [str(sources.origin / inside)]
        if file:
            spec.origin, spec.has_location = str(sources.origin / file), True
        return spec

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: Any) -> None:
        package, file = module.__name__.partition(".")[0], module.__spec__.loader_state
        if file:
            sources, redirected = _packages[package], functools.partial(_import, package)
            module.__builtins__ = vars(builtins) | {"__import__": redirected}
            place = str(sources.folder / file)
            exec(compile(sources.files[file], place, "exec", dont_inherit=True), vars(module))


def _import(
    package: str,
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Any = (),
    level: int = 0,
) -> Any:
    first = name.partition(".")[0]
    # C code, such as pickle's, passes a list, and then looks the module up by its plain name.
    if level or first not in _packages[package].near or isinstance(fromlist, list):
        return builtins.__import__(name, globals, locals, fromlist, level)
    found = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
    return found if fromlist else sys.modules[f"{package}.{first}"]
