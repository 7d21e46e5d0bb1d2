"""A use of a weight, and how that of a view becomes one of its parameter and keeps its factors."""

from typing import NamedTuple

from torch import Size, Tensor
from torch.autograd.function import BackwardCFunction
from torch.nn import functional

from psqp_dist.runtime.autograd_graph import nodes_behind


class Site(NamedTuple):
    """One use of a weight. Point i adds Σₖ left[i, k] ⊗ right[i, k] to its gradient.

    Without `right`, it adds row i of `left`. An integer `left` holds the numbers of unit vectors.
    A spectral convolution's factors have a fourth axis, with an outer product for each mode.
    """

    weight: Tensor  # a parameter, or a tensor computed from parameters alone
    left: Tensor  # (points, k, the weight's rows), (points, the weight's size) or (points, k)
    right: Tensor | None  # (points, k, the size of a row of the weight)


def seen_from(source: Tensor, site: Site) -> Site:
    """The site of a view as one of the parameter `source`, or as it is where that cannot be."""
    view, left, right = site
    custom = any(isinstance(node, BackwardCFunction) for node in nodes_behind([view]))
    if custom or not source.is_contiguous() or view.is_conj() or view.is_neg():
        return site
    if right is None:
        whole = view.is_contiguous() and view.nbytes == source.nbytes
        return site._replace(weight=source) if whole else site
    if left.ndim == 2 or (source.is_complex() and not view.is_complex()):
        return site
    shape = source.shape
    start = int(source.storage_offset())
    if view.is_complex() and not source.is_complex():  # the parts are on the last axis
        if shape[-1:] != (2,) or start % 2:
            return site
        shape = shape[:-1]
        start //= 2
    place = _place_modes if left.ndim == 4 else _place_rows
    factors = place(view, left, right, shape, int(view.storage_offset()) - start)
    return site if factors is None else Site(source, *factors)


def _place_rows(
    view: Tensor, left: Tensor, right: Tensor, shape: Size, offset: int
) -> tuple[Tensor, Tensor] | None:
    """The factors for a parameter of that shape, if the view shows whole rows, or their .T."""
    if len(shape) < 2:
        return None
    width = shape[1:].numel()
    top, rest = divmod(offset, width)
    if view.ndim == 2 and view.stride() == (1, width) and left.shape[2] == width:
        left, right = right, left
    elif not view.is_contiguous():
        return None
    if rest or right.shape[2] != width:
        return None
    missing = shape[0] - left.shape[2]
    if missing:
        left = functional.pad(left, (top, missing - top))
    return left, right


def _place_modes(
    view: Tensor, left: Tensor, right: Tensor, shape: Size, offset: int
) -> tuple[Tensor, Tensor] | None:
    """The same if the view is a box within the parameter, as on a grid with fewer modes."""
    if view.ndim != len(shape):
        return None
    margins = []  # before and after the box, on each axis
    for axis, (size, stride) in enumerate(zip(view.shape, view.stride(), strict=True)):
        step = shape[axis + 1 :].numel()
        before, offset = divmod(offset, step)
        if (size > 1 and stride != step) or before + size > shape[axis]:
            return None
        margins.append((before, shape[axis] - before - size))
    if view.shape == shape:
        return left, right

    def padded(factor: Tensor, own: tuple[int, int]) -> Tensor:
        pads = [pad for pair in reversed([own, *margins[2:]]) for pad in pair]
        return functional.pad(factor.unflatten(3, view.shape[2:]), pads).flatten(3)

    return padded(left, margins[0]), padded(right, margins[1])
