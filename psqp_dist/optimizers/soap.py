"""SOAP between the two projections."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.blocks import Metric
from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.baselines import update_moments
from psqp_dist.optimizers.basis import Basis, Frame, sandwich
from psqp_dist.optimizers.constrained import Group, require
from psqp_dist.optimizers.elementwise import ElementwiseRule, check_adam_group
from psqp_dist.optimizers.geometry import Geometry
from psqp_dist.optimizers.step import NormalStep

_LARGEST_SIDE = 1024  # a longer side of a matrix keeps its coordinates
_FLOOR = 1e-2  # of the metric, relative to a typical gradient entry
# J·D·Jᵀ takes m²·n operations. For more constraints D is made an outer product on each matrix,
# whose G comes from the layer factors as the plain one does.
_EXACT_UP_TO = 128
_SIDES = ("left", "right")


class SQPSoap(ElementwiseRule):
    """Projected SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's Shampoo factors.

    Both projections and the normal step use the metric of that preconditioner, so constraints are
    met by the changes that the loss minds least. Each rank keeps and decomposes whole matrices.
    This method is not in the paper and has no convergence proof.

    Args:
        renew_every: Steps between renewals of the eigenbasis. Others are those of `SQPAdam`.
    """

    _name = "sqp-soap"
    _slots = ("mean", "square")
    _shardable, _deals_matrices = False, True
    _basis: Basis

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 3e-3,
        *,
        betas: tuple[float, float] = (0.95, 0.99),
        eps: float = 1e-8,
        renew_every: int = 10,
        weight_decay: float = 0.0,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "renew_every": renew_every}
        defaults |= {"weight_decay": weight_decay, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_adam_group(group)
        every = group["renew_every"]
        require(isinstance(every, int) and every > 0, "renew_every", every, "a positive integer")

    def _install(self, states: dict[int, dict[str, Any]]) -> None:
        super()._install(states)
        layout, frames = self._layout, []
        self._owned: list[tuple[dict[str, Any], int]] = []
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            param = layout.params[piece.param]
            state = self.state[param]
            rows = param.shape[0] if param.ndim else 1
            shape = rows, piece.size // rows
            for side, size in zip(_SIDES, shape, strict=True):
                if side not in state and param.ndim > 1 and 1 < size <= _LARGEST_SIDE:
                    state[side] = layout.zeros(size, size).fill_diagonal_(1)
                    state[f"{side}_factor"] = layout.zeros(size, size)  # in that basis
            frames.append(Frame(span, shape, state.get("left"), state.get("right")))
            self._owned.append((state, self._group_numbers[piece.param]))
        self._basis = Basis(frames)

    def _metric(self, g: Tensor, groups: Metric | None, m: int) -> Metric | None:
        # The floor keeps directions that the loss ignores from seeming free at any length.
        typical = self._scalars.get("typical_square", 0.0)
        if not typical:
            return groups
        inverse = torch.empty_like(g)
        for segment in self._segments:
            group = self.param_groups[segment.group]
            unbias = group["h"] ** 2 / (1 - group["betas"][1] ** max(segment.steps, 1))
            relative = segment.slots[1] * (unbias / typical)
            torch.rsqrt(relative.add_(_FLOOR**2), out=inverse[segment.span])
        separable = m > _EXACT_UP_TO
        for matrix in self._basis.matrices(inverse) if separable else ():
            logs = matrix.log()  # each entry is matched as nearly as can be, relative to its size
            torch.exp(logs.mean(1, True) + logs.mean(0) - logs.mean(), out=matrix)
        return Metric(inverse if groups is None else inverse.mul_(groups.diagonal), separable)

    def _move(self, g: Tensor) -> Tensor:
        for matrix, (state, number) in zip(self._basis.matrices(g), self._owned, strict=True):
            beta = self.param_groups[number]["betas"][1]
            if "left" in state:
                state["left_factor"].addmm_(matrix, matrix.T, beta=beta)
            if "right" in state:
                state["right_factor"].addmm_(matrix.T, matrix, beta=beta)
        return super()._move(g)

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        mean, square = update_moments(u, slots, k, group)
        return mean.div_(square.sqrt_().add_(group["eps"]))

    def _finish(self, geometry: Geometry) -> None:
        square = float(geometry.sums.g_squared) / sum(self._layout.param_sizes)
        typical, beta = self._scalars.get("typical_square") or square, self.defaults["betas"][1]
        self._scalars["typical_square"] = beta * typical + (1 - beta) * square
        for frame, (state, number) in zip(self._basis.frames, self._owned, strict=True):
            if state["step"] % self.param_groups[number]["renew_every"] == 0:
                _renew(state, frame.shape)


def _renew(state: dict[str, Any], shape: tuple[int, int]) -> None:
    """Turn both bases one power iteration toward their factors' eigenvectors."""
    left, right = turns = [_turn(state[f"{s}_factor"]) if s in state else None for s in _SIDES]
    for side, turn in zip(_SIDES, turns, strict=True):
        if turn is not None:
            state[side].copy_(state[side] @ turn)
            state[f"{side}_factor"].copy_(turn.T @ state[f"{side}_factor"] @ turn)
    left = None if left is None else left.T
    mean, square = state["mean"].view(shape), state["square"].view(shape)
    mean.copy_(sandwich(left, mean, right))
    left, right = (None if turn is None else turn.square() for turn in (left, right))
    square.copy_(sandwich(left, square, right))


def _turn(factor: Tensor) -> Tensor:
    """The orthogonal matrix of one QR iteration.

    The shift holds still the directions in which the factor is zero. Without it rounding would
    choose them, and runs on different numbers of ranks would part at once.
    """
    matrix = factor.to(torch.float64, copy=True)
    diagonal = matrix.diagonal()
    diagonal += 1e-7 * diagonal.max() + math.ulp(0.0) ** 0.5
    return torch.linalg.qr(matrix).Q.to(factor.dtype)
