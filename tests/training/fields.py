"""A problem on data sets, for tests to vary by its options."""

import os
import random
import signal
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import Dataset

import psqp_dist as psqp

CONFIG = f"problem: {__file__}\nsteps: 6\ndtype: float64\nlog_every: 1\nvalidation: {{every: 4}}\n"


def configured(folder):
    path = Path(folder, f"fields-{os.getpid()}.yaml")
    path.write_text(CONFIG)
    return path


def pair(index):
    field = np.sin(np.arange(1.0, 5.0) * (index % 1009 + 1))
    return field, np.cumsum(field)[1:] ** 2


class Pairs(Dataset):
    """Each read is noted in the file READS. FAULT is "KIND INDEX", and strikes training items."""

    def __init__(self, name, count, offset=0):
        self.name, self.count, self.offset = name, count, offset

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        if "READS" in os.environ:
            with open(os.environ["READS"], "a") as reads:
                print(self.name, index, os.getpid(), os.getppid(), file=reads)
        return pair(self.offset + index)


class Labelled(Pairs):
    def __init__(self, count, jitter):
        super().__init__("data", count)
        self.jitter = jitter

    def __getitem__(self, index):
        kind, _, faulty = os.environ.get("FAULT", "").partition(" ")
        if faulty == str(index):
            if kind == "raise":
                raise OSError("a torn file")
            os.kill(os.getpid(), getattr(signal, kind))
        field, solution = super().__getitem__(index)
        noise = torch.rand(()).item() + np.random.rand() + random.random()
        return {"x": field + self.jitter * noise, "y": solution, "name": str(index), "index": index}


def error(net, batch):
    assert batch["name"] == [str(index) for index in batch["index"].tolist()]
    return net(batch["x"]) - batch["y"]


def mean_error(net, batch):
    return (net(batch["x"]) - batch["y"]).mean(1)


class Fields(psqp.Problem):
    class Options(psqp.Problem.Options):
        items: int = 23
        batch: int = 5
        jitter: float = 0.0
        follows: bool = False
        judged: bool = True

    def model(self):
        return nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 3))

    def terms(self):
        items = Labelled(self.options.items, self.options.jitter)
        return [psqp.Term.squared(error, items, 0.7, self.options.batch, "data")]

    def constraints(self, model):
        origin = psqp.PointConstraints(model, lambda net, x: net(x)[:, 0], np.zeros((1, 4)))
        if not self.options.follows:
            return {"origin": origin}
        last = psqp.BatchConstraints(model, lambda net, batch: net(batch["x"])[:, 2], "data")
        return {
            "origin": origin,
            "mean": psqp.BatchConstraints(model, mean_error),
            "positive": psqp.Bounded(last, lower=0.0),
        }

    def held_out(self, split):
        offset = 100 if split == "test" else 200
        return Pairs(split, 11, offset) if self.options.judged else None


def reads_in(path):
    """Each read's data set, index, process and parent process."""
    lines = map(str.split, Path(path).read_text().splitlines())
    return [(name, *map(int, numbers)) for name, *numbers in lines]
