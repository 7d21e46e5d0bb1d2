"""The factor route: one backward pass gives every point's gradient of each captured weight."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from psqp_dist.jacobian.blocks import Block, Dense, Embedded, Factored, smaller
from psqp_dist.jacobian.capture.collector import Collector, Site
from psqp_dist.jacobian.capture.mode import Capture
from psqp_dist.jacobian.pointwise import PowersOfTwo, scaling_noise, signals_leak, signals_mix
from psqp_dist.jacobian.route import AUDIT_EVERY, Route
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime.constants import filled
from psqp_dist.runtime.memory import require_memory
from psqp_dist.runtime.tracing import is_tracing

Signals = list[list[Tensor]]  # for each operation, the gradients that arrive at it


class Factors(NamedTuple):
    """What a capture found of J."""

    blocks: dict[int, Block]  # by parameter number
    uncaptured: list[int]  # the parameters that the values also reach in other ways
    doubts: list[Tensor]  # one is true if some point's gradient went through another point's rows


def read_factors(
    capture: Capture, values: Tensor, params: Sequence[Tensor], route: Route, eps: float
) -> Factors:
    """Factors of the Jacobian of `values` (points, k), which were computed under `capture`.

    They are right if, at every operation, each row of the incoming gradient belongs to one point
    alone. Further passes test that: weighting the points must scale each one's own rows and no
    others. `eps` is that of the half precision in which the model computes, or 0.
    """
    collector = capture.collector
    by_column: list[dict[int, Block]] = []
    uncaptured: set[int] = set()
    doubts: list[Tensor] = []
    for column in [values] if values.shape[1] == 1 else values.split(1, 1):
        try:
            collector.start("record")
            grads = _backward(capture, column, params, filled(1.0, column))
            check = _traced if collector.by_row else _in_order
            sites = check(_Passes(capture, column, params), route, eps, doubts)
        finally:
            collector.mode = None
        uncaptured.update(number for number, grad in enumerate(grads) if grad is not None)
        by_column.append(_blocks(sites, collector, params))
    blocks = {
        number: _interleaved([found[number] for found in by_column])
        for number in by_column[0]
        if number not in uncaptured
    }
    return Factors(blocks, sorted(uncaptured), doubts)


def _backward(
    capture: Capture, values: Tensor, params: Sequence[Tensor], seed: Tensor
) -> Sequence[Tensor | None]:
    if not capture.collector.checkpointed:
        return torch.autograd.grad(values, params, seed, retain_graph=True, allow_unused=True)
    # A checkpoint must meet the same operations again. Given edges, torch leaves the mode running.
    last = [get_gradient_edge(values)]
    firsts = [get_gradient_edge(param) for param in params]
    with capture.running():
        return torch.autograd.grad(last, firsts, [seed], retain_graph=True, allow_unused=True)


class _Passes(NamedTuple):
    """Further backward passes from one value of each point."""

    capture: Capture
    values: Tensor  # (points, 1)
    params: Sequence[Tensor]

    def signals(self, weights: Tensor) -> Signals:
        """Those of a pass with these weights for the points."""
        self.capture.collector.start("check")
        _backward(self.capture, self.values, self.params, weights.to(self.values))
        return self.capture.collector.signals


class _Scaled(NamedTuple):
    """Signals that should differ by just a weight for each row."""

    plain: Sequence[Tensor]
    weighted: Sequence[Tensor]
    weights: Tensor


def _in_order(passes: _Passes, route: Route, eps: float, doubts: list[Tensor]) -> list[Site]:
    """The recorded sites, whose rows ran point by point unless what it adds to `doubts` is true."""
    values = passes.values
    points = len(values)
    powers = PowersOfTwo.suiting(eps)
    sites = [site for site, _ in passes.capture.collector.sites]
    plain = list(chain(*passes.capture.collector.signals))
    if not plain or points == 1 or is_tracing():  # what is traced has been tested before
        return sites

    def signals(weights: Tensor) -> list[Tensor]:
        return list(chain(*passes.signals(weights)))

    def leaks() -> bool:
        owners = [torch.arange(points, device=values.device)] * len(plain)
        return signals_leak(signals, owners, points)

    weights = powers.shuffled(points, route.turn, values.dtype).to(values, non_blocking=True)
    scaled = _Scaled(plain, signals(weights), weights)
    if eps:
        doubts += _settled([scaled], leaks, route, powers.slack)
    else:  # noise is rare in full precision, so spare the wait and leave it to `_traced`
        doubts.append(signals_mix(*scaled, powers.slack))
    return sites


def _traced(passes: _Passes, route: Route, eps: float, doubts: list[Tensor]) -> list[Site]:
    """The same for rows in any order, as when copies of the points are joined end to end."""
    values = passes.values
    points = len(values)
    powers = PowersOfTwo.suiting(eps)
    sites = passes.capture.collector.sites
    positions = [i for i, signals in enumerate(passes.capture.collector.signals) if signals]
    if not positions:
        return []

    def joined(signals: Signals) -> list[Tensor]:
        return [torch.cat(signals[position], 1) for position in positions]

    def leaks() -> bool:
        return signals_leak(lambda weights: joined(passes.signals(weights)), owners, points)

    plain = joined(passes.capture.collector.signals)
    tests = powers.spelling(points, values.dtype)
    tests.append(powers.shuffled(points, route.turn, values.dtype))
    tests = [weights.to(values, non_blocking=True) for weights in tests]
    by_test = [joined(passes.signals(weights)) for weights in tests]

    owners = []
    scaled = []
    for signal, *weighted in zip(plain, *by_test, strict=True):
        owners.append(powers.owners(signal, weighted[:-1], points))
        known = owners[-1].clamp(max=points - 1)
        for found, weights in zip(weighted, tests, strict=True):
            scaled.append(_Scaled([signal], [found], weights[known]))
    doubts += _settled(scaled, leaks, route, powers.slack)
    by_position = dict(zip(positions, owners, strict=True))
    return [_by_owner(site, by_position[position], points) for site, position in sites]


def _settled(
    scaled: Sequence[_Scaled], leaks: Callable[[], bool], route: Route, slack: float
) -> list[Tensor]:
    """A true doubt if the points mix, and else none. It waits for the device.

    Signals also fail to scale if the pass adds in no fixed order, as flash attention's does. The
    dearer `leaks` tells the two apart, and the route then allows for the noise that it has seen.
    A weak coupling could begin beneath that noise, so `leaks` is asked at each audit too. Rows
    that are traced have failed a test before, and for them it is always asked.
    """
    slack = max(slack, route.noise)
    is_suspect = torch.stack([signals_mix(*each, slack) for each in scaled]).any()
    is_due = route.noise > 0 and (route.by_row or route.turn % AUDIT_EVERY == 0)
    if not (is_due or is_suspect):
        return []
    noise = max(scaling_noise(*each) for each in scaled)
    if math.isinf(noise) or leaks():
        return [torch.ones_like(is_suspect)]
    route.noise = max(route.noise, noise)
    return []


def _by_owner(site: Site, owners: Tensor, points: int) -> Site:
    """From a site with an entry for each row, one with an entry for each point."""
    weight, left, right = site
    if right is None:
        sums = left.new_zeros(points + 1, left.shape[1]).index_add_(0, owners, left)
        return Site(weight, sums[:points], None)
    counts = torch.bincount(owners, minlength=points + 1)[:points, None]
    places = torch.arange(max(int(counts.max()), len(owners) // points), device=owners.device)
    firsts = counts.cumsum(0) - counts
    rows = owners.argsort(stable=True)[(firsts + places).clamp(max=len(owners) - 1)]
    is_own = (places < counts)[..., None, None]
    return Site(weight, left[rows].flatten(1, 2), right[rows].where(is_own, 0.0).flatten(1, 2))


def _blocks(sites: list[Site], collector: Collector, params: Sequence[Tensor]) -> dict[int, Block]:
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
    rows = [_block(sites).dense().view(-1, *sites[0].weight.shape) for sites in uses]
    grads = torch.autograd.grad(
        weights, params, rows, retain_graph=True, allow_unused=True, is_grads_batched=True
    )
    return [
        Site(param, as_real(grad).reshape(points, -1), None)
        for param, grad in zip(params, grads, strict=True)
        if grad is not None
    ]


def _block(sites: list[Site]) -> Block:
    """The sum of one weight's uses."""
    rows = [site.left for site in sites if site.right is None]
    pairs = [(site.left, site.right) for site in sites if site.right is not None]
    if pairs:
        products = [pair for pair in pairs if pair[0].ndim == 3]
        lookups = [pair for pair in pairs if pair[0].ndim == 2]
        right = _joined([right for _, right in products + lookups])
        lefts = [left for left, _ in products]
        left = _joined(lefts or [right.new_zeros(len(right), 0, len(sites[0].weight))])
        factored: Factored | Embedded = Factored(left, right)
        if lookups:
            factored = Embedded(right, left, _joined([i for i, _ in lookups]).to(right.dtype))
        if not rows:
            return smaller(factored)
        rows.append(factored.dense())
    return Dense(sum(rows[1:], rows[0]))


def _joined(factors: list[Tensor]) -> Tensor:
    return factors[0].detach() if len(factors) == 1 else torch.cat(factors, 1).detach()


def _interleaved(blocks: list[Block]) -> Block:
    """From a block for each of a point's values, one whose rows run point by point."""
    if len(blocks) == 1:
        return blocks[0]
    return type(blocks[0])(*(torch.stack(t, 1).flatten(0, 1) for t in zip(*blocks, strict=True)))
