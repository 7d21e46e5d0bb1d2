"""Keeps the ranks' models alike in what is not trained."""

from collections.abc import Iterable

import torch
from torch import nn

from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import joined


def share_running_statistics(models: Iterable[nn.Module], layout: Layout) -> None:
    """Collective. Give the models that are trained rank 0's running statistics, as DDP does."""
    if layout.ranks.size == 1:
        return
    trained = [m for m in models if any(id(param) in layout.numbers for param in m.parameters())]
    found = {b: None for m in trained for name, b in m.named_buffers() if "running_" in name}
    if not found:
        return
    flat = layout.ranks.first(joined(list(found), torch.float64))
    for buffer, values in zip(found, flat.split([b.numel() for b in found]), strict=True):
        buffer.copy_(values.view_as(buffer))
