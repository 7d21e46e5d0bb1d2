"""A user's problem as text, for tests to vary."""

import pytest

from tests.launching import assert_same_run, metrics, refused, summary, train
from tests.training import fields

PROBLEM = """
from pathlib import Path

import numpy as np
import torch
from torch import nn

import psqp_dist as psqp


class Mine(psqp.Problem):
    def model(self):
        return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def constraints(self, model):
        return psqp.PointConstraints(model, lambda net, t: net(t) - 1, self.tensor([[0.0]]))

    def terms(self):
        return [psqp.Term.squared(lambda net, t: net(t), self.tensor([[0.5], [1.0]]))]
"""
KNOWN = """
    def held_out(self, split):
        return self.tensor([[0.7]]), self.tensor([[0.1]])
"""

# u′ = −k·u, with k = 30 to be found from labels.
INVERSE = PROBLEM.partition("class")[0] + (
    """
class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1))
        self.k = nn.Parameter(torch.ones(1))

    def forward(self, t):
        return self.net(20 * t - 1)


class Inverse(psqp.Problem):
    def model(self):
        return Decay()

    def parameter_groups(self, model):
        return [{"params": model.k, "lr": 0.5}, {"params": model.net.parameters()}]

    def terms(self):
        def equation(net, t):
            u, u_t = psqp.derivatives(net, t, [0])
            return u_t + net.k * u

        t = np.linspace(0, 0.1, 12)[:, None]
        return [
            psqp.Term.squared(lambda net, p: net(p[0]) - p[1], (t, np.exp(-30 * t)), name="data"),
            psqp.Term.squared(
                equation, lambda rng, n: 0.1 * rng.random((n, 1)), 1e-4, 32, "equation"
            ),
        ]

    def constraints(self, model):
        return {
            "start": psqp.PointConstraints(model, lambda net, t: net(t) - 1, np.zeros((1, 1))),
            "low": psqp.Bounded(lambda: model(self.tensor([[0.1]])), upper=5.0),
        }
"""
)


def written(folder, source):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "mine.py").write_text(source)
    (folder / "mine.yaml").write_text("problem: mine.py\nsteps: 5\ndtype: float64\n")
    return folder / "mine.yaml"


def trained(folder, source, *words, out="run", **options):
    return train(written(folder, source), folder / out, *words, **options)


def refusal(capsys, folder, source, *words):
    return refused(capsys, "train", written(folder, source), "--out", folder / "run", *words)


def every_feature(root, name, *words):
    """Run "torch" in one process first. Any other engine, device or ranks must then match it."""
    config = written(root / "own", INVERSE) if name == "torch" else root / "own/mine.yaml"
    shared = "dtype=float32", "device=cpu", "log_every=2", "validation.every=2", "restore=1e-6"
    if name == "torch":
        train(config, root / "own/first", *shared)
    run = train(config, root / "own" / name, *shared, f"init={root / 'own/first'}", *words)
    plain = root / "own/torch"
    assert_same_run(run, plain, 1e-3)
    for table in ("metrics.csv", "validation.csv"):
        for column, values in metrics(plain, table).items():
            assert metrics(run, table)[column] == pytest.approx(values, rel=1e-2, abs=1e-5), column
    assert summary(run)["parameters"] == pytest.approx(summary(plain)["parameters"], rel=1e-4)
    assert summary(run)["constraint_max"] <= 1e-6


def on_data_sets(root, name, *words):
    """Likewise, with constraints that follow the batch."""
    shared = "dtype=float32", "device=cpu", "steps=3", "problem.follows=true", "loader.workers=0"
    run = train(fields.configured(root), root / "fields" / name, *shared, *words)
    plain = root / "fields/torch"
    assert_same_run(run, plain, 2e-5)
    for key in ("loss", "test_rel_l2", "constraint_max"):
        assert summary(run)[key] == pytest.approx(summary(plain)[key], rel=1e-4), key
