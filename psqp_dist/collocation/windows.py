"""One model out of several networks, each of which has its own span of time."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from psqp_dist.collocation.scaling import Scaling

Span = tuple[float, float]


def windows_of(span: Span, count: int) -> list[Span]:
    """So many equal parts of a span."""
    start, stop = span
    edges = [start + (stop - start) * number / count for number in range(count)]
    return list(pairwise([*edges, stop]))


def start_from(earlier: nn.Module, net: nn.Module, x: Tensor, length: float) -> None:
    """Give `net` the weights with which it does what `earlier` did that much time before.

    Left as they are, they would extrapolate, and grow from one window to the next.

    Args:
        x: Points that fill the window of `earlier`.
    """
    net.load_state_dict(earlier.state_dict())
    later = x.detach().clone()
    later[:, -1] += length
    with torch.no_grad():
        for old, new in zip(Scaling(net, x).first, Scaling(net, later).first, strict=True):
            old.unfold()
            new.fold()


class Windowed(nn.Module):
    """Gives each point to the network of its time, which is the last column of the inputs.

    A time on the edge between two windows goes to the earlier. The first and the last network also
    take whatever lies beyond the span.

    Args:
        nets: One for each of as many equal windows.
        span: The first and the last time.

    Attributes:
        spans: The first and the last time of each window.
    """

    def __init__(self, nets: Sequence[nn.Module], span: Span) -> None:
        super().__init__()
        if not nets or not span[0] < span[1]:
            raise ValueError(
                f"Windowed needs some networks and a span (start, stop) with start < stop, not "
                f"{len(nets)} networks and {span}"
            )
        self.nets = nn.ModuleList(nets)
        self.spans = windows_of(span, len(nets))

    def forward(self, points: Tensor) -> Tensor:
        """The outputs at points of the shape (N, inputs), in their order."""
        times = points.detach()[:, -1].contiguous()
        numbers = torch.bucketize(times, times.new_tensor([stop for _, stop in self.spans[:-1]]))
        order = numbers.argsort(stable=True)
        counts = numbers.bincount(minlength=len(self.nets)).tolist()
        parts = zip(self.nets, points[order].split(counts), strict=True)
        outputs = [net(own) for net, own in parts if len(own)] or [self.nets[0](points)]
        return torch.cat(outputs)[order.argsort()]
