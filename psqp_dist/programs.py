"""The one quadratic program that bounds need, for DAQP. It knows nothing of ranks."""

import numpy as np

from psqp_dist.projection import Array

_FAR = 1e25  # DAQP's infinity is 1e30
_GIVE = (0.0, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # the first that works; 1e-8 balances bias and rounding


def shortest(rows: Array, low: Array, high: Array, give: float = 0.0) -> tuple[Array, Array | None]:
    """The shortest z with low ≤ rows·z ≤ high, or with the least violation if there is none.

    The rows have length 1 or 0, and may be dependent.

    Args:
        give: Above 0, it minimizes ‖z‖² + ‖violation‖² / give instead.

    Returns:
        z, and the y with z = −rowsᵀ·y, which is positive at `high` and negative at `low`. That is
        None if the bounds contradict each other, since it then has no limit.
    """
    import daqp

    (m, k), live = rows.shape, rows.any(1)
    y, size = np.zeros(m), np.maximum(low, -high)[live].max(initial=0.0)
    if size == 0:
        return np.zeros(k), y
    low, high = (np.clip(bound[live] / size, -_FAR, _FAR) for bound in (low, high))
    for more in _GIVE:
        matrix = rows[live]
        if give + more:  # a variable for each row's violation
            matrix = np.hstack([matrix, np.eye(len(matrix)) * (give + more) ** 0.5])
        n, limit = matrix.shape[1], 100 + 20 * m
        settings = {"primal_tol": 1e-12, "sing_tol": 1e-14, "progress_tol": 0.0}
        z, _, status, info = daqp.solve(
            np.eye(n), np.zeros(n), matrix, high, low, iter_limit=limit, **settings
        )
        if status > 0 and np.isfinite(z).all():
            y[live] = size * info["lam"]
            return size * z[:k], None if more else y
    raise FloatingPointError(f"DAQP cannot solve the bounds' program: its status is {status}")
