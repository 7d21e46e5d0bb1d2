"""Modules that have moved, under the names by which stored pickles of an optimizer know them.

The second release pickled its helpers along with an optimizer. They are all made anew on loading,
so here each only needs to be read. An optimizer's pickle now names public classes and `StepInfo`.
"""

import math
import sys
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch

from psqp_dist.constraints import conditions
from psqp_dist.linalg.factorization import Factorization, Spectrum
from psqp_dist.optimizers.first_order import ElementwiseOptimizer
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.parallel.resharding import Held
from psqp_dist.step.info import StepInfo


class _Placeholder:
    """Takes the fields of any named tuple, or the attributes of any object."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: object) -> Self:
        placeholder = super().__new__(cls)
        placeholder.fields = fields
        return placeholder


class _ReleasedInfo(StepInfo):
    """Works out the figures from what that release's `StepInfo` held, and becomes a new one."""

    def __setstate__(self, state: Any) -> None:
        factors = _factorization(vars(state["_solver"]))
        names, heights, _ = state["_names"].fields
        parts = zip(names, np.split(state["_c"], np.cumsum(heights)), strict=False)
        violations = {name: float(np.abs(c).max(initial=0.0)) for name, c in parts}

        projected = state["_projected"]  # ‖p‖², and then J·p unless that is 0
        normal = factors.length(projected[1:].cpu()) if len(projected) > 1 else 0.0
        stationarity = math.sqrt(max(float(projected[0]) - normal**2, 0.0))

        if state.get("_limits") is None:
            y = factors.solve(torch.from_numpy(state["_rhs"]))
        else:
            _, _, rows, total, _ = state["_limits"].fields
            y = factors.norms.new_zeros(total)
            y[torch.from_numpy(rows)] = torch.from_numpy(state["_y"])
        y = y.to(projected.device, state["_dtype"])

        figures = violations, stationarity, y, factors.rank, factors.condition
        super().__setstate__((state["route"], state["stalled"], *figures))
        self.__class__ = StepInfo  # type: ignore[assignment]


def _factorization(solver: dict[str, Any]) -> Factorization:
    norms = torch.from_numpy(solver["norms"])
    gram = torch.from_numpy(solver["_gram"]) * norms * norms[:, None]
    given = solver["_given"]
    spectrum = None if given is None else Spectrum.unpacked(torch.from_numpy(given.copy()))
    return Factorization(gram, 0.0, spectrum, solver["_cutoff"])


def _placeholders(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, _Placeholder)


_MODULES: dict[str, dict[str, type]] = {
    "constraints.working": _placeholders("Limits"),
    "optimizers.basis": _placeholders("Basis", "Frame"),
    "optimizers.defects": _placeholders("Defects"),
    "optimizers.elementwise": _placeholders("Segment") | {"ElementwiseRule": ElementwiseOptimizer},
    "optimizers.gauss_newton.optimizer": {"SQPGaussNewton": SQPGaussNewton},
    "optimizers.gauss_newton.search": _placeholders("Weights"),
    "optimizers.info": {"StepInfo": _ReleasedInfo},
    "optimizers.sharded": _placeholders("Engine"),
    "optimizers.shards": {"Held": Held},
    "projection": _placeholders("GramSolver"),
    "sharding": {},
    "sharding.layout": _placeholders("Layout", "Piece"),
    "sharding.ranks": _placeholders("Alone", "Ranks"),
}


def register() -> None:
    """Let `import` find those modules, as pickle does. They are all within this package."""
    for name, classes in _MODULES.items():
        module = ModuleType(f"psqp_dist.{name}", __doc__)
        vars(module).update(classes)
        sys.modules[module.__name__] = module
    vars(conditions)["RowNames"] = _Placeholder  # the module is still there
