"""The methods that peers.py compares. Each takes a learner and returns `step(progress)`.

All of them use the recipe's network, batches and dtype, and this library's input derivatives.
`mu` is the weight of each squared constraint, in units of the problem's residual weight.
"""

import functools

import cooper
import torch

import psqp_dist as psqp
from psqp_dist.training.learning.objective import Batch, total_loss
from psqp_dist.training.learning.terms import Points

PUBLISHED = "sqp-adam as published"
_LBFGS_BATCHES = 8  # L-BFGS needs a fixed objective; it gets this many batches


def _chunks(learner, batches):
    return [chunk for group in learner.objective.passes(batches) for chunk in group]


def _objective(learner, chunks=None):
    chunks = chunks or _chunks(learner, learner.objective.draw(learner.model))
    return total_loss(learner.model, chunks)


def fixed_chunks(learner, count):
    """So many batches as one."""
    merged = []
    for same in zip(*(learner.objective.draw(learner.model) for _ in range(count)), strict=True):
        rows = [batch.rows(slice(0, batch.size)) for batch in same]
        merged.append(Batch(same[0].source, Points.joined(rows)))
    return _chunks(learner, merged)


def _unconstrained(learner, rule, lr):
    params, lr = learner.model.parameters(), lr or learner.config.optimizer.lr
    if rule == "adam":
        return torch.optim.Adam(params, lr)
    return psqp.SQPSoap(params, lambda: torch.empty(0), lr)


def scheduled(optimizer, step):
    """The recipes' schedule, by time: a short rise, then a fall to 0."""
    peaks = [group["lr"] for group in optimizer.param_groups]

    def scheduled_step(progress):
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["lr"] = peak * min(0.02 + progress / 0.01, 1, (1 - progress) / 0.9)
        step()

    return scheduled_step


def lower_rate(optimizer, progress):
    """The Gauss–Newton recipes' schedule, by time: 1, then a fall to 0 over the last fifth."""
    optimizer.param_groups[0]["lr"] = min(1.0, (1 - progress) / 0.2)


def descent(optimizer, loss):
    def step():
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def penalized(learner, mu, chunks=None):
    weight = mu * getattr(learner.config.problem, "residual_weight", 1.0)
    return lambda: _objective(learner, chunks) + weight * learner.constraints().square().sum()


def recipe(learner):
    return scheduled(learner.optimizer, descent(learner.optimizer, lambda: _objective(learner)))


def published(learner, lr):
    optimizer = psqp.SQPAdam(learner.model.parameters(), learner.constraints, lr)
    step = descent(optimizer, lambda: _objective(learner))
    return lambda progress: step()


def penalty_soap(learner, mu, lr=None):
    optimizer = _unconstrained(learner, "soap", lr)
    return scheduled(optimizer, descent(optimizer, penalized(learner, mu)))


def penalty_adam_lbfgs(learner, lr, mu, batches=_LBFGS_BATCHES):
    """Adam for a third of the time, then L-BFGS."""
    adam = _unconstrained(learner, "adam", lr)
    adam_step = scheduled(adam, descent(adam, penalized(learner, mu)))
    loss = functools.cache(lambda: penalized(learner, mu, fixed_chunks(learner, batches)))
    lbfgs = torch.optim.LBFGS(
        learner.model.parameters(),
        history_size=50,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure():
        lbfgs.zero_grad()
        value = 1e6 * loss()()  # torch skips curvature pairs below a fixed threshold
        value.backward()
        return value

    return lambda progress: adam_step(3 * progress) if progress < 1 / 3 else lbfgs.step(closure)


class _Lagrangian(cooper.ConstrainedMinimizationProblem):
    def __init__(self, learner, penalty):
        super().__init__()
        self.learner, c = learner, learner.constraints()
        self.equalities = cooper.Constraint(
            constraint_type=cooper.ConstraintType.EQUALITY,
            formulation_type=cooper.formulations.AugmentedLagrangian,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=len(c), dtype=c.dtype),
            penalty_coefficient=cooper.penalty_coefficients.DensePenaltyCoefficient(
                c.new_tensor(penalty)
            ),
        )

    def compute_cmp_state(self):
        state = cooper.ConstraintState(violation=self.learner.constraints())
        return cooper.CMPState(_objective(self.learner), {self.equalities: state})


def augmented_lagrangian(learner, rule, mu, dual, lr=None):
    """Cooper's. The multipliers' rate is `dual` times the penalty coefficient."""
    penalty = 2 * mu * learner.config.problem.residual_weight
    problem = _Lagrangian(learner, penalty)
    primal = _unconstrained(learner, rule, lr)
    ascent = torch.optim.SGD(problem.dual_parameters(), dual * penalty, maximize=True)
    return scheduled(primal, cooper.optim.SimultaneousOptimizer(problem, primal, ascent).roll)


# Each method with the settings that it may choose from.
METHODS = {
    "our recipe": (recipe, [{}]),
    PUBLISHED: (published, [{"lr": lr} for lr in (3e-4, 1e-3, 3e-3)]),
    "Cooper with Adam": (
        augmented_lagrangian,
        [{"rule": "adam", "mu": mu, "dual": d} for mu in (0.003, 0.1) for d in (0.01, 0.1)],
    ),
    "Cooper with SOAP": (
        augmented_lagrangian,
        [{"rule": "soap", "mu": mu, "dual": d} for mu in (0.01, 1) for d in (0.01, 0.1)],
    ),
    "penalty, Adam then L-BFGS": (
        penalty_adam_lbfgs,
        [{"lr": lr, "mu": mu} for lr in (3e-3, 1e-2) for mu in (0.01, 1)],
    ),
    "penalty, SOAP": (penalty_soap, [{"mu": mu} for mu in (0.01, 0.1, 1, 10)]),
}
