"""Chooses how this rank computes its rows, and falls back when a fast route is not right."""

import logging
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from psqp_dist.calculus.tape import Tape
from psqp_dist.constraints.blocks import Block, Dense
from psqp_dist.constraints.factors import read_factors, tapeable
from psqp_dist.constraints.graph import Backward, as_values, detached_error, survey
from psqp_dist.constraints.isolation import Randomness, isolated
from psqp_dist.constraints.jacobian import is_small
from psqp_dist.constraints.memory import require_memory
from psqp_dist.constraints.per_point import per_point_rows
from psqp_dist.constraints.points import PointConstraints
from psqp_dist.constraints.rows import AveragedRows, DividedRows, Plan, Rows, kind_of
from psqp_dist.sharding.layout import Layout, as_real

logger = logging.getLogger("psqp_dist")

_AUDIT_EVERY = 100


class GeneralRoute:
    """Any callable: every rank evaluates it, and differentiates each value."""

    def __init__(self, constraints: Callable[[], Tensor], layout: Layout) -> None:
        self._function, self._layout = constraints, layout
        self._backward = Backward()
        self._last: weakref.ref[Tensor] | None = None

    def isolated(self) -> AbstractContextManager[None]:
        """The context in which to call `values` and `rows`."""
        return isolated(self._layout.params)

    def values(self, plan: Plan) -> Tensor:
        return as_values(self._function()).reshape(-1)

    def rows(self, randomness: Randomness) -> Rows:
        layout = self._layout
        result = self._function()
        values = as_values(result).reshape(-1)
        m = len(values)
        if result.grad_fn and self._last and result is self._last():
            raise ValueError("the constraints returned the same tensor twice; compute them anew")
        self._last = weakref.ref(result)
        if m and not values.requires_grad:
            raise detached_error()
        require_memory("a constraint Jacobian", m, layout.size, layout.dtype, layout.device)
        return AveragedRows(Plan(m), values, survey(values), self._backward)

    def give_up_speed(self, reason: str) -> None:
        """Take the general route from now on."""


