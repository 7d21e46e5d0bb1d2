"""Small programs with inequalities and known optima, each from a start that violates them.

The numbers are those of Hock and Schittkowski's collection (1981). Where their start is feasible,
another takes its place.
"""

from math import inf, sqrt
from typing import NamedTuple

import torch

import psqp_dist as psqp


class Program(NamedTuple):
    f: object
    start: list
    least: float
    positive: object = None  # the rows that must be at least 0
    lower: object = None
    upper: object = None
    zero: object = None

    def constraints(self, x):
        rows = lambda function: lambda: torch.stack(function(*x))
        found = [psqp.Bounded(rows(self.positive), 0)] if self.positive else []
        if self.lower is not None:
            found.append(psqp.Bounded(lambda: x, self.lower, self.upper))
        return found + [rows(self.zero)] * bool(self.zero)


rosenbrock = lambda a, b: 100 * (b - a * a) ** 2 + (1 - a) ** 2
PROGRAMS = {
    4: Program(lambda a, b: (a + 1) ** 3 / 3 + b, [0, -1], 8 / 3, lower=[1, 0]),
    5: Program(
        lambda a, b: (a + b).sin() + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        [-2, 0],
        -1.9132230,
        lower=[-1.5, -3],
        upper=[4, 3],
    ),
    10: Program(
        lambda a, b: a - b, [-10, 10], -1, lambda a, b: [-3 * a * a + 2 * a * b - b * b + 1]
    ),
    11: Program(
        lambda a, b: (a - 5) ** 2 + b * b - 25, [4.9, 0.1], -8.4984642, lambda a, b: [b - a * a]
    ),
    12: Program(
        lambda a, b: a * a / 2 + b * b - a * b - 7 * a - 7 * b,
        [5, -5],
        -30,
        lambda a, b: [25 - 4 * a * a - b * b],
    ),
    14: Program(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        [2, 2],
        9 - 2.875 * sqrt(7),
        lambda a, b: [1 - a * a / 4 - b * b],
        zero=lambda a, b: [a - 2 * b + 1],
    ),
    15: Program(rosenbrock, [1, 1], 306.5, lambda a, b: [a * b - 1, a + b * b], -inf, [0.5, inf]),
    18: Program(
        lambda a, b: a * a / 100 + b * b,
        [2, 2],
        5,
        lambda a, b: [a * b - 25, a * a + b * b - 25],
        [2, 0],
        50,
    ),
    21: Program(
        lambda a, b: a * a / 100 + b * b - 100,
        [-1, -1],
        -99.96,
        lambda a, b: [10 * a - b - 10],
        [2, -50],
        50,
    ),
    22: Program(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 1, lambda a, b: [2 - a - b, b - a * a]
    ),
    23: Program(
        lambda a, b: a * a + b * b,
        [3, 1],
        2,
        lambda a, b: [a + b - 1, a * a + b * b - 1, 9 * a * a + b * b - 9, a * a - b, b * b - a],
        -50,
        50,
    ),
    24: Program(
        lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * sqrt(3)),
        [1, 2],
        -1,
        lambda a, b: [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b],
        0,
    ),
    29: Program(
        lambda a, b, c: -a * b * c,
        [4, 4, 4],
        -16 * sqrt(2),
        lambda a, b, c: [48 - a * a - 2 * b * b - 4 * c * c],
    ),
    31: Program(
        lambda a, b, c: 9 * a * a + b * b + 9 * c * c,
        [0.5, 0.5, 2],
        6,
        lambda a, b, c: [a * b - 1],
        [-10, 1, -10],
        [10, 10, 1],
    ),
    32: Program(
        lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        [1, 1, -1],
        1,
        lambda a, b, c: [6 * b + 4 * c - a**3 - 3],
        0,
        zero=lambda a, b, c: [1 - a - b - c],
    ),
    34: Program(
        lambda a, b, c: -a,
        [1, 1, 1],
        -0.8340324,
        lambda a, b, c: [b - a.exp(), c - b.exp()],
        0,
        [100, 100, 10],
    ),
    35: Program(
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * (a * a + b * b + a * b + a * c) + c * c,
        [2, 2, 2],
        1 / 9,
        lambda a, b, c: [3 - a - b - 2 * c],
        0,
    ),
    41: Program(
        lambda a, b, c, d: 2 - a * b * c,
        [2, 2, 2, 2],
        52 / 27,
        lower=0,
        upper=[1, 1, 1, 2],
        zero=lambda a, b, c, d: [a + 2 * b + 2 * c - d],
    ),
    43: Program(
        lambda a, b, c, d: a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d,
        [3, 3, 3, 3],
        -44,
        lambda a, b, c, d: [
            8 - a * a - b * b - c * c - d * d - a + b - c + d,
            10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
            5 - 2 * a * a - b * b - c * c - 2 * a + b + d,
        ],
    ),
    63: Program(
        lambda a, b, c: 1000 - a * a - 2 * b * b - c * c - a * b - a * c,
        [2, 2, 2],
        961.7151721,
        lower=0,
        zero=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a * a + b * b + c * c - 25],
    ),
    65: Program(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        [-5, 5, 0],
        0.9535288567,
        lambda a, b, c: [48 - a * a - b * b - c * c],
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    66: Program(
        lambda a, b, c: 0.2 * c - 0.8 * a,
        [1, 1, 1],
        0.5181632741,
        lambda a, b, c: [b - a.exp(), c - b.exp()],
        0,
        [100, 100, 10],
    ),
    71: Program(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        17.0140173,
        lambda a, b, c, d: [a * b * c * d - 25],
        1,
        5,
        lambda a, b, c, d: [a * a + b * b + c * c + d * d - 40],
    ),
    76: Program(
        lambda a, b, c, d: (
            a * a + b * b / 2 + c * c + d * d / 2 - a * c + c * d - a - 3 * b + c - d
        ),
        [2, -2, 2, 2],
        -4.681818181,
        lambda a, b, c, d: [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5],
        0,
    ),
    100: Program(
        lambda a, b, c, d, e, f, g: (
            ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6)
            + (7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        [3, 3, 0, 5, 1, 3, 0],
        680.6300573,
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
            282 - 7 * a - 3 * b - 10 * c * c - d + e,
            196 - 23 * a - b * b - 6 * f * f + 8 * g,
            -4 * a * a - b * b + 3 * a * b - 2 * c * c - 5 * f + 11 * g,
        ],
    ),
}


def solved(program, steps=400, lr=0.3, make=psqp.SQPAdam, **options):
    """How far f ends from its optimum, relative to its size, and the violation."""
    x = torch.tensor(program.start, dtype=torch.float64, requires_grad=True)
    optimizer = make([x], program.constraints(x), lr, **{"normal_step": "full"} | options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        program.f(*x).backward()
        optimizer.step()
        schedule.step()
    violation = optimizer.restore(1e-12)
    return abs(program.f(*x).item() - program.least) / max(abs(program.least), 1), violation
