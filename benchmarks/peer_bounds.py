"""The examples with bounds as tasks for peers.py, and the methods that it compares on them.

A penalty sees a random 1,024 of the points in a step.
"""

import itertools

import cooper
import torch
from torch import nn

import psqp_dist as psqp
from benchmarks.peer_methods import descent, lower_rate, scheduled
from examples import fairness_bands, monotone, obstacle
from psqp_dist.problems.mlp import label_error


class AtPoints:
    """A loss, the same as `squares`, and a residual that must not be negative at `points`."""

    noise = None

    def bound(self):
        return psqp.Bounded(psqp.PointConstraints(self.model, self.residual, self.points), 0)

    def some(self):
        return self.points[torch.randint(len(self.points), (1024,))]

    def error(self, split):
        x = self.held_out(split)
        return ((self.model(x) - self.exact(x)).norm() / self.exact(x).norm()).item()

    def violation(self, points=None):
        points = self.points if points is None else points
        return (-self.residual(self.model, points)).relu().max().item()

    def between(self):
        return self.violation(self.held_out("test"))


class Obstacle(AtPoints):
    def __init__(self):
        self.model, self.points = obstacle.Membrane(), obstacle.disk(10_000)
        self.residual, self.exact = obstacle.clearance, obstacle.exact

    def loss(self):
        return obstacle.loss(self.model)

    def squares(self, noise):
        """The mean runs over both slopes, where the loss adds them."""
        return psqp.Residuals(self.model, obstacle.slopes, obstacle.batch(), weight=2.0)

    def held_out(self, split):
        return obstacle.disk(5003 if split == "validation" else 20_011)


class Monotone(AtPoints):
    noise = 0.1

    def __init__(self):
        self.model, self.data = monotone.network(), monotone.labelled()
        self.points, self.residual, self.exact = monotone.grid(100), monotone.slope, monotone.exact

    def loss(self):
        return (self.model(self.data[0]) - self.data[1]).square().mean()

    def squares(self, noise):
        return psqp.Residuals(self.model, label_error, self.data, noise=noise)

    def held_out(self, split):
        return monotone.grid(71 if split == "validation" else 141)


class Fairness:
    """The error is the share of wrong decisions, and the violation is on held-out data."""

    def __init__(self):
        self.model = fairness_bands.network()
        self.data = {s: fairness_bands.draw(200_000) for s in ("train", "validation", "test")}

    def loss(self):
        self.features, labels, self.member = fairness_bands.batch_of(self.data["train"])
        self.logits = self.model(self.features)
        return nn.functional.binary_cross_entropy_with_logits(self.logits, labels)

    def rows(self):
        """The ten sides of the bands, from the loss's own forward pass."""
        gaps = fairness_bands.gaps(self.logits, self.member)
        return torch.cat([gaps, -gaps]) - fairness_bands.BAND

    @torch.no_grad()
    def error(self, split):
        """In tuning, a gap more than 0.005 beyond its band is dearer than any accuracy it buys."""
        features, labels, _ = self.data[split]
        wrong = 1 - fairness_bands.accuracy(self.model(features), labels).item()
        return wrong + (split == "validation") * 10 * max(self.violation(split) - 0.005, 0)

    @torch.no_grad()
    def violation(self, split="test"):
        features, _, member = self.data[split]
        gaps = fairness_bands.gaps(self.model(features), member)
        return (gaps.abs().max() - fairness_bands.BAND).item()

    def between(self):
        return self.violation()


def bounded(task, lr, rule):
    kind = {"soap": psqp.SQPSoap, "adam": psqp.SQPAdam}[rule]
    optimizer = kind(task.model.parameters(), task.bound(), lr, normal_step="full")
    step = scheduled(optimizer, descent(optimizer, task.loss))
    return lambda progress: step(progress / 0.98) if progress < 0.98 else optimizer.restore(1e-12)


def penalty(task, rule, lr, mu):
    def loss():
        return task.loss() + mu * (-task.residual(task.model, task.some())).relu().square().mean()

    params = task.model.parameters()
    optimizer = torch.optim.Adam(params, lr) if rule == "adam" else psqp.SQPSoap(params, [], lr)
    return scheduled(optimizer, descent(optimizer, loss))


