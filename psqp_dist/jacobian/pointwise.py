"""The tests of whether rows are pointwise: whether each depends on its own point alone.

Every shortcut for points rests on that: layer factors, vmap, chunks, working sets, and the division
among ranks. Each test compares a shortcut with what it stands for. No tolerance has a unit.

| test | finds | when |
| --- | --- | --- |
| `signals_mix` | a point's gradient that passes through another's rows | each capture |
| `signals_leak` | the same, in a pass that adds in no fixed order | when that one fails |
| `output_mixes` | both, where the gradient reaches the points | nested input derivatives |
| `values_differ` | values that change with the company of their point | each division of points |
| `gradient_differs` | any other error of a fast route | each audit |

A capture needs neither of the first two if rowwise.py can show the same from its graph.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.points import PointFunction, values_at
from psqp_dist.constraints.samples import Sample
from psqp_dist.constraints.values import by_point
from psqp_dist.jacobian.backward import each_gradient
from psqp_dist.jacobian.blocks import Block
from psqp_dist.jacobian.rounding import RandomRounding
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime.deployment import Deployment
from psqp_dist.runtime.memory import is_out_of_memory
from psqp_dist.runtime.randomness import Draws
from psqp_dist.runtime.settings import values_only

PROBED_POINTS = 7  # a prime, so that no residual over groups of points fits them by chance

_ROUNDINGS = 64  # by which two ways to one number may differ, as when a GPU adds in no fixed order
_NOISE_MARGIN = 16  # over one sample of the rounding error
_ARRANGEMENTS = 8  # of the points' weights, which take turns
_MOST_NOISE = 0.25  # that a test of scaling allows: two weights differ by at least half the larger


class Subsets(NamedTuple):
    """A function at some of its points alone, with no graph."""

    function: PointFunction
    sample: Sample
    deployment: Deployment

    def shaped(self, points: slice | Tensor, draws: Draws, noisy: bool = False) -> Tensor:
        """Its values in their own shape. `noisy` ones have other rounding errors."""
        tensors = self.sample.rows(points)
        rounding = RandomRounding() if noisy else nullcontext()
        with draws.repeated(self.deployment), self.deployment, rounding, values_only():
            values = values_at(self.function, self.sample, tensors)
        return values.detach()

    def attempt(self, points: slice | Tensor, draws: Draws, noisy: bool = False) -> Tensor | None:
        """The same, or None if it fails on those points alone, or has no row for each of them."""
        try:
            values = self.shaped(points, draws, noisy)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return None
        count = len(range(self.sample.count)[points] if isinstance(points, slice) else points)
        if by_point(values, count) is None:
            return None
        return values if values.shape[:1] == (count,) else values[None]

    def rounding_error(self, points: slice | Tensor) -> Tensor | None:
        """An estimate for each column of the values at those points, unless they fail alone."""
        draws = Draws(consumes=False)
        plain = self.attempt(points, draws)
        noisy = None if plain is None else self.attempt(points, draws, noisy=True)
        if plain is None or noisy is None:
            return None
        return (noisy - plain).reshape(len(plain), -1).abs().nan_to_num(0.0, 0.0).amax(0)


def probed_points(sample: Sample) -> Tensor:
    """A few points from all over, out of order. They avoid the ends, which may be special."""
    slots = [3 * i % PROBED_POINTS for i in range(PROBED_POINTS)]
    numbers = [(2 * slot + 1) * sample.count // (2 * PROBED_POINTS) for slot in slots]
    return torch.tensor(numbers, device="cpu").to(sample.device, non_blocking=True)


def values_differ(found: Tensor, expected: Tensor, points: Tensor, subsets: Subsets) -> bool:
    """Whether two evaluations at the same `points`, among different others, differ beyond rounding.

    Both have a row for each point. Each column is judged in its own units.
    """
    if found.shape != expected.shape:
        return True
    expected = expected.to(found)
    is_number = found.isfinite()
    gaps = torch.where(is_number, found - expected, 0.0).abs()
    magnitudes = torch.where(is_number, found, 0.0).abs().amax(0)
    allowed = _ROUNDINGS * torch.finfo(found.dtype).eps * magnitudes
    flags = torch.stack([(is_number != expected.isfinite()).any(), (gaps > allowed).any()])
    numbers_differ, is_suspect = flags.tolist()
    if numbers_differ or not is_suspect:
        return bool(numbers_differ)

    # Where terms cancel, the values do not show their rounding. So measure it at the worst points.
    excess = (gaps / allowed).nan_to_num(0.0).amax(1)
    worst = excess.topk(min(PROBED_POINTS, len(points))).indices
    noise = subsets.rounding_error(points[worst])
    if noise is None:
        noise = subsets.rounding_error(points)
    if noise is None or noise.shape != allowed.shape:
        return True
    return bool((gaps[worst] > allowed + _NOISE_MARGIN * noise).any())


def values_depend_on_company(subsets: Subsets) -> bool:
    """Whether half of the points have other values alone than among all. Random ones pass."""
    half = torch.arange(subsets.sample.count // 2, device=subsets.sample.device)
    draws = Draws(consumes=False)
    every = subsets.shaped(slice(None), draws)
    if draws.happened or not len(half):
        return False
    alone = subsets.attempt(half, draws)
    if alone is None:
        return True
    among_all = every[half].reshape(len(half), -1)
    return values_differ(alone.reshape(len(half), -1), among_all, half, subsets)


class PowersOfTwo(NamedTuple):
    """Weights ±2ᵏ for the points' values. They add no rounding, so a test with them is sharp.

    Attributes:
        base: The number of different weights. The code of 2ᵏ is 2·k, and that of −2ᵏ is 2·k + 1.
        slack: The least relative error that a test allows.
    """

    base: int
    slack: float

    @staticmethod
    def suiting(eps: float) -> "PowersOfTwo":
        """For a model that computes in a half precision with that rounding unit, or 0."""
        if eps == torch.finfo(torch.float16).eps:  # which has no room for more, and underflows
            return PowersOfTwo(8, 4 * eps)
        return PowersOfTwo(48, 0.0)

    def shuffled(self, points: int, turn: int, dtype: torch.dtype) -> Tensor:
        """A weight for each point, on the host. Those that repeat do so elsewhere each turn."""
        return _shuffled(points, self.base, turn % _ARRANGEMENTS, dtype)

    def spelling(self, points: int, dtype: torch.dtype) -> list[Tensor]:
        """For each digit of the points' numbers in that base, the weights with those codes."""
        numbers = torch.arange(points, device="cpu")
        found = [_weights(numbers % self.base, dtype)]
        while self.base ** len(found) < points:
            found.append(_weights(numbers // self.base ** len(found) % self.base, dtype))
        return found

    def owners(self, plain: Tensor, spelled: Sequence[Tensor], points: int) -> Tensor:
        """For each row of a signal, the point whose number its factors under `spelling` spell.

        A row that no gradient reaches gets `points`.
        """
        largest = plain.abs().argmax(1, keepdim=True)
        reference = plain.gather(1, largest)[:, 0]
        numbers = torch.zeros_like(largest[:, 0])
        for place, weighted in enumerate(spelled):
            factors = weighted.gather(1, largest)[:, 0].double() / reference
            exponents = factors.abs().log2().round().nan_to_num(0.0, 0.0, 0.0).long()
            numbers += torch.where(factors < 0, 2 * exponents + 1, 2 * exponents) * self.base**place
        return torch.where(reference == 0, points, numbers.clamp(0, points - 1))


def _weights(codes: Tensor, dtype: torch.dtype) -> Tensor:
    return ((1 - 2 * (codes % 2)) * 2.0 ** (codes // 2).double()).to(dtype).unsqueeze(1)


@lru_cache(maxsize=64)
def _shuffled(points: int, base: int, seed: int, dtype: torch.dtype) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    codes = torch.randperm(max(points, base), generator=generator, device="cpu")[:points]
    return _weights(codes % base, dtype)


def signals_mix(
    plain: Sequence[Tensor], weighted: Sequence[Tensor], weights: Tensor, slack: float
) -> Tensor:
    """Whether weighting the points has done other than scale each row of the signals by `weights`.

    The result stays on the device.
    """
    both = torch.cat([*plain, *weighted], 1).unflatten(1, (2, -1))
    expected, found = both.unbind(1)
    torch.addcdiv(expected, found, weights, value=-1, out=found)
    size, error = torch.linalg.vector_norm(both, torch.inf, 2).unbind(1)
    limits = torch.finfo(both.dtype)
    excess = error.sub_(size, alpha=max(_ROUNDINGS * limits.eps, slack)).amax()
    # At the very end of the dtype's range, underflow spoils what is exact elsewhere.
    return excess > min(limits.tiny / limits.eps, limits.tiny**0.5)


def signals_leak(
    signals: Callable[[Tensor], Sequence[Tensor]], owners: Sequence[Tensor], points: int
) -> bool:
    """Whether any point's gradient reaches a row that is not its own.

    The points with a weight of 0 must get exact zeros, in whatever order a pass adds. Two passes
    for each bit of the points' numbers try every point against every other.

    Args:
        signals: Runs a backward pass with weights (points, 1), which are on the host.
        owners: For each of its signals, the point of each row, or `points` for none.
    """
    numbers = torch.arange(points, device="cpu")
    for bit in range(max(points - 1, 1).bit_length()):
        for side in (0, 1):
            is_weighted = (numbers >> bit) % 2 == side
            found = signals(is_weighted.unsqueeze(1))
            is_silent = torch.cat([~is_weighted, is_weighted.new_ones(1)]).to(owners[0].device)
            leaks = [
                ((signal.abs() > 0).any(1) & is_silent[own]).any()
                for signal, own in zip(found, owners, strict=True)
            ]
            if torch.stack(leaks).any():
                return True
    return False


def scaling_noise(plain: Sequence[Tensor], weighted: Sequence[Tensor], weights: Tensor) -> float:
    """The slack that `signals_mix` needs for signals that do not leak.

    It is infinite if their errors are too large to be noise, as when a gradient is normalized.
    """
    expected = torch.cat(list(plain), 1).double()
    errors = torch.cat(list(weighted), 1) / weights.double() - expected
    if errors.abs().max() > _MOST_NOISE * expected.abs().max():
        return math.inf
    relative = errors.abs().amax(1) / expected.abs().amax(1)
    return min(_NOISE_MARGIN * float(relative.nan_to_num(0.0).max()), _MOST_NOISE)


def output_mixes(x: Tensor, output: Tensor, turn: int) -> bool:
    """Whether a row of `output` has a gradient by another row of the points x than its own."""
    dtypes = {x.dtype, output.dtype}
    if torch.is_autocast_enabled(x.device.type):
        dtypes.add(torch.get_autocast_dtype(x.device.type))
    in_float16 = torch.float16 in dtypes
    powers = PowersOfTwo.suiting(torch.finfo(torch.float16).eps if in_float16 else 0.0)
    weights = powers.shuffled(len(x), turn, output.dtype).to(output.device)
    # Random, since the gradient of a plain sum can vanish, as that of u − mean(u) does.
    seed = torch.rand(output.shape, generator=torch.Generator().manual_seed(turn), device="cpu")
    seed = seed.add_(0.5).to(output.device, output.dtype)

    def signals(weights: Tensor) -> list[Tensor]:
        own_seed = seed * weights.to(seed).view(-1, *[1] * (output.ndim - 1))
        (gradient,) = torch.autograd.grad(output, x, own_seed, retain_graph=True, allow_unused=True)
        return [] if gradient is None else [gradient.as_subclass(Tensor)]

    gradients = signals(torch.ones_like(weights))
    if not gradients:
        return False
    gradients += signals(weights)
    is_finite = gradients[0].isfinite() & gradients[1].isfinite()
    plain, weighted = (gradient.where(is_finite, 0.0) for gradient in gradients)
    if in_float16:  # judge them by its range, whose underflow they have been through
        unit = plain.abs().max()
        plain, weighted = ((gradient / unit).half() for gradient in (plain, weighted))
    if not signals_mix([plain], [weighted], weights.to(plain), powers.slack):
        return False
    return signals_leak(signals, [torch.arange(len(x), device=x.device)], len(x))


def gradient_differs(
    plain: Tensor, blocks: Mapping[int, Block], layout: Layout, seed: int, eps: float
) -> Tensor:
    """Whether the blocks' Jᵀ·z, for a random z, differs from autograd's through `plain`.

    `eps` is that of the half precision in which the model computes, or 0.
    """
    z = torch.randn(plain.shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    z = z.to(plain, non_blocking=True)
    # Rows that are alike may cancel in Jᵀ·z, though their rounding errors do not.
    uncancelled = z.abs().reshape(-1).to(layout.dtype) / math.sqrt(max(z.numel(), 1))
    errors: dict[int, Tensor] = {}
    norms = [layout.zeros(1)[0].double()]

    def compare(number: int, grad: Tensor) -> None:
        norms.append(_norm(grad))
        left = grad.to(layout.dtype, copy=True, memory_format=torch.contiguous_format).view(-1)
        if number in blocks:
            blocks[number].add_transposed_times(left, -z.reshape(-1).to(left.dtype))
        errors[number] = _norm(left)
        if number in blocks:
            blocks[number].add_transposed_times(left.zero_(), uncancelled)
            norms.append(_norm(left))

    if plain.requires_grad:
        each_gradient(plain, layout.params, z, compare)
    with torch.no_grad():
        for number in blocks.keys() - errors.keys():
            compare(number, layout.zeros(layout.param_sizes[number]))
        error = torch.stack([norms[0], *errors.values()]).norm()
        return error > 3 * max(layout.eps, eps) ** 0.5 * torch.stack(norms).norm()


def _norm(tensor: Tensor) -> Tensor:
    """The largest magnitude, since squares would underflow in small units."""
    return torch.linalg.vector_norm(tensor, torch.inf).double()
