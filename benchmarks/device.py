"""The kernels and waits of a step on the simulated GPU, in a process of its own."""

from benchmarks.processes import ranks
from benchmarks.timing import row, spread
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner

# With so small a ρ the trust region takes every normal step on trust.
FULL = {"optimizer.normal_step": "full", "optimizer.rho": 1e-4, "problem.constraints": 2}
CASES = {
    "the paper's": {},
    "the full batch": {"problem.batch": 1.0},
    "m = 200": {"problem.constraints": 200},
    "m = 1,000": {"problem.constraints": 1000},
    "the full step, with no trial": FULL,
    "the same with `sqp-soap`": FULL | {"optimizer.name": "sqp-soap"},
    "the paper's, capturable": {"optimizer.capturable": True},
    "the full step, capturable": {"optimizer.capturable": True, "optimizer.normal_step": "full"},
}


def count(settings):
    from tests.devices import simulated

    learner = Learner(load_config("paper/burgers", settings), simulated.GPU)
    for _ in range(3):
        simulated.counts.clear()
        learner.backward()
        learner.update()
    return [simulated.counts[name] for name in ("kernels", "copies", "waits")]


def gauss_newton_waits(recipe):
    from tests.devices import simulated

    learner, waits = Learner(load_config(recipe, {}), simulated.GPU), []
    for _ in range(22):
        simulated.counts.clear()
        learner.backward()
        learner.update()
        waits.append(simulated.counts["waits"])
    return waits[2:]


def main(seconds):
    row("case", "kernels", "copies", "waits")
    with ranks(1) as call:
        for name, settings in CASES.items():
            row(name, *call(count, settings)[0])
        row("precise/spring", "", "", spread(call(gauss_newton_waits, "precise/spring")[0]))
