"""What a constraint or a residual may return."""

from torch import Tensor

from psqp_dist.parallel.fsdp import is_sharded
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime import internals


def as_values(result: object) -> Tensor:
    """What a user's function returned, as a plain real tensor."""
    if not isinstance(result, Tensor):
        raise TypeError(f"constraints must return a tensor, not {type(result).__name__}")
    if is_sharded(result):
        raise stranger_error()
    with internals.unwatched():
        if result.numel() and not (result.is_floating_point() or result.is_complex()):
            raise TypeError(
                f"constraints must be differentiable, but their dtype is {result.dtype}"
            )
        return as_real(result if type(result) is Tensor else result.as_subclass(Tensor))


def by_point(values: Tensor, count: int) -> Tensor | None:
    """`values` as a matrix with a row for each of `count` points, or None if they have no such."""
    with internals.unwatched():
        if values.ndim == 2 and len(values) == count:
            return values
        if count == 1 or values.shape[:1] == (count,):
            return values.reshape(count, values.numel() // max(count, 1))
    return None


def stranger_error() -> ValueError:
    """For values that come from FSDP's own tensors, whose gradients would not reach us."""
    return ValueError(
        "under FSDP2 a constraint cannot use a parameter that it kept from earlier, or reuse the "
        "loss's forward pass. Reach the weights through the model on every call."
    )
