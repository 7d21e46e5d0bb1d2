"""Train neural networks under hard constraints, on one device or many.

The names in `__all__`, `psqp_dist.deepspeed.initialize` and `psqp_dist.deepxde.solve` are the whole
public interface.
"""

import importlib
from typing import TYPE_CHECKING

from psqp_dist import retired
from psqp_dist.calculus.inputs import derivatives
from psqp_dist.collocation.sampled import SampledConstraints, SampledResiduals
from psqp_dist.collocation.windows import Windowed
from psqp_dist.constraints.bounds import Bounded
from psqp_dist.constraints.points import PointConstraints, Residuals
from psqp_dist.optimizers.baselines import AdamCon
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.optimizers.projected import Projected
from psqp_dist.optimizers.soap import SQPSoap
from psqp_dist.optimizers.sqp import SQP, SQPAdam, SQPHeavyBall

if TYPE_CHECKING:
    from psqp_dist.problems.base import BatchConstraints, Problem, Term
    from psqp_dist.training.records.weights import load_model

__version__ = "0.1.0"
__all__ = [
    "SQP",
    "AdamCon",
    "BatchConstraints",
    "Bounded",
    "PointConstraints",
    "Problem",
    "Projected",
    "Residuals",
    "SQPAdam",
    "SQPGaussNewton",
    "SQPHeavyBall",
    "SQPSoap",
    "SampledConstraints",
    "SampledResiduals",
    "Term",
    "Windowed",
    "derivatives",
    "load_model",
]

# These need more than torch, so they load on first use.
_LAZY = {
    "BatchConstraints": "problems.base",
    "Problem": "problems.base",
    "Term": "problems.base",
    "load_model": "training.records.weights",
}

retired.register()


def __getattr__(name: str) -> object:
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
