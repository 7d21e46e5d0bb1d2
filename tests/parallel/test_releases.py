"""On two ranks, the seeded runs of the release, and what each of its ranks stored."""

from functools import partial

import torch.distributed as dist

from tests.parallel.on_ranks import scenario_test
from tests.releases import runs
from tests.releases.test_runs import assert_continues, assert_reproduced

FINAL = "runs-on-two-ranks.pt"


def continues(run, form):
    assert_continues(run, form, f"optimizers-rank-{dist.get_rank()}.pt", FINAL)


SCENARIOS = {
    **{", ".join(run): partial(assert_reproduced, run, FINAL) for run in runs.RUNS},
    **{
        f"{', '.join(run)}, from a {form}": partial(continues, run, form)
        for run in runs.STORED
        for form in ("pickle", "state dict")
    },
}

test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=2)
