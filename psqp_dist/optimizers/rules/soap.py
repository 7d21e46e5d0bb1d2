"""Adam in the eigenbasis of each weight matrix's Shampoo factors."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from psqp_dist.jacobian.coordinates import Eigenbasis, Rotation, sandwich, transposed
from psqp_dist.linalg.operator import Metric
from psqp_dist.optimizers.rules.elementwise import Direction, ElementwiseRule, Moments
from psqp_dist.parallel.layout import real_size
from psqp_dist.parallel.resharding import ParamState
from psqp_dist.runtime import sizes
from psqp_dist.step.projected import Group, StepSettings
from psqp_dist.step.state import ProjectedState

_LARGEST_SIDE = 1024  # a longer side of a matrix keeps its coordinates, as its basis costs side³
# Of the metric, over a typical entry of the gradient. It keeps directions that the loss ignores
# from seeming free at any length.
_FLOOR = 1e-2
_SHIFT = 1e-7  # of a QR iteration, over the largest entry of the diagonal
_SIDES = ("left", "right")


class SoapRule(ElementwiseRule):
    """Its coordinates are the eigenbases, and its metric is Adam's preconditioner in them."""

    coordinates: Rotation

    def __init__(self, moments: Moments, direction: Direction, defaults: Group) -> None:
        super().__init__(moments, direction, defaults)
        layout = self.layout
        self._scale_memory = defaults["betas"][1]
        self._owned: list[tuple[ParamState, int]] = []  # each parameter's state and group
        bases = []
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            param = layout.params[piece.param]
            state = moments.by_param[param]
            rows = param.shape[0] if param.ndim else 1
            shape = rows, piece.size // rows
            for name, size in self.matrices(param).items():
                if name not in state:
                    zeros = layout.zeros(*size)
                    state[name] = zeros.fill_diagonal_(1) if name in _SIDES else zeros
            bases.append(Eigenbasis(span, shape, state.get("left"), state.get("right")))
            self._owned.append((state, moments.placement.group_numbers[piece.param]))
        self.coordinates = Rotation(bases)

    @staticmethod
    def matrices(param: Tensor) -> dict[str, tuple[int, ...]]:
        """For each side of a matrix an eigenbasis, and the Shampoo factor in that basis."""
        if param.ndim < 2:
            return {}
        shape = len(param), real_size(param) // len(param)
        return {
            name: (size, size)
            for side, size in zip(_SIDES, shape, strict=True)
            for name in (side, f"{side}_factor")
            if 1 < size <= _LARGEST_SIDE
        }

    def metric(
        self, g: Tensor, m: int, settings: StepSettings, state: ProjectedState
    ) -> Metric | None:
        """The preconditioner so far, or for many constraints the outer products nearest to it."""
        if not state.typical_square:
            return settings.metric
        inverse = torch.empty_like(g)
        for segment in self._segments:
            group = settings.groups[segment.group]
            unbias = group["h"] ** 2 / (1 - group["betas"][1] ** max(segment.steps, 1))
            relative = segment.slots[1] * (unbias / state.typical_square)
            torch.rsqrt(relative.add_(_FLOOR**2), out=inverse[segment.span])
        separable = m > sizes.EXACT_METRIC_ROWS
        for matrix in self.coordinates.matrices(inverse) if separable else ():
            logs = matrix.log()  # each entry is matched as nearly as can be, relative to its size
            torch.exp(logs.mean(1, True) + logs.mean(0) - logs.mean(), out=matrix)
        diagonal = inverse.mul_(settings.metric.diagonal) if settings.metric else inverse
        return Metric(diagonal, separable)

    def move(self, g: Tensor, settings: StepSettings) -> Tensor:
        """Advance the Shampoo factors too."""
        for matrix, (state, number) in zip(self.coordinates.matrices(g), self._owned, strict=True):
            beta = settings.groups[number]["betas"][1]
            if "left" in state:
                state["left_factor"].addmm_(matrix, matrix.T, beta=beta)
            if "right" in state:
                state["right_factor"].addmm_(matrix.T, matrix, beta=beta)
        return super().move(g, settings)

    def finish(
        self, squared: float, settings: StepSettings, state: ProjectedState
    ) -> ProjectedState:
        """Renew the bases that are due, and note the scale of the gradient."""
        for basis, (own, number) in zip(self.coordinates.bases, self._owned, strict=True):
            if own["step"] % settings.groups[number]["renew_every"] == 0:
                _renew(own, basis.shape)
        square = squared / sum(self.layout.param_sizes)
        beta = self._scale_memory
        typical = beta * (state.typical_square or square) + (1 - beta) * square
        return replace(state, typical_square=typical)


def _renew(state: ParamState, shape: tuple[int, int]) -> None:
    """Turn both bases one power iteration toward their factors' eigenvectors."""
    turns = [_turn(state[f"{side}_factor"]) if side in state else None for side in _SIDES]
    for side, turn in zip(_SIDES, turns, strict=True):
        if turn is not None:
            state[side].copy_(state[side] @ turn)
            state[f"{side}_factor"].copy_(turn.T @ state[f"{side}_factor"] @ turn)
    left, right = turns
    mean = state["mean"].view(shape)
    mean.copy_(sandwich(transposed(left), mean, right))
    left, right = (None if turn is None else turn.square() for turn in turns)
    square = state["square"].view(shape)
    square.copy_(sandwich(transposed(left), square, right))


def _turn(factor: Tensor) -> Tensor:
    """The orthogonal matrix of one QR iteration.

    The shift holds still the directions in which the factor is zero. Without it rounding would
    choose them, and runs on different numbers of ranks would part at once.
    """
    matrix = factor.to(torch.float64, copy=True)
    diagonal = matrix.diagonal()
    diagonal += _SHIFT * diagonal.max() + math.ulp(0.0) ** 0.5
    return torch.linalg.qr(matrix).Q.to(factor.dtype)
