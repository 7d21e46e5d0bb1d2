"""The factor route: one backward pass gives every point's gradient of each captured weight."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from psqp_dist.jacobian.blocks import Block
from psqp_dist.jacobian.capture.mode import Capture
from psqp_dist.jacobian.capture.views import Site
from psqp_dist.jacobian.graph_checks import Graph
from psqp_dist.jacobian.pointwise import PowersOfTwo, scaling_noise, signals_leak, signals_mix
from psqp_dist.jacobian.route import AUDIT_EVERY, Route
from psqp_dist.jacobian.rowwise import keeps_rows_apart
from psqp_dist.jacobian.sites import blocks_of, by_owner, interleaved
from psqp_dist.runtime.constants import filled
from psqp_dist.runtime.randomness import scrambled
from psqp_dist.runtime.tracing import is_tracing

Signals = list[list[Tensor]]  # for each operation, the gradients that arrive at it


class Factors(NamedTuple):
    """What a capture found of J."""

    blocks: dict[int, Block]  # by parameter number
    uncaptured: list[int]  # the parameters that the values also reach in other ways
    doubts: list[Tensor]  # one is true if some point's gradient went through another point's rows


def read_factors(
    capture: Capture, graph: Graph, params: Sequence[Tensor], route: Route, eps: float
) -> Factors:
    """Factors of the Jacobian of values (points, k) that were computed under `capture`.

    They are right if, at every operation, each row of the incoming gradient belongs to one point
    alone. Unless the graph shows that, further passes test it: weighting the points must scale each
    one's own rows and no others. `eps` is that of the model's half precision, or 0.
    """
    collector = capture.collector
    values = graph.values
    by_column: list[dict[int, Block]] = []
    uncaptured: set[int] = set()
    doubts: list[Tensor] = []
    points, count = values.shape
    # What is traced has been tested before.
    is_tested = points > 1 and not is_tracing()
    is_tested = is_tested and (collector.by_row or not keeps_rows_apart(graph.nodes, collector))
    # Two passes test a mixture of the columns, where each column would take one of its own.
    is_tested_once = is_tested and count > 2 and not (collector.by_row or eps)
    collector.keeps_signals = is_tested or collector.by_row
    magnitudes = []
    try:
        for column in [values] if count == 1 else values.split(1, 1):
            collector.start("record")
            grads = _backward(capture, column, params, filled(1.0, column))
            uncaptured.update(number for number, grad in enumerate(grads) if grad is not None)
            sites = [site for site, _ in collector.sites]
            if is_tested_once:
                magnitudes.append(_magnitude(collector.signals, values))
            elif collector.by_row:
                sites = _traced(_Passes(capture, column, params), route, eps, doubts)
            elif is_tested:
                doubts += _out_of_order(_Passes(capture, column, params), route, eps)
            collector.mode = None
            by_column.append(blocks_of(sites, collector, params))
        if is_tested_once:
            passes = _Passes(capture, _mixture(values, torch.stack(magnitudes)), params)
            passes.signals(filled(1.0, passes.values))
            doubts += _out_of_order(passes, route, eps)
    finally:
        collector.mode = None
    blocks = {
        number: interleaved([found[number] for found in by_column])
        for number in by_column[0]
        if number not in uncaptured
    }
    return Factors(blocks, sorted(uncaptured), doubts)


def _magnitude(signals: Signals, like: Tensor) -> Tensor:
    """The largest entry of any."""
    entries = torch.cat([like.new_zeros(len(like), 1), *chain(*signals)], 1)
    return entries.abs_().amax()


def _mixture(values: Tensor, magnitudes: Tensor) -> Tensor:
    """A sum of the columns in which all their signals have one size, and none cancels another."""
    magnitudes = magnitudes.where(magnitudes > 0, torch.inf)
    weights = (magnitudes.min() / magnitudes).nan_to_num(0.0)
    weights = weights * (1.5 + scrambled(len(weights), weights.device) / 2)
    return (values * weights.to(values)).sum(1, keepdim=True)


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


def _out_of_order(passes: _Passes, route: Route, eps: float) -> list[Tensor]:
    """Doubts, of which one is true unless the last pass's rows ran point by point."""
    values = passes.values
    points = len(values)
    powers = PowersOfTwo.suiting(eps)
    plain = list(chain(*passes.capture.collector.signals))
    if not plain:
        return []

    def signals(weights: Tensor) -> list[Tensor]:
        return list(chain(*passes.signals(weights)))

    def leaks() -> bool:
        owners = [torch.arange(points, device=values.device)] * len(plain)
        return signals_leak(signals, owners, points)

    weights = powers.shuffled(points, route.turn, values.dtype).to(values, non_blocking=True)
    scaled = _Scaled(plain, signals(weights), weights)
    if eps:
        return _settled([scaled], leaks, route, powers.slack)
    # Noise is rare in full precision, so spare the wait and leave it to `_traced`.
    return [signals_mix(*scaled, powers.slack)]


def _traced(passes: _Passes, route: Route, eps: float, doubts: list[Tensor]) -> list[Site]:
    """The recorded sites for rows in any order, as when copies of the points are joined end to end.

    They are right unless what it adds to `doubts` is true.
    """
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
    return [by_owner(site, by_position[position], points) for site, position in sites]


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