class PointRoutes(GeneralRoute):
    """Point constraints: factors for linear layers, vmap or backward passes for the rest."""

    def __init__(self, constraints: PointConstraints, layout: Layout) -> None:
        super().__init__(constraints, layout)
        self._constraints = constraints
        self._numbers = {id(param): number for number, param in enumerate(layout.params)}
        self._modules: list[torch.nn.Module] = []
        self._situation: object = None
        self._reached: object = None
        self._fast = True
        self._vmap_modes: list[bool] = []  # those still worth trying, of per_point_rows' by_points
        self._turn = 0

    def isolated(self) -> AbstractContextManager[None]:
        constraints = self._constraints
        self._modules = list(constraints.model.modules())
        situation = (constraints.residual, [module.training for module in self._modules])
        if situation != self._situation:  # train() and eval() change what is independent
            self._situation, self._turn = situation, 0
            self._fast, self._vmap_modes = True, [False, True]
        return super().isolated()

    def values(self, plan: Plan) -> Tensor:
        if not plan.points:
            return super().values(plan)
        return self._constraints._values(self._own(self._constraints._tensors()))

    def rows(self, randomness: Randomness) -> Rows:
        tensors = self._constraints._tensors()
        if not self._fast or not len(tensors[0]):
            return super().rows(randomness)
        try:
            return self._divided_rows(tensors, randomness)
        except MemoryError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
        with randomness.replayed():
            rows = super().rows(randomness)  # a fault in the residual itself is raised here
        self.give_up_speed(reason)
        return rows

    def give_up_speed(self, reason: str) -> None:
        if self._fast and self._layout.ranks.rank == 0:
            logger.warning("PointConstraints takes the slower, general route: %s", reason)
        self._fast = False

    def _own_points(self, count: int) -> slice:
        own = self._layout.ranks.share(count)
        return own if own.stop > own.start else slice(0, 1)

    def _own(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        if self._layout.ranks.size > 1:
            tensors = [tensor[self._own_points(len(tensor))] for tensor in tensors]
        return self._constraints._leaves(tensors)

    def _divided_rows(self, tensors: Sequence[Tensor], randomness: Randomness) -> DividedRows:
        layout, own = self._layout, self._own(tensors)
        params, layers = layout.params, tapeable(self._modules)
        values, doubt = None, None
        blocks: dict[int, Block] = {}
        rest = list(range(len(params)))
        if layers or not self._vmap_modes:
            tape = Tape(self._numbers, len(own[0]))
            with tape.watching(layers):
                values = self._constraints._values(own)
                # Ranks exchange factors, which are shorter than rows.
                tape.dense = layout.ranks.size == 1 and is_small(values.numel(), layout.size)
                blocks, rest, doubt = read_factors(tape, values, params, self._turn)
            if self._reached != (reached := (list(blocks), rest)):
                survey(values)
                self._reached = reached
        if rest:
            values, others = self._other_rows(own, values, rest, randomness)
            blocks |= others
        if values is None or not blocks:
            raise detached_error()
        if self._turn % _AUDIT_EVERY == 0:
            with randomness.replayed():
                failed = self._audit(tensors, values.detach(), blocks)
            doubt = failed if doubt is None else doubt + failed
        self._turn += 1
        count = len(tensors[0])
        kinds = tuple(kind_of(blocks.get(number)) for number in range(len(params)))
        return DividedRows(Plan(count * values.shape[1], count, kinds), values, blocks, doubt)

    def _other_rows(
        self, own: list[Tensor], values: Tensor | None, rest: list[int], randomness: Randomness
    ) -> tuple[Tensor, dict[int, Block]]:
        """Dense rows for the parameters `rest`, with the values if they are not known yet."""
        constraints, layout = self._constraints, self._layout
        wanted = {number: layout.params[number] for number in rest}
        sizes = [layout.param_sizes[number] for number in rest]
        k = (constraints._values([t[:1] for t in own]) if values is None else values).shape[1]
        copies = 2 if layout.ranks.size == 1 else 4
        height = len(own[0]) * k
        require_memory(
            "a constraint Jacobian", height, sum(sizes), layout.dtype, layout.device, copies
        )
        while self._vmap_modes:
            try:
                return per_point_rows(
                    constraints.model, constraints._values, own, wanted, self._vmap_modes[0]
                )
            except Exception:
                del self._vmap_modes[0]
        with randomness.replayed():  # an untaped graph, with the same dropout masks
            values = constraints._values(own)
        matrix = layout.zeros(height, sum(sizes))
        flat = values.reshape(-1)
        self._backward.rows(flat, survey(flat), list(wanted.values()), range(height), matrix)
        parts = matrix.split_with_sizes(sizes, 1)
        return values, {number: Dense(part) for number, part in zip(rest, parts, strict=True)}

    def _audit(self, tensors: Sequence[Tensor], values: Tensor, blocks: dict[int, Block]) -> Tensor:
        """Whether c or a random Jᵀ·z differs from plain autograd on all the points at once."""
        layout = self._layout
        whole = self._constraints._values(self._constraints._leaves(tensors))
        survey(whole)
        plain = whole[self._own_points(len(whole))]
        generator = torch.Generator().manual_seed(self._turn)
        z = torch.randn(plain.shape, generator=generator, device="cpu")
        z = z.to(plain, non_blocking=True)
        grads = torch.autograd.grad(plain, layout.params, z, allow_unused=True)
        errors, norms = [], []
        for number, grad in enumerate(grads):
            expected = layout.zeros(1) if grad is None else as_real(grad).reshape(-1)
            block = blocks.get(number)
            found = 0 if block is None else block.transposed_times(z.reshape(-1).to(block[0].dtype))
            errors.append((expected - found).norm().double())
            norms.append(expected.norm().double())
        error, norm = torch.stack(errors).norm(), torch.stack(norms).norm()
        tolerance = 3 * layout.eps**0.5
        with torch.no_grad():
            # c may be all rounding. Its size is then that of J·x, times the rounding unit.
            weights = torch.stack([param.norm().double() for param in layout.params]).norm()
            noise = 16 * layout.eps * norm * weights
            drift = (values - plain).norm() > tolerance * plain.norm() + noise
        return (error > tolerance * norm) | drift
