"""Records the steps of a bundled problem, for as long as they are the same as the ordinary ones."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from psqp_dist.linalg.factorization import rounding_cutoff
from psqp_dist.optimizers.capturable import CapturableOptimizer
from psqp_dist.problems.lookup import BUNDLED
from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.tracing import Graph
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.learning.batches import StepBatch
from psqp_dist.training.learning.engines import Shares, TorchEngine
from psqp_dist.training.learning.objective import Loss, Objective, TermChunk, WeightedLoss

_LEAST_STEPS = 200  # of a run. A recording takes seconds
_FIRST_CHECK = 10
_CHECK_EVERY = 100
_MARGIN = 30.0  # of J's condition below that at which a recorded solve begins to damp


def may_record(config: RunConfig, optimizer: object) -> bool:
    """Whether the run's path is known to be fixed, and its method has a recorded step."""
    return (
        isinstance(optimizer, CapturableOptimizer)
        and config.optimizer.capturable is not False
        and config.problem.name in BUNDLED
        and config.engine == "torch"
        and optimizer._layout.ranks.size == 1
        and not config.compile
        and not config.autocast
    )


class RecordingEngine(TorchEngine):
    """Unless the config says which, it looks at J now and then to choose the kind of step.

    Attributes:
        is_recorded: None until it has chosen. Once it is false, it stays so.
    """

    _optimizer: CapturableOptimizer

    def __init__(
        self,
        model: nn.Module,
        optimizer: CapturableOptimizer,
        objective: Objective,
        config: RunConfig,
    ) -> None:
        super().__init__(model, optimizer, objective)
        self._config = config
        self._graph: Graph | None = None
        self._has_one_dtype = len({param.dtype for param in self._params}) == 1
        self.is_recorded = config.optimizer.capturable

    def choose(self, is_recorded: bool | None) -> None:
        """Have that kind of step, unless the config says which."""
        if self._config.optimizer.capturable is None:
            self.is_recorded = is_recorded
            self._optimizer._set_capturable(bool(is_recorded))

    def review(self, step: int) -> None:
        """After that step. Only the published normal step, on a J of full rank, is the same."""
        config = self._config
        is_due = step == _FIRST_CHECK or step % _CHECK_EVERY == 0
        if not is_due or self.is_recorded is False or config.steps < _LEAST_STEPS:
            return
        info = self._optimizer.info
        assert info
        layout = self._optimizer._layout
        self.choose(
            config.optimizer.normal_step == "scaled"
            and info.rank == len(info.multipliers)
            and info.rank * layout.size <= sizes.RECORDED_JACOBIAN.on(layout.device)
            and _MARGIN * info.condition < rounding_cutoff(layout.eps) ** -0.5
            and "vmap" not in info.route
        )

    def backward(self, batches: Sequence[StepBatch]) -> Shares:
        """Compute the gradient, by a recording too if its Python would take most of the time."""
        most = sizes.RECORDED_POINTS.on(self._params[0].device)
        most = min(most, self._objective.chunk_rows)  # a recording is one pass
        is_small = sum(batch.size for batch in batches) <= most
        if not (self.is_recorded and is_small and self._has_one_dtype):
            return super().backward(batches)
        chunks = [chunk for group in self._objective.passes(batches) for chunk in group]
        points = [tensor for chunk in chunks for tensor in chunk.points.tensors]
        if self._graph is None:
            self._graph = self._recorded(chunks, points)
        flat, *sums = self._graph(*self._params, *points)
        self._gradient.copy_(flat)

        loss = Loss()
        pairs = zip(chunks, sums, strict=True)
        loss.add([WeightedLoss(own, 1.0, chunk.source.name) for chunk, own in pairs])
        return loss

    def _recorded(self, chunks: Sequence[TermChunk], points: Sequence[Tensor]) -> Graph:
        params = self._params

        def gradient(*_: Tensor) -> list[Tensor]:
            parts = [chunk.loss(self._model) for chunk in chunks]
            sums = [part.values.sum() * part.weight for part in parts]
            grads = torch.autograd.grad(sum(sums[1:], sums[0]), params, materialize_grads=True)
            return [
                torch.cat([grad.reshape(-1) for grad in grads]),
                *(own.detach() for own in sums),
            ]

        self._gradient = internals.joined([torch.zeros_like(param) for param in params])
        for param, view in zip(params, internals.parted(self._gradient, params), strict=True):
            param.grad = view
        return Graph(gradient, [*params, *points])
