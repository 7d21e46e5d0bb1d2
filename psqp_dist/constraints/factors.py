"""The factor route: one backward pass gives every point's gradient of each linear layer."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from psqp_dist.calculus.tape import Site, Tape
from psqp_dist.constraints.blocks import Block, Dense, Factored, smaller
from psqp_dist.constraints.independence import is_proved, mismatch, powers_of_two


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
    doubt: Tensor | None  # positive if some point's gradient went through another point's rows


def read_factors(tape: Tape, values: Tensor, params: Sequence[Tensor], turn: int) -> Factors:
    """Factors of the Jacobian of `values` (points, k), which were computed under `tape`.

    They are right if, at every layer, row i of the incoming gradient belongs to point i alone.
    Where the graph does not prove that, a second pass tests it.
    """
    points, k = values.shape
    tested = points > 1 and not is_proved(values)
    passes: list[dict[int, Block]] = []
    untaped: set[int] = set()
    doubts = []
    for column in [values] if k == 1 else values.split(1, 1):
        tape.sites, tape.signals, tape.mode = [], [], "record"
        try:
            grads = _backward(column, params, torch.ones_like(column))
            plain, tape.signals, tape.mode = tape.signals, [], "check"
            if plain and tested:
                weights = powers_of_two(points, turn % 8, values.dtype, values.device)
                _backward(column, params, weights)
                doubts.append(mismatch(plain, tape.signals, weights))
        finally:
            tape.mode = None
        untaped.update(number for number, grad in enumerate(grads) if grad is not None)
        passes.append(_blocks(tape.sites))
    tape.sites, tape.signals = [], []
    blocks = {
        number: _interleave([found[number] for found in passes])
        for number in passes[0]
        if number not in untaped
    }
    doubt = sum(doubts[1:], doubts[0]) if doubts else None
    return Factors(blocks, sorted(untaped), doubt)


def _backward(values: Tensor, params: Sequence[Tensor], seed: Tensor) -> Sequence[Tensor | None]:
    return torch.autograd.grad(values, params, seed, retain_graph=True, allow_unused=True)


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
