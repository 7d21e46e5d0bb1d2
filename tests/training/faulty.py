"""The spring, with a fault that the environment switches on at one call of the loss.

FAULT is "KIND RANK CALL MARK". The file MARK keeps it from striking twice.
"""

import os
import signal
from dataclasses import replace
from pathlib import Path

import torch

from psqp_dist.problems.spring import Spring


class Faulty(Spring):
    calls = -2  # the rehearsal makes one, and so does the first look at the solution's spread

    def terms(self):
        first, second = super().terms()
        return [replace(first, loss=lambda *args: first.loss(*args) * self.factor()), second]

    def factor(self):
        self.calls += 1
        kind, rank, call, mark = os.environ.get("FAULT", "none none 0 none").split(" ", 3)
        if (rank, int(call)) != (os.environ.get("RANK", "0"), self.calls) or Path(mark).exists():
            return 1
        Path(mark).touch()
        if kind == "raise":
            raise KeyError("a fault in the loss")
        if kind == "nan":
            return torch.nan
        os.kill(os.getpid(), getattr(signal, kind))
        return 1
