"""Solves a DeepXDE model in one call. `solve` is the only public name here."""

from psqp_dist.errors import require_extra

require_extra("deepxde", "psqp_dist.deepxde")

from psqp_dist.deepxde.solving import solve  # noqa: E402

__all__ = ["solve"]
