"""The factor route: one backward pass gives every point's gradient of each linear layer."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.calculus.tape import Site, Tape
from psqp_dist.constraints.blocks import Block, Dense, Factored, smaller

_DISTINCT = 48


def tapeable(modules: Sequence[nn.Module]) -> list[nn.Linear]:
    return [
        module
        for module in modules
        if isinstance(module, nn.Linear)
        and type(module).forward is nn.Linear.forward
        and "forward" not in vars(module)
    ]


class Factors(NamedTuple):
    blocks: dict[int, Block]  # by parameter number
    untaped: list[int]  # the parameters that c also reaches in other ways
    doubt: Tensor  # positive if some point's gradient went through another point's rows


def read_factors(tape: Tape, values: Tensor, params: Sequence[Tensor], turn: int) -> Factors:
    """Factors of the Jacobian of `values` (points, k), which were computed under `tape`.

    They are right if, at every layer, row i of the incoming gradient belongs to point i alone.
    A second pass tests just that: it weights each point by a power of two, which must scale its
    own rows and no others. Powers of two add no rounding, so the test is sharp.
    """
    points, k = values.shape
    weights = _powers_of_two(points, turn % 8, values.dtype, values.device)
    passes: list[dict[int, Block]] = []
    untaped: set[int] = set()
    doubts = []
    for column in [values] if k == 1 else values.split(1, 1):
        tape.sites, tape.signals, tape.mode = [], [], "record"
        try:
            grads = _backward(column, params, torch.ones_like(column))
            plain, tape.signals, tape.mode = tape.signals, [], "check"
            if plain and points > 1:
                _backward(column, params, weights)
        finally:
            tape.mode = None
        untaped.update(number for number, grad in enumerate(grads) if grad is not None)
        passes.append(_blocks(tape.sites))
        if plain and points > 1:
            doubts.append(_mismatch(plain, tape.signals, weights))
    tape.sites, tape.signals = [], []
    blocks = {
        number: _interleave([found[number] for found in passes])
        for number in passes[0]
        if number not in untaped
    }
    doubt = doubts[0] if len(doubts) == 1 else sum(doubts, values.new_zeros(()))
    return Factors(blocks, sorted(untaped), doubt)


def _backward(values: Tensor, params: Sequence[Tensor], seed: Tensor) -> Sequence[Tensor | None]:
    return torch.autograd.grad(values, params, seed, retain_graph=True, allow_unused=True)


@lru_cache(maxsize=64)
def _powers_of_two(points: int, turn: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A weight for each point, (points, 1). Past 48 some repeat, in other places each turn."""
    generator = torch.Generator().manual_seed(turn)
    codes = torch.randperm(max(points, _DISTINCT), generator=generator, device="cpu")[:points]
    codes = codes % _DISTINCT
    weights = (1 - 2 * (codes % 2)) * 2.0 ** (codes // 2).double()
    return weights.to(device, dtype).unsqueeze(1)


def _mismatch(plain: list[Tensor], weighted: list[Tensor], weights: Tensor) -> Tensor:
    expected, found = (
        signals[0].flatten(1)
        if len(signals) == 1
        else torch.cat([s.flatten(1) for s in signals], 1)
        for signals in (plain, weighted)
    )
    limits = torch.finfo(expected.dtype)
    error = (found / weights).sub_(expected).abs_().amax(1)
    # The slack covers underflow, and GPU kernels that add in no fixed order.
    return (error > expected.abs().amax(1).mul_(64 * limits.eps).add_(limits.tiny**0.5)).any()


def _blocks(sites: list[Site]) -> dict[int, Block]:
    uses: dict[int, list[Site]] = {}
    for site in sites:
        uses.setdefault(site.param, []).append(site)
    return {number: _block(found) for number, found in uses.items()}


def _block(sites: list[Site]) -> Block:
    """The sum of one parameter's uses."""
    rows = [site.left for site in sites if site.right is None]
    if len(rows) < len(sites):
        lefts = [site.left for site in sites if site.right is not None]
        rights = [site.right for site in sites if site.right is not None]
        factored = Factored(_joined(lefts), _joined(rights))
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