def gauss_newton(task, mu=None, noise=1):
    """With the bound, or a penalty of weight `mu` in its place. `noise` multiplies the task's."""
    optimizer = psqp.SQPGaussNewton(task.model.parameters(), None if mu else task.bound())

    def short(net, x):
        return (-task.residual(net, x)).relu()

    def step(progress):
        lower_rate(optimizer, progress)
        penalties = [psqp.Residuals(task.model, short, task.some(), mu)] if mu else []
        optimizer.step([task.squares(task.noise and noise * task.noise), *penalties])

    return step


def bands(task, lr, rho):
    def gaps():
        return fairness_bands.gaps(task.model(task.features), task.member)

    constraints = psqp.Bounded(gaps, -fairness_bands.BAND, fairness_bands.BAND)
    optimizer = psqp.SQPAdam(task.model.parameters(), constraints, lr, rho=rho, normal_step="full")
    return scheduled(optimizer, descent(optimizer, task.loss))


class _Bands(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task):
        super().__init__()
        self.task, multiplier = task, cooper.multipliers.DenseMultiplier(num_constraints=10)
        self.sides = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self):
        loss = self.task.loss()
        return cooper.CMPState(loss, {self.sides: cooper.ConstraintState(self.task.rows())})


def by_cooper(task, lr, dual, kp=None):
    problem, primal = _Bands(task), torch.optim.Adam(task.model.parameters(), lr)
    ascent = (
        torch.optim.SGD(problem.dual_parameters(), dual, maximize=True)
        if kp is None
        else cooper.optim.nuPI(problem.dual_parameters(), dual, Kp=kp, Ki=1.0, maximize=True)
    )
    return scheduled(primal, cooper.optim.SimultaneousOptimizer(problem, primal, ascent).roll)


def by_humancompatible(task, rule, lr, dual):
    from humancompatible.train import dual_optim

    ascent = {
        "ALM": lambda: dual_optim.ALM(10, dual, penalty=1.0, is_ineq=True),
        "nuPI": lambda: dual_optim.nuPI(10, ki=dual, is_ineq=True),
        "PBM": lambda: dual_optim.PBM(10, gamma=1 - dual, init_duals=0.01, epoch_length=400),
    }[rule]()
    primal = torch.optim.Adam(task.model.parameters(), lr)
    return scheduled(
        primal, descent(primal, lambda: ascent.forward_update(task.loss(), task.rows()))
    )


def _grid(**values):
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


def acting(task, grid):
    """The settings that differ on a task: those of `noise` need one that has some."""
    if getattr(TASKS.get(task), "noise", None):
        return grid
    plain = [{key: value for key, value in own.items() if key != "noise"} for own in grid]
    return [own for i, own in enumerate(plain) if own not in plain[:i]]


_NOISES = (1, 1.08)
_RATES, _DUALS = (3e-3, 2e-2), (0.003, 0.01, 0.03, 0.1)
TASKS = {"obstacle": Obstacle, "monotone": Monotone, "fairness": Fairness}
AT_POINTS = {
    "our bounds": (bounded, _grid(rule=["soap", "adam"], lr=(0.01, 0.02, 0.04, 0.08))),
    "our bounds with Gauss–Newton": (gauss_newton, _grid(noise=_NOISES)),
    "penalty with Gauss–Newton": (
        gauss_newton,
        _grid(mu=[10**k for k in range(8)], noise=[0]) + _grid(mu=(1, 10, 100), noise=_NOISES),
    ),
    **{
        f"penalty with {name}": (
            penalty,
            _grid(rule=[name.lower()], lr=(0.01, 0.04), mu=(10, 100, 1000, 10_000)),
        )
        for name in ("Adam", "SOAP")
    },
}
FAIRNESS = {
    "our bands": (bands, _grid(lr=_RATES, rho=(0.005, 0.01, 0.02, 0.05))),
    "Cooper, ascent": (by_cooper, _grid(lr=_RATES, dual=_DUALS)),
    "Cooper, νPI": (by_cooper, _grid(lr=_RATES, dual=_DUALS, kp=[10.0])),
    **{
        f"humancompatible, {rule}": (by_humancompatible, _grid(rule=[rule], lr=_RATES, dual=_DUALS))
        for rule in ("ALM", "nuPI", "PBM")
    },
}
