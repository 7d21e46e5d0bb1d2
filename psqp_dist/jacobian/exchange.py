"""From each rank's own whole rows of J, to all the rows in each rank's own columns."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Block, Dense
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.parallel.ranks import Ranks

# The class of each block, and the shape of one row of each of its tensors.
Form = tuple[tuple[type[Block], tuple[torch.Size, ...]], ...]


def form_of(blocks: Sequence[Block]) -> Form:
    """What another rank must know to take rows of these blocks apart."""
    return tuple((type(block), tuple(tensor.shape[1:] for tensor in block)) for block in blocks)


def own_columns(
    parts: Sequence[BlockOperator],
    columns: Sequence[Sequence[slice]],
    ranks: Ranks,
    like: Tensor,
    heights: Sequence[int] | None = None,
) -> list[BlockOperator]:
    """Collective. This rank's columns of all the ranks' rows, in the order of the ranks.

    Args:
        parts: This rank's rows, with all their columns.
        columns: Those that each rank wants.
        like: An empty vector with the dtype and the device of the rows.
        heights: Those of the ranks' parts, if each has one, all of one form. It saves a message.
    """
    outgoing = [[_within(part, spans, like) for part in parts] for spans in columns]
    if ranks.size == 1:
        return outgoing[0]

    if heights is None:
        offers = [[(part.m, form_of(part.blocks)) for part in theirs] for theirs in outgoing]
        incoming = [theirs[ranks.rank] for theirs in ranks.gather_objects(offers)]
    else:
        own_form = form_of(outgoing[ranks.rank][0].blocks)
        incoming = [[(height, own_form)] for height in heights]
    messages = [_packed(theirs, like) for theirs in outgoing]
    lengths = [sum(height * _width(form) for height, form in theirs) for theirs in incoming]
    received = ranks.exchange(messages, lengths)

    # A message runs row by row, so neighbours of one form are one part as they lie.
    found = []
    offered = (offer for theirs in incoming for offer in theirs)
    for form, neighbours in groupby(offered, key=lambda offer: offer[1]):
        height = sum(height for height, _ in neighbours)
        size = height * _width(form)
        found.append(_unpacked(received[:size].view(height, _width(form)), form))
        received = received[size:]
    return found


def _within(part: BlockOperator, spans: Sequence[slice], like: Tensor) -> BlockOperator:
    blocks = [block for span in spans if span.stop > span.start for block in part.within(span)]
    return BlockOperator(blocks or [Dense(like.new_zeros(part.m, 0))])


def _width(form: Form) -> int:
    return sum(shape.numel() for _, shapes in form for shape in shapes)


def _packed(parts: Sequence[BlockOperator], like: Tensor) -> Tensor:
    matrices = [torch.cat([t.flatten(1) for b in part.blocks for t in b], 1) for part in parts]
    if len(matrices) == 1:
        return matrices[0]
    return torch.cat([like, *(matrix.view(-1) for matrix in matrices)])


def _unpacked(matrix: Tensor, form: Form) -> BlockOperator:
    widths = [shape.numel() for _, shapes in form for shape in shapes]
    parts = iter(matrix.split_with_sizes(widths, 1))
    blocks = [
        kind(*(next(parts).reshape(len(matrix), *shape) for shape in shapes))
        for kind, shapes in form
    ]
    return BlockOperator(blocks)
