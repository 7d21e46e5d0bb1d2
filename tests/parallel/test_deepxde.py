"""`solve` under torchrun, in a script that knows nothing of ranks."""

import pytest
import torch

from psqp_dist.deepxde import solve
from tests.deepxde.problems import heat, model_of, weights
from tests.forking import forked_python

SCRIPT = """
import os, sys
import numpy as np, torch
from psqp_dist.deepxde import solve
from tests.deepxde.problems import heat, model_of, weights

rank = int(os.environ["RANK"])
model = model_of(heat())
if rank:  # as in a script that sets no seed
    np.random.seed(1)
    torch.nn.init.normal_(model.net.linears[1].weight)
solve(model, steps=4)
solve(model, steps=4, windows=2)
torch.save(weights(model), f"{sys.argv[1]}/{rank}.pt")
"""


@pytest.mark.filterwarnings("ignore:.*far from solved")
def test_two_ranks_take_the_steps_of_one_process(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    output = forked_python(tmp_path / "script.py", tmp_path, ranks=2)
    assert output.count("solve: in float64") == 2
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)

    model = model_of(heat())
    solve(model, steps=4)
    solve(model, steps=4, windows=2)
    torch.testing.assert_close(first, weights(model), rtol=0, atol=1e-6)
