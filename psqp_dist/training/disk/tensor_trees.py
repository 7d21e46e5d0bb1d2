"""A tree of tensors and plain values from each rank, on torch.distributed.checkpoint."""

import hashlib
import json
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import EnumType
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor

from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import Alone, Ranks
from psqp_dist.training.disk.atomic import sync, system_error, write_error
from psqp_dist.training.disk.reading import decode

_INDEX, _CHECKSUMS = "index.json", "checksums.json"

# torch pickles its list of tensors. These are all the classes that such a list needs.
_METADATA = "torch.distributed.checkpoint.metadata"
_ALLOWED = {
    *((_METADATA, name) for name in ("Metadata", "MetadataIndex", "StorageMeta")),
    *((_METADATA, name) for name in ("TensorStorageMetadata", "ChunkStorageMetadata")),
    *((_METADATA, name) for name in ("TensorProperties", "_MEM_FORMAT_ENCODING")),
    ("torch.distributed.checkpoint.filesystem", "_StorageInfo"),
    ("torch.serialization", "_get_layout"),
    ("torch", "Size"),
    ("pathlib", "PosixPath"),
    ("pathlib._local", "PosixPath"),
}


class Damaged(Exception):
    """A stored tree is not as it was written, or could run code."""


def _member(kind: object, name: str) -> object:
    """In place of getattr, by which Python 3.11.2 pickles a member of an enumeration."""
    if not isinstance(kind, EnumType):
        raise Damaged(f".metadata asks for the attribute {name}, which could run code")
    return kind[name]


class MetadataUnpickler(pickle.Unpickler):
    """Reads torch's list of tensors, and refuses any class that such a list does not need."""

    def find_class(self, module: str, name: str) -> object:
        """The class of that name, if it is allowed."""
        if (module, name) == ("builtins", "getattr"):
            return _member
        is_dtype = module == "torch" and isinstance(vars(torch).get(name), torch.dtype)
        if not is_dtype and (module, name) not in _ALLOWED:
            raise Damaged(f".metadata asks for {module}.{name}, which could run code")
        return super().find_class(module, name)


class _SafeReader(dcp.FileSystemReader):
    def read_metadata(self, *args: object, **kwargs: object) -> dcp.Metadata:
        with (Path(self.path) / ".metadata").open("rb") as file:
            return MetadataUnpickler(file).load()


def _split(tree: object, name: str, tensors: dict[str, Tensor]) -> object:
    """`tree` as JSON, with its tensors moved to `tensors`."""
    if isinstance(tree, Tensor):
        tensors[name] = tree.detach().to("cpu", copy=True)
        return {"tensor": name}
    if isinstance(tree, dict):
        return {"dict": [[k, _split(v, f"{name}/{k}", tensors)] for k, v in tree.items()]}
    if isinstance(tree, list | tuple):
        items = [_split(value, f"{name}/{i}", tensors) for i, value in enumerate(tree)]
        return {"tuple" if isinstance(tree, tuple) else "list": items}
    return tree


@contextmanager
def _without_warning() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is disabled")
        yield


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write(path: Path, version: int, tree: dict[str, object], ranks: Ranks) -> None:
    """Collective. Each rank writes and hashes its own tensors; rank 0 adds the index."""
    tensors: dict[str, Tensor] = {}
    trees = ranks.gather_objects(_split(tree, f"rank{ranks.rank}", tensors))
    # These are the stages of `dcp.save`, whose own messages would wait for a rank that has failed.
    planner = dcp.DefaultSavePlanner()
    first = ranks.rank == 0
    writer = dcp.FileSystemWriter(path, per_thread_copy_ahead=0)  # the tensors are on the host
    with ranks.together():
        try:
            planner.set_up_planner(dict(tensors), writer.storage_meta(), first)
            writer.set_up_storage_writer(first)
            plans = ranks.gather_objects(writer.prepare_local_plan(planner.create_local_plan()))
            plans, metadata = planner.create_global_plan(plans)
            plan = planner.finish_plan(writer.prepare_global_plan(plans)[ranks.rank])
            written = writer.write_data(plan, planner).wait()
            files = {result.storage_data.relative_path for result in written}
            reports = ranks.gather_objects(
                (written, {name: _digest(path / name) for name in files})
            )
            if first:
                writer.finish(metadata, [results for results, _ in reports])
                digests = {name: digest for _, own in reports for name, digest in own.items()}
                _seal(path, version, trees, digests)
        except Exception as error:
            if system_error(error):
                raise write_error(path, error) from None
            raise


