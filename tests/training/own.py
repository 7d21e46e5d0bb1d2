"""A user's problem as text, for tests to vary."""

from tests.launching import refused, train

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


def written(folder, source):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "mine.py").write_text(source)
    (folder / "mine.yaml").write_text("problem: mine.py\nsteps: 5\ndtype: float64\n")
    return folder / "mine.yaml"


def trained(folder, source, *words, out="run", **options):
    return train(written(folder, source), folder / out, *words, **options)


def refusal(capsys, folder, source, *words):
    return refused(capsys, "train", written(folder, source), "--out", folder / "run", *words)
