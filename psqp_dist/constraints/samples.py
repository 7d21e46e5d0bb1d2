"""Points in the forms that users have them, as plain tensors with a row for each point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import dressed_as, thawed

# A tensor or a NumPy array with a row for each point, or a tuple, list or dict of them.
UserPoints = Any


class Sample:
    """`points`, on the device and in the dtype that `model` has now.

    Attributes:
        tensors: The arrays among them, each with `count` rows.
    """

    def __init__(self, points: UserPoints, model: nn.Module) -> None:
        if isinstance(points, Mapping) and not isinstance(points, dict):
            points = dict(points)
        self._leaves: list[UserPoints]
        self._tree: Any  # torch's, which has no public class
        self._leaves, self._tree = (
            ([points], None) if isinstance(points, Tensor) else internals.flatten(points)
        )
        # Numbers and words among the arrays are settings, which go to the residual as they are.
        self._places = [
            place
            for place, leaf in enumerate(self._leaves)
            if isinstance(leaf, Tensor | np.ndarray) and leaf.ndim
        ]
        if not self._places:
            raise TypeError(
                "points must be a tensor or a NumPy array with a row for each point, or a tuple or "
                f"a dict of them; this {type(points).__name__} holds none"
            )
        with internals.unwatched():
            self.tensors = [_fitted(self._leaves[place], model) for place in self._places]
            lengths = {tensor.shape[0] for tensor in self.tensors}
            self.device = self.tensors[0].device
        if len(lengths) > 1:
            raise ValueError(f"the tensors in points have different lengths: {sorted(lengths)}")
        self.count = lengths.pop()

    @property
    def settings(self) -> list[UserPoints]:
        """The numbers and words among the arrays. A tensor among them stands as its id."""
        others = (leaf for place, leaf in enumerate(self._leaves) if place not in self._places)
        return [id(leaf) if isinstance(leaf, Tensor | np.ndarray) else leaf for leaf in others]

    def rows(self, points: slice | Tensor | None = None) -> list[Tensor]:
        """Some of the points, ready to be differentiated by. Trained points keep their graph."""
        tensors = self.tensors if points is None else [tensor[points] for tensor in self.tensors]
        return [
            t if t.requires_grad or not t.is_floating_point() else t.detach().requires_grad_()
            for t in tensors
        ]

    def packed(self, tensors: Sequence[Tensor]) -> UserPoints:
        """`tensors` in the form that the user gave."""
        leaves = list(self._leaves)
        for place, tensor in zip(self._places, tensors, strict=True):
            own = leaves[place]
            leaves[place] = dressed_as(own, tensor) if isinstance(own, Tensor) else tensor
        return leaves[0] if self._tree is None else internals.unflatten(leaves, self._tree)

    def fingerprint(self) -> Tensor:
        """A number that changes with any point or with their order, but not with their rounding."""
        terms = []
        for tensor in self.tensors:
            real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            flat = real.detach().reshape(-1).double().nan_to_num(0.5, 2.0, -2.0)
            weights = torch.arange(len(flat), dtype=flat.dtype, device=flat.device).mul_(2.4).cos_()
            norm = flat.norm() + 1e-300
            terms.append(flat.dot(weights) / norm + norm.log())
        return sum(terms[1:], terms[0])


def fingerprint_slack(eps: float) -> float:
    """By how much the fingerprints of the same points may differ. They have no unit."""
    return 32 * eps + 1e-11


def require_same_points(counts: Sequence[int | None], marks: Sequence[float], eps: float) -> None:
    """Refuse points that differ, given each rank's number of them and its fingerprint."""
    if len(set(counts)) > 1 or max(marks) - min(marks) > fingerprint_slack(eps):
        raise ValueError(
            f"the points differ between the ranks, which have {list(counts)} of them. Every rank "
            "must pass the same, so draw them from one seed; the ranks divide them. If each rank "
            "has points of its own, as from its batch, give PointConstraints local=True."
        )


def _fitted(array: Tensor | np.ndarray, model: nn.Module) -> Tensor:
    tensor = thawed(array) if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
    tensor = tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)
    first = next(model.parameters(), None)
    if first is None or (first.dtype is tensor.dtype and first.device == tensor.device):
        return tensor
    dtype = tensor.dtype
    if tensor.is_floating_point():
        # A model that has several dtypes gets the one that the user chose among them.
        kinds = [
            p.dtype.to_real() for p in model.parameters() if p.is_floating_point() or p.is_complex()
        ]
        dtype = dtype if dtype in kinds or not kinds else kinds[0]
    return tensor.to(first.device, dtype, non_blocking=tensor.is_cpu)
