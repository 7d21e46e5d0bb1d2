"""From the uses of weights that a backward pass has collected, to blocks of J."""

from collections.abc import Sequence

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Block, Dense, Embedded, Factored, Modewise, in_parts
from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.jacobian.capture.views import Site
from psqp_dist.jacobian.regrouping import smaller
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime.memory import require_memory


def by_owner(site: Site, owners: Tensor, points: int) -> Site:
    """From a site with an entry for each row, one with an entry for each point."""
    weight, left, right = site
    if right is None:
        sums = left.new_zeros(points + 1, left.shape[1]).index_add_(0, owners, left)
        return Site(weight, sums[:points], None)
    counts = torch.bincount(owners, minlength=points + 1)[:points, None]
    places = torch.arange(max(int(counts.max()), len(owners) // points), device=owners.device)
    firsts = counts.cumsum(0) - counts
    rows = owners.argsort(stable=True)[(firsts + places).clamp(max=len(owners) - 1)]
    is_own = (places < counts).view(*rows.shape, *[1] * (right.ndim - 1))
    return Site(weight, left[rows].flatten(1, 2), right[rows].where(is_own, 0.0).flatten(1, 2))


def blocks_of(
    sites: list[Site], collector: Collector, params: Sequence[Tensor]
) -> dict[int, Block]:
    """By parameter number, the block with a row for each point."""
    uses: dict[int, list[Site]] = {}
    for site in sites:
        uses.setdefault(id(site.weight), []).append(site)
    computed = [own for key, own in uses.items() if key not in collector.numbers]
    for site in _behind_computed(computed, params, collector.points) if computed else ():
        uses.setdefault(id(site.weight), []).append(site)
    numbers = collector.numbers
    return {numbers[key]: _block(own) for key, own in uses.items() if key in numbers}


def _behind_computed(uses: list[list[Site]], params: Sequence[Tensor], points: int) -> list[Site]:
    """From the uses of weights that are computed, as normalized ones are, to their parameters'."""
    weights = [sites[0].weight for sites in uses]
    shape = points, sum(weight.numel() for weight in weights)
    advice = "Weights that are computed from others have no factors. Use fewer points."
    require_memory("a constraint Jacobian", shape, weights[0], advice, 3)
    rows = [_gradients(_block(sites), sites[0].weight) for sites in uses]
    grads = torch.autograd.grad(
        weights, params, rows, retain_graph=True, allow_unused=True, is_grads_batched=True
    )
    return [
        Site(param, grad.reshape(points, -1), None)
        for param, grad in zip(params, grads, strict=True)
        if grad is not None
    ]


def _gradients(block: Block, weight: Tensor) -> Tensor:
    """Its rows, each in the shape of the weight, and complex if that is."""
    rows = block.dense()
    if weight.is_complex():
        rows = torch.complex(rows[:, 0::2], rows[:, 1::2])
    return rows.reshape(-1, *weight.shape)


def _block(sites: list[Site]) -> Block:
    """The sum of one weight's uses."""
    terms: list[Block] = []
    pairs: dict[torch.Size, list[tuple[Tensor, Tensor]]] = {}  # by the shape of a right factor
    for _, left, right in sites:
        if right is None:
            terms.append(Dense(as_real(left).flatten(1)))
        else:
            pairs.setdefault(right.shape[2:], []).append((left, right))
    terms += [_in_factors(own, sites[0].weight) for own in pairs.values()]
    if len(terms) == 1:
        return smaller(terms[0])
    first, *others = (term.dense() for term in terms)
    return Dense(sum(others, first))


def _in_factors(pairs: list[tuple[Tensor, Tensor]], weight: Tensor) -> Block:
    """The sum of the outer products of left and right factors."""
    products = [pair for pair in pairs if pair[0].ndim > 2]
    lookups = [pair for pair in pairs if pair[0].ndim == 2]
    right = _joined([right for _, right in products + lookups])
    lefts = [left for left, _ in products]
    left = _joined(lefts or [right.new_zeros(len(right), 0, len(weight))])
    if lookups:
        return Embedded(right, left, _joined([i for i, _ in lookups]).to(right.dtype))
    if right.ndim == 4:
        return Modewise(in_parts(left), in_parts(right))
    if right.is_complex():
        return Modewise(in_parts(left[..., None]), in_parts(right[..., None]))
    return Factored(left, right)


def _joined(factors: list[Tensor]) -> Tensor:
    return factors[0].detach() if len(factors) == 1 else torch.cat(factors, 1).detach()


def interleaved(blocks: list[Block]) -> Block:
    """From a block for each of a point's values, one whose rows run point by point."""
    if len(blocks) == 1:
        return blocks[0]
    return type(blocks[0])(*(torch.stack(t, 1).flatten(0, 1) for t in zip(*blocks, strict=True)))
