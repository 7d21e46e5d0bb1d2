"""What the trainer needs to know of a problem."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor, nn
from torch.utils.data import Dataset

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.constraints.points import PointConstraints, Residual, Weight
from psqp_dist.errors import UserError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Split = Literal["validation", "test"]
Array = NDArray[Any]  # NumPy's stubs lose the dtype in most arithmetic


class Section(BaseModel):
    """A part of a config. It refuses unknown keys, and converts no type into another."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


@dataclass(frozen=True)
class Term:
    """One term of the objective: `weight` times the mean of `loss` over a batch of points.

    Attributes:
        loss: `loss(net, points)` returns one value or one row for each point. The trainer may
            divide a batch among ranks and into chunks.
        points: As those of `PointConstraints`, or a function `(rng, count)` that draws new ones
            from a NumPy generator, or a map-style `Dataset`, whose items `loss` gets collated.
        batch: How many points a step takes; None for all. A function or a `Dataset` needs it.
        name: For messages, and its column in metrics.csv.
    """

    loss: Callable[[Any, Any], Tensor]
    points: Any
    weight: Weight = 1.0
    batch: int | None = None
    name: str | None = None

    @staticmethod
    def squared(
        residual: Callable[[Any, Any], Tensor],
        points: Any,
        weight: Weight = 1.0,
        batch: int | None = None,
        name: str | None = None,
        *,
        candidates: int | None = None,
        noise: float | None = None,
    ) -> "Term":
        """`weight` times the mean of `residual(net, points)²`, which `sqp-gauss-newton` needs.

        Args:
            weight: Under `sqp-gauss-newton` it may be "auto", as that of `Residuals`.
            candidates: Each step draws so many points, and takes `batch` of them with chances in
                proportion to the size of their residual plus its mean.
            noise: The standard deviation of the residual's measurements. `sqp-gauss-newton` does
                not fit them below it.
        """
        return Term(Squared(residual, candidates, noise), points, weight, batch, name)


@dataclass(frozen=True)
class Squared:
    """The loss of `Term.squared`."""

    residual: Callable[[Any, Any], Tensor]
    candidates: int | None
    noise: float | None = None

    def __call__(self, net: nn.Module, points: object) -> Tensor:
        values = self.residual(net, points)
        if not isinstance(values, Tensor):
            return values  # for the trainer to name
        if values.is_complex():
            values = torch.view_as_real(values.resolve_conj())
        return values.square()


class BatchConstraints(PointConstraints):
    """The constraints `residual(model, points) = 0` at the points of a term's present batch.

    Return them from `Problem.constraints`, alone or inside `Bounded`. Before each step the trainer
    gives them this rank's share of the batch. Nothing holds them at other points.

    Example::

        def mean_error(net, batch):
            field, solution = batch
            return (net(field) - solution).flatten(1).mean(1)

        constraints = BatchConstraints(model, mean_error)

    Args:
        model: The network.
        residual: Gets the points as the term's loss does. It returns one value or one row for each,
            which depends on that point alone.
        term: The term's name, which a problem with one term may leave out.
    """

    def __init__(self, model: nn.Module, residual: Residual, term: str | None = None) -> None:
        super().__init__(model, residual, torch.zeros(0), local=True)
        self.term = term


class Problem(ABC):
    """A model, an objective, constraints and, if any are known, true values.

    `load_model` makes the problem only to call `model`, so make data in the other methods.

    Attributes:
        span: For `windows`, the first and the last time, which is the model's last input. While
            a window is trained, it is that window's.
        earlier: The trained network of the window before, from which this one starts.
    """

    span: tuple[float, float] | None = None
    earlier: nn.Module | None = None

    class Options(Section):
        """The keys under `problem:` in a config. Subclass it to add your own."""

        name: str = Field(description="A bundled problem, or `file.py` or `file.py:Class`.")
        constraints: int = Field(10, ge=0, le=20_000, description="m, the number of constraints.")

    def __init__(self, options: Any, seed: int, dtype: torch.dtype, device: torch.device) -> None:
        self.options = options
        self.seed = seed
        self.dtype = dtype
        self.device = device

    def rng(self, purpose: str) -> np.random.Generator:
        """A new generator fixed by the seed and `purpose`, the same on every rank."""
        self._purposes[purpose] += 1
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def _purposes(self) -> Counter[str]:
        return Counter()

    def tensor(self, values: object) -> Tensor:
        """`values` in the run's dtype, on its device."""
        tensor = torch.as_tensor(values, dtype=self.dtype)
        return tensor.to(self.device, non_blocking=tensor.is_cpu)

    @abstractmethod
    def model(self) -> nn.Module:
        """A new network. The trainer seeds torch before, and casts and moves it after."""

    @abstractmethod
    def terms(self) -> Sequence[Term]:
        """The objective."""

    @abstractmethod
    def constraints(self, model: nn.Module) -> Constraints:
        """`PointConstraints`, any callable that returns c, or a list or a dict of those."""

    def held_out(self, split: Split) -> tuple[Any, Any] | Dataset[Any] | None:
        """Inputs and true outputs. Runs are ranked by "validation"; "test" is only reported.

        They may be a map-style `Dataset`, whose items are pairs (inputs, true output).
        Without any, runs are ranked by the loss and the violation at points not trained on.
        """
        return None

    def parameter_groups(self, model: nn.Module) -> Sequence[dict[str, Any]]:
        """torch's list of dicts. A group's own "lr" follows the schedule."""
        return [{"params": model.parameters()}]

    def plot(self, figure: "Figure", inputs: Any, true: Any, predicted: Any) -> None:
        """Draw true against predicted outputs, given as NumPy arrays for the test inputs."""
        axes = figure.subplots()
        true, predicted = true.real, predicted.real
        every = max(true.size // 5000, 1)
        axes.plot(true.ravel()[::every], predicted.ravel()[::every], ".", markersize=3)
        axes.axline((true.mean(), true.mean()), slope=1, color="gray", linewidth=1)
        axes.set(xlabel="true", ylabel="predicted")


def choose(rng: np.random.Generator, available: int, count: int) -> Array:
    """The indices of `count` different constraint points."""
    if count > available:
        raise UserError(f"problem.constraints is {count}, but there are only {available} points")
    return rng.permutation(available)[:count]


def portion(fraction: float, count: int) -> int:
    """A share of `count` points, rounded, and at least one."""
    return max(round(fraction * count), 1)
