"""What constraints that follow the batch do for other fields.

A U-Net learns Darcy's flow from generated fields. Each prediction is to have its solution's mean.
Run it as `python -m benchmarks.batch_constraints`.
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import TensorDataset

import psqp_dist as psqp
from benchmarks.timing import row
from psqp_dist.problems import darcy_data
from psqp_dist.problems.darcy_networks import UNet
from psqp_dist.training.config.loading import make_config
from psqp_dist.training.loop import Run

TRAINED, UNSEEN, BATCH = 1000, 200, 16  # fields
METHODS = {
    "Adam, without constraints": ("adam", 1.0),
    "`sqp-adam`, ρ = 1": ("sqp-adam", 1.0),
    "`sqp-adam`, ρ = 0.1": ("sqp-adam", 0.1),
}


def error(net, batch):
    inputs, solution = batch
    return net(inputs) - solution


def mean_error(net, batch):
    return error(net, batch).flatten(1).mean(1)


class Means(psqp.Problem):
    def fields(self, purpose, count):
        nu = darcy_data.coefficients(darcy_data.draw_masks(self.rng(purpose), count))
        nodes = np.arange(darcy_data.SIZE) / darcy_data.SIZE
        inputs = np.stack(np.broadcast_arrays(nu, nodes[:, None], nodes), 1)
        return TensorDataset(self.tensor(inputs), self.tensor(darcy_data.solve(nu)[:, None]))

    def model(self):
        return UNet(8)

    def terms(self):
        return [psqp.Term.squared(error, self.fields("training", TRAINED), batch=BATCH)]

    def constraints(self, model):
        return psqp.BatchConstraints(model, mean_error)

    def held_out(self, split):
        return self.fields(split, UNSEEN)


def figures(method, rho, seed):
    """The test error, and c's largest and typical size on each set."""
    content = {
        "problem": {"name": f"{__file__}:Means"},
        "optimizer": {"name": method, "lr": 5e-3, "normal_step": "full", "rho": rho},
        "schedule": {"warmup": 50, "decay": 0.9},
        "validation": {"every": 0},
        "steps": 1500,
        "seed": seed,
    }
    with (
        tempfile.TemporaryDirectory() as out,
        closing(Run(make_config(content), Path(out), torch.device("cpu"), "new")) as run,
    ):
        run.advance(run.config.steps)
        summary = run.finish()
    learner = run.learner
    sets = [
        learner.constraints.points,
        learner.problem.fields("training", TRAINED).tensors,
        learner.problem.held_out("test").tensors,
    ]
    found = [summary.test_rel_l2]
    for batch in sets:
        with torch.no_grad():
            c = mean_error(learner.model, batch) / sets[1][1].mean()
        found += [c.abs().max().item(), c.square().mean().sqrt().item()]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.batch_constraints", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    torch.set_num_threads(1)
    sets = "last batch", "training fields", "unseen fields"
    row("method", "test error", *(f"{name}, {size}" for name in sets for size in ("max", "rms")))
    for label, (method, rho) in METHODS.items():
        row(label, *(f"{value:.1e}" for value in figures(method, rho, seed)))
