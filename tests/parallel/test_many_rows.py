"""Dense conditions and thousands of active bounds on real ranks, against one process."""

from functools import partial

import psqp_dist as psqp
from tests.parallel.on_ranks import in_both_layouts, scenario_test
from tests.parallel.test_bounds import alone
from tests.parallel.test_step import BATCH, own
from tests.step.test_dense_conditions import edge, zero_on
from tests.support import OPTIMIZERS, assert_same_weights, mlp, points, take_steps, value_residual


def dense(net):
    return zero_on(net, 4 * edge(24))


def positive(net):
    pinned = psqp.PointConstraints(net, value_residual, points(2))
    return [pinned, psqp.Bounded(lambda: net[2].weight, lower=0.0)]


def like_one_process(name, conditions):
    def make(net, **options):
        return OPTIMIZERS[name](net.parameters(), conditions(net), 1e-3, **options)

    model, twin = mlp(2, 40, 40, 1), mlp(2, 40, 40, 1)
    single = make(twin, normal_step="full", process_group=alone())
    take_steps(twin, single, 4, BATCH)
    optimizer = make(model, normal_step="full")
    take_steps(model, optimizer, 2, own(BATCH))
    resumed = make(model, normal_step="full")
    resumed.load_state_dict(optimizer.state_dict())
    take_steps(model, resumed, 2, own(BATCH))
    assert_same_weights(model, twin, 1e-6)
    assert resumed.restore(1e-10) <= 1e-10


SCENARIOS = in_both_layouts(
    {
        f"{conditions.__name__}, {name}": partial(like_one_process, name, conditions)
        for conditions in (dense, positive)
        for name in ("sqp-adam", "sqp-soap")
    }
)

test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=2)
