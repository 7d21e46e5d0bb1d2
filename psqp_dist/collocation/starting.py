"""Suits a network to a system before the first step: to its sizes, and to its wave numbers.

All of it comes from the system's data, which is what each residual is for a constant network.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.collocation.scaling import FirstLayer, Scaling, linear_calls
from psqp_dist.collocation.system import (
    PointResidual,
    Points,
    System,
    differentiable,
    some_of,
    values_of,
)

_POINTS = 512  # of each residual, at which sizes are measured
_WAVE_POINTS = 8000  # and wave numbers
_MOST_FEATURES = 8  # among which neighbours are near enough to show wave numbers

_FITTED = 0.3  # residuals over those of a constant, below which a network has had some training
_NATURAL = 5.0  # outputs within this factor of 1 are left as they are
_FAR = 2.0  # offsets below so many sizes are left to the biases
_ROUNDING = 1e-6  # of an offset, below which a size is that of float32 data's rounding
_NOISE = 1e-4  # of a size that an equation asks for, below which a condition's is that of sin(π)

# The root mean square length of a first layer's rows, for inputs from −1 to 1. Less learns smooth
# solutions sooner, and more learns others.
_GAIN = 2.0
_WAVE_GAIN = 0.7  # of a column, over the data's wave number along it


class _Probe(NamedTuple):
    residual: PointResidual
    points: Points
    is_condition: bool
    is_noisy: bool


class _Column(NamedTuple):
    """One column of a residual, and its slopes by the offset and the size of each output."""

    values: Tensor  # (points,)
    by_offset: Tensor  # (points, outputs)
    by_size: Tensor  # (points, outputs)
    is_condition: bool


def suit(
    net: nn.Module, scaling: Scaling, system: System, is_trained: bool, rng: np.random.Generator
) -> None:
    """Choose the scaling's sizes, and give the network the weights that go with them.

    A trained network keeps its function. Another is a new one, at the data's scales.
    """
    equations = system.equations
    probes = [_Probe(equations.residual, equations.draw(rng, _WAVE_POINTS), False, False)]
    probes += [_Probe(c.residual, c.pool, True, c.noise > 0) for c in system.conditions]
    x = some_of(probes[0].points, _POINTS)[0]
    is_blank = bool(scaling.first) and not any(own.layer.bias.any() for own in scaling.first)
    if is_trained or (not is_blank and _is_fitted(net, scaling, probes)):
        _keep_function(net, scaling, x)
        return
    if is_blank:
        for first in scaling.first:
            _spread_rows(first, _wave_numbers(net, scaling, first, probes), rng)
    if scaling.last:
        with ExitStack() as hooks:
            for first in scaling.first:
                hooks.enter_context(first.layer.register_forward_pre_hook(first.hook))
            offset, size = _sizes(net, scaling, probes, x)
        _set_outputs(scaling, offset, size)


def _last_outputs(net: nn.Module, scaling: Scaling, x: Tensor) -> Tensor:
    given = {layer: output for layer, _, output in linear_calls(net, x)}
    return torch.cat([given[last.layer].detach() for last in scaling.last], 1)


def _widths(scaling: Scaling) -> list[int]:
    return [len(last.scale) for last in scaling.last]


def _set_outputs(scaling: Scaling, offset: Tensor, size: Tensor) -> None:
    """Give the last layers those that are not natural ones. A size of 0 is unknown."""
    offset = torch.where(offset.abs() > _FAR * size, offset, 0.0)
    size = torch.where(size > 0, size, torch.where(offset != 0, offset.abs(), 1.0))
    size = torch.where((size < _NATURAL) & (size > 1 / _NATURAL), 1.0, size)
    widths = _widths(scaling)
    for last, *own in zip(scaling.last, offset.split(widths), size.split(widths), strict=True):
        last.offset, last.scale = own


def _keep_function(net: nn.Module, scaling: Scaling, x: Tensor) -> None:
    if scaling.last:
        outputs = _last_outputs(net, scaling, x)
        offset = outputs.mean(0)
        # An output that is all but constant keeps room to change.
        size = outputs.std(0, correction=0).maximum(_ROUNDING**0.5 * offset.abs())
        _set_outputs(scaling, offset, size)
    with torch.no_grad():
        for first in scaling.first:
            first.unfold()
        for last in scaling.last:
            last.unfold()


@contextmanager
def _outputs_as(scaling: Scaling, offset: Tensor, factor: Tensor) -> Iterator[None]:
    """In the block the last layers give offset + factor·output, each for all points or for one."""
    widths = _widths(scaling)
    with ExitStack() as hooks:
        parts = zip(scaling.last, offset.split(widths, -1), factor.split(widths, -1), strict=True)
        for last, shift, share in parts:
            hook = last.layer.register_forward_hook(
                lambda _, __, output, shift=shift, share=share: shift + share * output
            )
            hooks.enter_context(hook)
        yield


def _data(net: nn.Module, scaling: Scaling, residual: PointResidual, points: Points) -> Tensor:
    """The residual of a network whose last layers give 0."""
    zeros = points[0].new_zeros(sum(_widths(scaling)))
    with _outputs_as(scaling, zeros, zeros):
        return values_of(residual, net, points)


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt()


def _is_fitted(net: nn.Module, scaling: Scaling, probes: Sequence[_Probe]) -> bool:
    ratios = []
    for probe in probes:
        points = some_of(probe.points, _POINTS)
        present = _rms(values_of(probe.residual, net, points))
        ratios += (present / _rms(_data(net, scaling, probe.residual, points))).tolist()
    logs = [math.log(ratio + 1e-300) for ratio in ratios if math.isfinite(ratio)]
    return not logs or sum(logs) < len(logs) * math.log(_FITTED)


def _wave_numbers(
    net: nn.Module, scaling: Scaling, first: FirstLayer, probes: Sequence[_Probe]
) -> Tensor:
    """For each input of a first layer, the greatest with which any data varies along it."""
    found = torch.zeros_like(first.radius)
    if len(found) > _MOST_FEATURES or not scaling.last:
        return found
    for probe in probes:
        points = some_of(probe.points, _WAVE_POINTS)
        if probe.is_noisy or len(points[0]) < _POINTS:
            continue
        taken = {layer: inputs for layer, inputs, _ in linear_calls(net, points[0])}
        features = first.hook(first.layer, (taken[first.layer],))
        for column in _data(net, scaling, probe.residual, points).T:
            if column.isfinite().all() and column.std() > _ROUNDING * column.abs().max():
                found = found.maximum(_slopes(features, column / column.std()))
    return found


def _slopes(x: Tensor, values: Tensor) -> Tensor:
    """The root mean square slope along each column of x, from the differences of neighbours."""
    from scipy.optimize import nnls
    from scipy.spatial import KDTree

    places, heights = x.cpu().numpy(), values.cpu().numpy()
    nearest = KDTree(places).query(places, [2])[1][:, 0]
    squares, _ = nnls(np.square(places - places[nearest]), np.square(heights - heights[nearest]))
    return x.new_tensor(np.sqrt(squares))


def _spread_rows(first: FirstLayer, waves: Tensor, rng: np.random.Generator) -> None:
    """Give a first layer steep enough rows, and biases that put them all over the region."""
    weight = first.layer.weight.detach()
    gains = (_WAVE_GAIN * waves).clamp(min=_GAIN / math.sqrt(len(waves)))
    weight.mul_((gains / _rms(weight)).nan_to_num(0.0, 0.0))
    shares = weight.new_tensor(rng.uniform(-1, 1, len(weight)))
    first.layer.bias.detach().copy_(shares * weight.norm(dim=1))


def _columns(
    net: nn.Module, scaling: Scaling, probes: Sequence[_Probe], offset: Tensor, factor: Tensor
) -> list[_Column]:
    """Those that are finite where the last layers give offset + factor·output."""
    found = []
    for probe in probes:
        points = differentiable(some_of(probe.points, _POINTS))
        own = [v.expand(len(points[0]), -1).clone().requires_grad_() for v in (offset, factor)]
        with _outputs_as(scaling, *own), torch.enable_grad():
            for values in probe.residual(net, points).T:
                by_offset, by_size = torch.autograd.grad(
                    values.sum(), own, retain_graph=True, materialize_grads=True
                )
                if all(tensor.isfinite().all() for tensor in (values, by_offset, by_size)):
                    found.append(_Column(values.detach(), by_offset, by_size, probe.is_condition))
    return found


def _sizes(
    net: nn.Module, scaling: Scaling, probes: Sequence[_Probe], x: Tensor
) -> tuple[Tensor, Tensor]:
    """For each output the offset that the conditions ask for, and its size or else 0."""
    spread = _rms(_last_outputs(net, scaling, x)).clamp(min=_ROUNDING)
    zeros = torch.zeros_like(spread)
    offset = _offsets(_columns(net, scaling, probes, zeros, zeros), zeros)

    # An output that a residual involves alone must be large enough to remove its data.
    asked = {True: zeros, False: zeros}  # by conditions, and by equations
    for column in _columns(net, scaling, probes, offset, zeros):
        effects = _rms(column.by_size) / spread
        if (effects > 0).sum() == 1:
            sizes = torch.where(effects > 0, _rms(column.values) / effects, 0.0)
            sizes = torch.where(sizes > _ROUNDING * offset.abs(), sizes, 0.0)
            asked[column.is_condition] = asked[column.is_condition].maximum(sizes)
    # An equation's coefficients may be mere guesses, so beside a condition it counts for half.
    both = (asked[True] * asked[False]).sqrt().maximum(asked[True])
    size = torch.where(asked[True] > _NOISE * asked[False], both, asked[False])

    # Any other output, such as a pressure, must balance the rest of some equation.
    for _ in range(len(size) - 1):
        least = torch.full_like(size, math.inf)
        for column in _columns(net, scaling, probes[:1], offset, size / spread):
            effects = _rms(column.by_size) / spread
            rest = _rms(column.values)
            if rest > _ROUNDING * (_rms(column.by_offset) @ offset.abs()):
                least = least.minimum(rest / effects)
        size = torch.where(least.isfinite() & (size <= _NOISE * least), least, size)
    return offset, size


def _offsets(columns: Sequence[_Column], zeros: Tensor) -> Tensor:
    """For each output, the mean of the constants that best meet the conditions on it alone."""
    total = zeros.clone()
    count = zeros.clone()
    for column in columns:
        squares = column.by_offset.square().sum(0)
        if column.is_condition and (squares > 0).sum() == 1:
            total -= (column.values @ column.by_offset / squares).nan_to_num(0.0)
            count += squares > 0
    return total / count.clamp(min=1)
