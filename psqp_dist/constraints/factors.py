"""The factor route: one backward pass gives every point's gradient of each captured weight."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from psqp_dist.constraints.blocks import Block, Dense, Factored, Looked, smaller
from psqp_dist.jacobian.capture.collector import Collector, Site
from psqp_dist.jacobian.capture.handlers import Capture
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime.constants import filled
from psqp_dist.runtime.memory import require_memory

_DISTINCT = 48


class Factors(NamedTuple):
    blocks: dict[int, Block]  # by parameter number
    uncaptured: list[int]  # the parameters that c also reaches in other ways
    doubt: Tensor | None  # true if some point's gradient went through another point's rows


def read_factors(
    capture: Capture, values: Tensor, params: Sequence[Tensor], turn: int, eps: float
) -> Factors:
    """Factors of the Jacobian of `values` (points, k), which were computed under `capture`.

    They are right if, at every operation, row i of the incoming gradient belongs to point i alone.
    A second pass tests that: weighting the points must scale each one's own rows and no others.
    `eps` is that of the half precision in which the model computes, or 0.
    """
    collector, (points, k) = capture.collector, values.shape
    # float16 has no room for large weights, and rounds what is small.
    distinct, slack = (8, 4 * eps) if eps == torch.finfo(torch.float16).eps else (_DISTINCT, 0.0)
    passes: list[dict[int, Block]] = []
    uncaptured: set[int] = set()
    doubt = None
    for column in [values] if k == 1 else values.split(1, 1):
        collector.sites, collector.signals, collector.mode = [], [], "record"
        try:
            grads = _backward(capture, column, params, filled(1.0, column))
            plain, collector.signals, collector.mode = collector.signals, [], "check"
            if plain and points > 1:
                weights = _powers_of_two(points, turn % 8, distinct, values.dtype).to(
                    column, non_blocking=True
                )
                _backward(capture, column, params, weights)
                failed = _mismatch(plain, collector.signals, weights, slack)
                doubt = failed if doubt is None else doubt | failed
        finally:
            collector.mode = None
        uncaptured.update(number for number, grad in enumerate(grads) if grad is not None)
        passes.append(_blocks(collector, params))
    blocks = {
        number: _interleave([found[number] for found in passes])
        for number in passes[0]
        if number not in uncaptured
    }
    return Factors(blocks, sorted(uncaptured), doubt)


def _backward(capture: Capture, values: Tensor, params: Sequence[Tensor], seed: Tensor) -> Any:
    if not capture.collector.checkpointed:
        return torch.autograd.grad(values, params, seed, retain_graph=True, allow_unused=True)
    # A checkpoint must meet the same operations again. Given edges, torch leaves the collector running.
    last, firsts = [get_gradient_edge(values)], [get_gradient_edge(param) for param in params]
    with capture.running():
        return torch.autograd.grad(last, firsts, [seed], retain_graph=True, allow_unused=True)


@lru_cache(maxsize=64)
def _powers_of_two(points: int, turn: int, distinct: int, dtype: torch.dtype) -> Tensor:
    """A weight for each point, (points, 1). Past `distinct` some repeat, in other places each turn.

    Powers of two add no rounding, so the test is sharp.
    """
    generator = torch.Generator().manual_seed(turn)
    codes = torch.randperm(max(points, distinct), generator=generator, device="cpu")[:points]
    codes = codes % distinct
    return ((1 - 2 * (codes % 2)) * 2.0 ** (codes // 2).double()).to(dtype).unsqueeze(1)


def _mismatch(plain: list[Tensor], weighted: list[Tensor], weights: Tensor, slack: float) -> Tensor:
    expected, found = (torch.cat([s.flatten(1) for s in each], 1) for each in (plain, weighted))
    limits = torch.finfo(expected.dtype)
    errors = torch.addcdiv(expected, found, weights, value=-1)
    error, size = (torch.linalg.vector_norm(t, torch.inf, 1) for t in (errors, expected))
    # The slack covers underflow, and GPU kernels that add in no fixed order.
    return (error.sub_(size, alpha=max(64 * limits.eps, slack)) > limits.tiny**0.5).any()


def _blocks(collector: Collector, params: Sequence[Tensor]) -> dict[int, Block]:
    uses: dict[int, list[Site]] = {}
    for site in collector.sites:
        uses.setdefault(id(site.weight), []).append(site)
    computed = [sites for key, sites in uses.items() if key not in collector.numbers]
    if computed:  # such as a normalized weight: its rows go on to the parameters behind it
        weights = [sites[0].weight for sites in computed]
        shape = collector.points, sum(weight.numel() for weight in weights)
        advice = "Weights that are computed from others have no factors. Use fewer points."
        require_memory("a constraint Jacobian", shape, weights[0], advice, 3)
        rows = [_block(sites).dense().view(-1, *sites[0].weight.shape) for sites in computed]
        grads = torch.autograd.grad(weights, params, rows, True, False, True, True, True)
        for param, grad in zip(params, grads, strict=True):
            if grad is not None:
                site = Site(param, as_real(grad).reshape(collector.points, -1), None)
                uses.setdefault(id(param), []).append(site)
    return {
        collector.numbers[key]: _block(sites)
        for key, sites in uses.items()
        if key in collector.numbers
    }


def _block(sites: list[Site]) -> Block:
    """The sum of one weight's uses."""
    rows = [site.left for site in sites if site.right is None]
    if pairs := [(site.left, site.right) for site in sites if site.right is not None]:
        pairs.sort(key=lambda pair: -pair[0].ndim)  # the products, and then the lookups
        right = _joined([right for _, right in pairs])
        lefts, indices = ([left for left, _ in pairs if left.ndim == ndim] for ndim in (3, 2))
        left = _joined(lefts or [right.new_zeros(len(right), 0, len(sites[0].weight))])
        factored = (
            Looked(right, left, _joined(indices).to(right.dtype))
            if indices
            else Factored(left, right)
        )
        if not rows:
            return smaller(factored)
        rows.append(factored.dense())
    return Dense(sum(rows[1:], rows[0]))


def _joined(factors: list[Tensor]) -> Tensor:
    return factors[0].detach() if len(factors) == 1 else torch.cat(factors, 1).detach()


def _interleave(blocks: list[Block]) -> Block:
    """One block for each of a point's values → one block whose rows run point by point."""
    if len(blocks) == 1:
        return blocks[0]
    return type(blocks[0])(*(torch.stack(t, 1).flatten(0, 1) for t in zip(*blocks, strict=True)))
