"""What one rank does must not grow with the number of ranks."""

import pytest
import torch

import psqp_dist as psqp
from tests.parallel.mocked import mocked_ranks
from tests.support import mlp, points, take_steps, value_residual

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the peers' rows are not real


def counted_step(size, kind, width):
    with mocked_ranks(size) as count:
        model = mlp(2, width, width, width, 1, dtype=torch.float32)
        x = points(8, dtype=torch.float32)
        optimizer = kind(model.parameters(), psqp.PointConstraints(model, value_residual, x))
        take_steps(model, optimizer, 2)
        return count(optimizer.step)


@pytest.mark.parametrize("width", [16, 300])
@pytest.mark.parametrize("kind", [psqp.SQPAdam, psqp.SQPSoap])
def test_operations_and_bytes_are_flat(kind, width):
    two, *more = (counted_step(size, kind, width) for size in (2, 8, 256))
    for counts in more:
        assert counts["operations"] <= 1.1 * two["operations"]
        if kind is psqp.SQPSoap:
            assert counts["bytes"] <= 1.05 * more[0]["bytes"] <= 1.1 * two["bytes"]
