"""A rank's part of a moment, as a tensor that tells torch's checkpoints where it lies.

They take plain tensors of one name for copies of each other. So a part has its parameter's whole
shape, as a DTensor under FSDP2 and as a `SpanTensor` elsewhere. Both pickle as the plain vector of
this rank's entries, which any process can read.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from psqp_dist.parallel.fsdp import is_sharded
from psqp_dist.parallel.resharding import Span
from psqp_dist.runtime import internals

_aten = torch.ops.aten
_KEEP_THE_SPAN = {
    *(_aten.detach.default, _aten.alias.default, _aten.clone.default, _aten._to_copy.default),
    *(_aten.empty_like.default, _aten.zeros_like.default, _aten._pin_memory.default),
}


class Box(NamedTuple):
    """A block of a tensor whose entries are consecutive, from the entry `start` on."""

    start: int
    offsets: tuple[int, ...]
    sizes: tuple[int, ...]


def boxes(span: Span, shape: Sequence[int]) -> Iterator[Box]:
    """The blocks, at most two for each axis, that make up a span of a tensor's entries."""
    start, stop = span
    strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while start < stop:
        offsets = tuple(start // stride % size for stride, size in zip(strides, shape, strict=True))
        axis = next(a for a, s in enumerate(strides) if start % s == 0 and s <= stop - start)
        count = min((stop - start) // strides[axis], shape[axis] - offsets[axis])
        yield Box(start, offsets, (*[1] * axis, count, *shape[axis + 1 :]))
        start += count * strides[axis]


class SpanTensor(Tensor):
    """The entries `span` of a tensor of this shape. Operations see only those, the vector `flat`.

    Its three methods for checkpoints are those that torch looks for on any tensor.
    """

    flat: Tensor
    span: Span

    def __new__(cls, flat: Tensor, span: Span, shape: Sequence[int]) -> Self:
        tensor = internals.wrapper_tensor(cls, shape, dtype=flat.dtype, device=flat.device)
        tensor.flat = flat
        tensor.span = span
        return tensor

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        first = args[0]
        if func is _aten.new_empty.default and tuple(args[1]) == first.shape:  # as async_save does
            return cls(func(first.flat, first.flat.shape, **kwargs or {}), first.span, first.shape)
        leaves, tree = internals.flatten((args, kwargs or {}))
        leaves = [leaf.flat if isinstance(leaf, cls) else leaf for leaf in leaves]
        args, kwargs = internals.unflatten(leaves, tree)
        result = func(*args, **kwargs)
        return cls(result, first.span, first.shape) if func in _KEEP_THE_SPAN else result

    def __repr__(self) -> str:  # type: ignore[override]
        return f"SpanTensor({self.flat}, span={self.span}, shape={tuple(self.shape)})"

    def __deepcopy__(self, memo: dict[int, object]) -> "SpanTensor":
        return SpanTensor(self.flat.clone(), self.span, self.shape)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if internals.checkpoint_call():  # on its way to a process that writes for this rank
            return SpanTensor, (self.flat, self.span, self.shape)
        return self.flat.__reduce_ex__(protocol)

    def __create_chunk_list__(self) -> list[Any]:
        from torch.distributed.checkpoint import ChunkStorageMetadata

        return [
            ChunkStorageMetadata(torch.Size(box.offsets), torch.Size(box.sizes))
            for box in boxes(self.span, self.shape)
        ]

    def __create_write_items__(self, name: str, tensor: object) -> list[Any]:
        from torch.distributed.checkpoint.metadata import MetadataIndex, TensorProperties
        from torch.distributed.checkpoint.planner import TensorWriteData, WriteItem, WriteItemType

        properties = TensorProperties.create_from_tensor(self.flat)
        return [
            WriteItem(
                MetadataIndex(name, chunk.offsets),
                WriteItemType.SHARD,
                tensor_data=TensorWriteData(chunk, properties, self.shape),
            )
            for chunk in self.__create_chunk_list__()
        ]

    def __get_tensor_shard__(self, index: Any) -> Tensor:
        box = next(box for box in boxes(self.span, self.shape) if box.offsets == index.offset)
        return self.flat.narrow(0, box.start - self.span[0], prod(box.sizes)).view(box.sizes)


def local_span(tensor: Any) -> Span:
    """The entries that this rank has of a DTensor which is cut along its first axis."""
    mesh = tensor.device_mesh
    start = 0
    stop = len(tensor)
    for axis, placement in enumerate(tensor.placements):
        if placement.is_shard(0):
            height = -(-(stop - start) // mesh.size(axis))
            start = min(start + mesh.get_local_rank(axis) * height, stop)
            stop = min(start + height, stop)
        elif not placement.is_replicate():
            raise ValueError(f"the state has a DTensor with the placement {placement!r}")
    width = tensor.shape[1:].numel()
    return start * width, stop * width


def as_shard_of(param: Any, entries: Tensor) -> Tensor:
    """This rank's `entries` as a DTensor that is cut as `param` is. Nothing is sent or copied.

    That of a complex parameter is real, with a last axis for the two parts.
    """
    parts = (2,) if param.is_complex() else ()
    layout = param.device_mesh, param.placements, torch.Size([*param.shape, *parts])
    # The same memory with no offset in a storage, on which `async_save` fails for a DTensor.
    entries = torch.from_dlpack(entries) if entries.numel() else entries.new_empty(0)
    tensor: Any = _dtensor(entries.view(*param.to_local().shape, *parts), *layout)
    with torch.no_grad():
        tensor.__reduce_ex__ = partial(_reduce_shard, tensor.to_local(), *layout)
    return tensor


def _dtensor(local: Tensor, mesh: Any, placements: Any, shape: torch.Size) -> Tensor:
    from torch.distributed.tensor import DTensor

    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(local, mesh, placements, shape=shape, stride=stride)


def _reduce_shard(
    local: Tensor, mesh: Any, placements: Any, shape: torch.Size, protocol: Any
) -> Any:
    if internals.checkpoint_call():  # on its way to a process that writes for this rank
        return _dtensor, (local, mesh, placements, shape)
    return local.reshape(-1).__reduce_ex__(protocol)


def as_part(entries: Tensor, span: Span, shape: Sequence[int]) -> Tensor:
    """The `entries` at `span`, in the whole `shape`. It is a plain tensor if they are all."""
    if span == (0, prod(shape)):
        return entries.view(shape)
    return SpanTensor(entries.view(-1), span, shape)


def span_of(value: object) -> Span | None:
    """Where a part lies, if it is one that knows."""
    if isinstance(value, SpanTensor):
        return value.span
    return local_span(value) if isinstance(value, Tensor) and is_sharded(value) else None


def entries_of(value: Any) -> Any:
    """The plain vector of a part. Any other value stays as it is."""
    if isinstance(value, SpanTensor):
        return value.flat
    return value.to_local().reshape(-1) if is_sharded(value) else value
