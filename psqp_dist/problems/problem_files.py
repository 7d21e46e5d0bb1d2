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
import inspect
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

PREFIX = "psqp_problem_"
ORIGIN = "origin.txt"  # in a copy: the folder that it was made from
COPIES = "problem_files"  # the name of a copy's folder

_packages: dict[str, "ProblemFiles"] = {}


@dataclass(frozen=True)
class ProblemFiles:
    """The bytes of a problem's Python files.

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
    def read(cls, path: Path) -> "ProblemFiles":
        """Read the problem's file, and all beside it that its import statements lead to."""
        folder = path.parent
        copied = folder.name == COPIES and (folder / ORIGIN).is_file()
        files: dict[str, bytes] = {}
        near = set()
        waiting = [path]
        while waiting:
            file = waiting.pop()
            name = file.relative_to(folder).as_posix()
            if name in files:
                continue
            files[name] = file.read_bytes()
            for module in _imported(files[name]):
                found = _files_of(module, folder)
                was_chosen = copied and found != [path]  # when the copy was made
                if found and (was_chosen or not _installed(module, folder)):
                    near.add(module)
                    waiting += found
        origin = noted_origin(folder) if copied else None
        return cls(folder, origin if origin and os.path.isdir(origin) else folder, files, near)

    @property
    def main(self) -> str:
        """The name of the problem's own file."""
        return next(iter(self.files))

    def run(self) -> ModuleType:
        """The problem's module. Its origin joins `sys.path`, for what no import statement names."""
        content = repr((self.folder, self.origin, self.files)).encode()
        package = PREFIX + hashlib.sha256(content).hexdigest()[:12]
        _packages.setdefault(package, self)
        if _IMPORTER not in sys.meta_path:
            sys.meta_path.insert(0, _IMPORTER)
        if _NEIGHBOUR_FINDER not in sys.meta_path:
            sys.meta_path.append(_NEIGHBOUR_FINDER)
        if str(self.origin) not in sys.path:
            sys.path.append(str(self.origin))
        if self.origin != self.folder:
            self._warn_of_lost_modules()
        return importlib.import_module(f"{package}.{_dotted(self.main)}")

    def _warn_of_lost_modules(self) -> None:
        imported = {module for source in self.files.values() for module in _imported(source)}
        for module in sorted(imported - self.near):
            originals = _files_of(module, self.origin)
            if originals and not _installed(module, self.origin):
                name = originals[0].relative_to(self.origin)
                warnings.warn(
                    f"{self.folder / name} is missing, so {originals[0]} is used, which may have "
                    "changed since the run began. If it has not, copy it there.",
                    stacklevel=1,
                )


def noted_origin(copy: Path) -> Path | None:
    """The folder that a copy was made from. None if its note of that is missing or damaged."""
    with suppress(OSError, UnicodeError):
        raw = (copy / ORIGIN).read_bytes()
        text = raw.decode("utf-16") if b"\0" in raw else os.fsdecode(raw)
        origin = Path(text.removeprefix("\ufeff").rstrip("\r\n"))
        if origin.is_absolute():
            return origin
    return None


@contextmanager
def import_path_restored() -> Iterator[None]:
    """The folders that problems add to `sys.path` in the block are gone after it."""
    before = set(sys.path)
    try:
        yield
    finally:
        origins = {str(files.origin) for files in _packages.values()}
        for added in origins.intersection(sys.path) - before:
            sys.path.remove(added)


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
    names = []
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return sorted({name.partition(".")[0] for name in names})


def _files_of(module: str, folder: Path) -> list[Path]:
    if (folder / f"{module}.py").is_file() and not (folder / module / "__init__.py").is_file():
        return [folder / f"{module}.py"]
    return sorted(path for path in (folder / module).rglob("*.py") if path.is_file())


def _installed(module: str, folder: Path) -> bool:
    """Whether Python has a module of that name from elsewhere than a folder of the user's."""
    own = {folder, Path.cwd(), *(files.origin for files in _packages.values())}
    spec = PathFinder.find_spec(module, [p for p in sys.path if Path(p).resolve() not in own])
    return module in {*sys.stdlib_module_names, "psqp_dist"} or bool(spec and spec.loader)


class _Importer(MetaPathFinder, Loader):
    """Finds and loads the modules of those packages, from the bytes that were read.

    It stays installed, as a loaded model may import in its forward pass, and answers to no other
    names than theirs.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package not in _packages:
            return None
        origin, files = _packages[package].origin, _packages[package].files
        file = next((file for file in files if _dotted(file) == inner), None)
        inside = inner.replace(".", "/")
        is_package = not inner or any(other.startswith(f"{inside}/") for other in files)
        if not (file or is_package):
            return None
        spec = ModuleSpec(name, self, loader_state=file)
        if is_package:
            spec.submodule_search_locations = [str(origin / inside)]
        if file:
            spec.origin = str(origin / file)
            spec.has_location = True
        return spec

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        package = module.__name__.partition(".")[0]
        file = module.__spec__.loader_state
        if file:
            redirected = functools.partial(_import, package)
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": redirected}
            own = _packages[package]
            code = compile(own.files[file], str(own.folder / file), "exec", dont_inherit=True)
            exec(code, vars(module))


class _NeighbourFinder(MetaPathFinder):
    """Finds what a problem's code asks `importlib` for, once its folder has left `sys.path`.

    It stays installed too. It comes after Python's own finders, so it hides no other module, and it
    answers only while that code is running in the thread that asks.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is not None:  # a package finds its own modules
            return None
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            origin = _origin_of(frame.f_globals)
            if origin:
                return PathFinder.find_spec(name, [str(origin)], target)
        return None


def _origin_of(namespace: Mapping[str, object]) -> Path | None:
    """The problem's folder, if these are the globals of one of its files or of a neighbour."""
    first = str(namespace.get("__name__")).partition(".")[0]
    if first in _packages:
        return _packages[first].origin
    # A neighbour that came through `importlib` has its plain name.
    file = str(namespace.get("__file__"))
    for files in list(_packages.values()):
        stem = os.path.join(files.origin, first)
        if file == f"{stem}.py" or file.startswith(stem + os.sep):
            return files.origin
    return None


_IMPORTER = _Importer()
_NEIGHBOUR_FINDER = _NeighbourFinder()


def _import(
    package: str,
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> ModuleType:
    first = name.partition(".")[0]
    # C code, such as pickle's, passes a list, and then looks the module up by its plain name.
    if level or first not in _packages[package].near or isinstance(fromlist, list):
        return builtins.__import__(name, globals, locals, fromlist, level)
    found = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
    return found if fromlist else sys.modules[f"{package}.{first}"]
