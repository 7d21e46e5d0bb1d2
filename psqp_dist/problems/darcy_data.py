"""Coefficient fields and solutions of −∇·(ν∇u) = 1 with u = 0 on the boundary.

The nodes are i/n for i = 0 … n − 1, as in neuraloperator's files: index 0 lies on the boundary,
and so would index n.
"""

from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor
from torch.nn import functional

from psqp_dist.errors import UserError
from psqp_dist.problems.base import Array

SIZE = 16
LOW, HIGH = 0.02, 0.38  # a fit to neuraloperator's solutions, whose files hold only a mask


def draw_masks(rng: np.random.Generator, count: int) -> Array:
    """So many random masks."""
    return masks_of(*draw_modes(rng, count))


def draw_modes(rng: np.random.Generator, count: int) -> tuple[Array]:
    """For each of so many fields, a standard normal number for each of its modes."""
    return (rng.standard_normal((count, SIZE, SIZE)),)


def masks_of(modes: Array) -> Array:
    """Where Gaussian fields with covariance (−Δ + 9)⁻², Neumann edges and mean 0 are positive."""
    k = np.arange(SIZE)
    cosines = np.cos(np.pi * np.outer(k / SIZE, k)) * np.where(k == 0, 1, np.sqrt(2))
    deviations = 1 / (np.pi**2 * (k[:, None] ** 2 + k**2) + 9)
    deviations[0, 0] = 0
    return cosines @ (modes * deviations) @ cosines.T > 0


def coefficients(masks: Array) -> Array:
    """ν: high where the masks are true, and low elsewhere."""
    return np.where(masks, HIGH, LOW)


def _faces(nu: Tensor) -> tuple[Tensor, Tensor]:
    """Harmonic means between neighbours along x and along y, over the squared spacing."""
    resistance = 1 / functional.pad(nu, (0, 1, 0, 1), mode="replicate")
    scale = 2 * nu.shape[-1] ** 2
    along_x = scale / (resistance[..., :-1, 1:-1] + resistance[..., 1:, 1:-1])
    along_y = scale / (resistance[..., 1:-1, :-1] + resistance[..., 1:-1, 1:])
    return along_x, along_y


def stencil_residual(nu: Tensor, u: Tensor) -> Tensor:
    """−∇·(ν∇u) − 1 at the inner nodes, (fields, n − 1, n − 1), from (fields, n, n)."""
    along_x, along_y = _faces(nu)
    u = functional.pad(u, (0, 1, 0, 1))
    flux_x = along_x * u[..., 1:-1].diff(dim=-2)
    flux_y = along_y * u[..., 1:-1, :].diff(dim=-1)
    return -flux_x.diff(dim=-2) - flux_y.diff(dim=-1) - 1


def energy_terms(nu: Tensor, u: Tensor) -> Tensor:
    """Terms whose sum is ½·uᵀAu − Σu and a constant, for the five-point A and the inner nodes' u.

    That energy is least at the solution. Each term is the square of a face's flux less one whose
    divergence is −1, over its conductance, so none is negative.
    """
    n = nu.shape[-1]
    along_x, along_y = _faces(nu)
    u = functional.pad(u[..., 1:, 1:], (1, 1, 1, 1))
    balanced = ((n - 1) / 2 - torch.arange(n, dtype=u.dtype, device=u.device)) / 2
    in_x = (along_x * u[..., 1:-1].diff(dim=-2) - balanced[:, None]).square() / along_x
    in_y = (along_y * u[..., 1:-1, :].diff(dim=-1) - balanced).square() / along_y
    return torch.cat([in_x.flatten(1), in_y.flatten(1)], 1) / 2


def solve(nu: Array) -> Array:
    """The five-point solutions, (fields, n, n)."""
    n = nu.shape[-1]
    step = sparse.eye(n, n - 1) - sparse.eye(n, n - 1, k=-1)
    identity = sparse.eye(n - 1)
    gradient = sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step)]).tocsr()
    faces = torch.cat([side.flatten(1) for side in _faces(torch.from_numpy(nu))], 1).numpy()
    u = np.zeros(nu.shape)
    for field, conductance in zip(u, faces, strict=True):
        matrix = (gradient.T @ sparse.diags(conductance) @ gradient).tocsc()
        field[1:, 1:] = spsolve(matrix, np.ones((n - 1) ** 2)).reshape(n - 1, n - 1)
    return u


def read_fields(path: Path) -> tuple[Array, Array]:
    """The masks and solutions in one of neuraloperator's `.pt` files, at 16 × 16."""
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise UserError(f"problem.data: cannot read {path}: {error.strerror}") from None
    except Exception:
        raise UserError(
            f"problem.data: {path} is damaged, or holds more than tensors; such a file could "
            "run code, and is not loaded"
        ) from None
    x, y = (content.get(key) if isinstance(content, dict) else None for key in "xy")
    if not isinstance(x, Tensor) or not isinstance(y, Tensor) or x.shape != y.shape:
        raise UserError(f"problem.data: {path} must hold tensors 'x' and 'y' of the same shape")
    x, y = x.squeeze(1), y.squeeze(1)
    if x.ndim != 3 or x.shape[1] != x.shape[2] or x.shape[1] % SIZE or not x.shape[1]:
        raise UserError(f"problem.data: {path} has shape {tuple(x.shape)}, not (N, 16k, 16k)")
    if not (((x == 0) | (x == 1)).all() and y.isfinite().all()):
        raise UserError(f"problem.data: in {path}, 'x' must be a mask of 0 and 1, and 'y' finite")
    every = x.shape[1] // SIZE
    return x[:, ::every, ::every].bool().numpy(), y[:, ::every, ::every].double().numpy()