def _seal(path: Path, version: int, trees: list[object], digests: dict[str, str]) -> None:
    (path / _INDEX).write_text(json.dumps({"format": version, "ranks": trees}))
    names = sorted({_INDEX, *_needed(path)})
    missing = [name for name in names if not (path / name).exists()]
    if missing:
        raise UserError(f"{path} lacks {missing}. Choose an --out that all nodes share.")
    checksums = {name: digests.get(name) or _digest(path / name) for name in names}
    (path / _CHECKSUMS).write_text(json.dumps(checksums, indent=2))
    for written in (path / _INDEX, path / _CHECKSUMS, path):
        sync(written)


def _needed(path: Path) -> set[str]:
    """torch's list of tensors, and the files that it points to."""
    places = _SafeReader(path).read_metadata().storage_data.values()
    return {".metadata", *(place.relative_path for place in places)}


def verify(path: Path, ranks: Ranks | None = None) -> int:
    """The format version, once every file has matched its checksum.

    With `ranks` it is collective: they divide the files, and all get the same answer.
    """
    ranks = ranks or Alone(torch.device("cpu"))
    _agreed(lambda: _compare_checksums(path, ranks), ranks)
    return _agreed(lambda: _version(path) if ranks.rank == 0 else 0, ranks)


def _agreed(check: Callable[[], int | None], ranks: Ranks) -> int:
    """Collective. Rank 0's result, unless any rank finds damage."""
    result = 0
    fault = None
    try:
        result = check() or 0
    except Damaged as error:
        fault = str(error)
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    outcomes = ranks.gather_objects((result, fault))
    for _, fault in outcomes:
        if fault:
            raise Damaged(fault)
    return outcomes[0][0]


def _checksums(path: Path) -> dict[str, str]:
    return json.loads(decode((path / _CHECKSUMS).read_bytes(), path / _CHECKSUMS))


def _compare_checksums(path: Path, ranks: Ranks) -> None:
    """Those of this rank's share of the files."""
    checksums = _checksums(path)
    for name in sorted({*checksums, _INDEX, ".metadata"})[ranks.rank :: ranks.size]:
        if _digest(path / Path(name).name) != checksums.get(name):
            raise Damaged(f"{name} does not match its checksum")


def _version(path: Path) -> int:
    missing = sorted(_needed(path) - set(_checksums(path)))
    if missing:
        raise Damaged(f"it lacks {', '.join(missing)}, which another node must have kept")
    return int(json.loads((path / _INDEX).read_text())["format"])


class StoredTrees:
    """The ranks' trees. Their tensors are on the meta device until `fetch` reads them."""

    def __init__(self, path: Path) -> None:
        self._reader = _SafeReader(path)
        self._about = self._reader.read_metadata().state_dict_metadata
        self._names: dict[int, str] = {}
        self.trees = [self._join(tree) for tree in json.loads((path / _INDEX).read_text())["ranks"]]

    def _join(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "tensor":
            about = self._about[content]
            assert isinstance(about, dcp.TensorStorageMetadata)
            tensor = torch.empty(about.size, dtype=about.properties.dtype, device="meta")
            self._names[id(tensor)] = content
            return tensor
        if kind == "dict":
            return {key: self._join(value) for key, value in content}
        items = [self._join(item) for item in content]
        return tuple(items) if kind == "tuple" else items

    def fetch(self, tables: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Copies of dicts from `trees`, with their tensors read."""
        tensors = {
            self._names[id(value)]: torch.empty_like(value, device="cpu")
            for table in tables
            for value in table.values()
            if isinstance(value, Tensor)
        }
        try:
            with _without_warning():
                dcp.load(tensors, storage_reader=self._reader, no_dist=True)
        except dcp.CheckpointException:
            raise UserError(
                f"the tensors in {self._reader.path} cannot be read. Remove that checkpoint to "
                "resume from the one before it."
            ) from None

        def filled(value: object) -> object:
            return tensors[self._names[id(value)]] if isinstance(value, Tensor) else value

        return [{key: filled(value) for key, value in table.items()} for table in tables]
