"""Where an optimizer's parameters and their state lie, for one arrangement of them."""

from collections.abc import Container, Sequence

import torch
from torch import Tensor

from psqp_dist.parallel.engines import FSDP, Division, Engine
from psqp_dist.parallel.fsdp import ShardedModules, is_sharded
from psqp_dist.parallel.layout import real_size
from psqp_dist.parallel.ranks import ProcessGroup, Ranks, is_distributed
from psqp_dist.parallel.resharding import Span, StateShard, resharded

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Placement:
    """It is made anew when parameters are added, frozen, moved or cast.

    A parameter's *index* is its position among all of them, as in a state dict. Its *number* is
    that among the trainable ones, which alone are in the layout.

    Args:
        groups: The parameters of each group.
        owner: The optimizer's name, for errors.

    Attributes:
        sizes: Of all the parameters, by index, and `shapes` their shapes as real tensors.
        indices: Of the trainable ones.
        group_numbers: Of the trainable ones.
        division: The engine's name and the number of shards.
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Tensor]],
        engine: Engine,
        process_group: ProcessGroup,
        division: Division,
        owner: str,
    ) -> None:
        self.params = [param for group in groups for param in group]
        self.sizes = [real_size(param) for param in self.params]
        self.shapes = [real_shape(param) for param in self.params]
        self.indices = [i for i, p in enumerate(self.params) if p.requires_grad and p.numel()]
        by_index = [number for number, group in enumerate(groups) for _ in group]
        self.group_numbers = [by_index[index] for index in self.indices]

        trainable = [self.params[index] for index in self.indices]
        require_supported(trainable)
        self.ranks = Ranks(trainable[0].device, process_group)
        modules = ShardedModules.owning(trainable, self.ranks) if type(engine) is Engine else None
        if modules and division is not Division.COORDINATES:
            raise TypeError(
                f"{owner} needs whole matrices, which FSDP2 cuts. Use SQP, SQPHeavyBall, SQPAdam "
                "or AdamCon, or leave the model unsharded."
            )
        self.engine = FSDP(modules) if modules else engine
        self.layout = self.engine.layout(trainable, self.ranks, division)
        self.division = type(self.engine).__name__, self.layout.mesh.shard.size
        self._has_state = division is not Division.NONE  # by coordinate
        self._signature: object = None

    def is_current(self, params: Sequence[Tensor], engine: Engine) -> bool:
        """Whether it was settled, and nothing has changed since."""
        return self._signature == _signature(params, engine)

    def spans(self) -> dict[int, Span]:
        """The coordinates whose state this rank keeps, by index."""
        if not self._has_state:
            return {}
        spans = {self.indices[param]: (start, stop) for param, start, stop in self.layout.pieces}
        if self.layout.mesh.shard.rank == 0:  # it keeps what frozen parameters had
            frozen = set(range(len(self.sizes))) - set(self.indices)
            spans |= {index: (0, self.sizes[index]) for index in frozen}
        return spans

    def take_over(self, held: StateShard, synchronized: Container[int]) -> StateShard:
        """Collective. This rank's state, from what the ranks `held` under an earlier placement.

        Parameters whose index is not in `synchronized` get rank 0's values, as under DDP.
        """
        shapes = self.ranks.gather_objects((self.sizes, self.indices))
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError("the ranks' optimizers have different parameters")
        new = [param for index, param in enumerate(self.params) if index not in synchronized]
        self.ranks.copy_from_first([param for param in new if not is_sharded(param)])
        return resharded(held, self.spans(), self.ranks)

    def settle(self) -> None:
        """Note that the optimizer's state now lies as this says."""
        self._signature = _signature(self.params, self.engine)

    def consolidated(self, held: StateShard) -> StateShard | None:
        """Collective. All the state on rank 0's CPU; None on the others, and on a lone process."""
        if self.ranks.size == 1:
            return None
        is_first = self.ranks.rank == 0
        everything = {index: (0, size) for index, size in enumerate(self.sizes)}
        with self.ranks.together():
            whole = resharded(held, everything if is_first else {}, self.ranks)
        return whole if is_first else None


def real_shape(param: Tensor) -> torch.Size:
    """With a last axis for the two parts of a complex number."""
    return torch.Size([*param.shape, 2]) if param.is_complex() else param.shape


def _signature(params: Sequence[Tensor], engine: Engine) -> object:
    seen = [(id(p), p.requires_grad, p.dtype, p.device, p.shape) for p in params]
    return is_distributed(), engine, seen


def require_supported(params: Sequence[Tensor]) -> None:
    """Refuse trainable parameters on which no step here can be taken."""
    if not params:
        raise ValueError("the optimizer has no parameter that requires a gradient")
    if len({id(param) for param in params}) < len(params):
        raise ValueError("a parameter was given to the optimizer twice")
    devices = {str(param.device) for param in params}
    if len(devices) > 1:
        raise ValueError(f"the parameters must be on one device, not on {sorted(devices)}")
    if params[0].device.type == "mps":
        raise TypeError("Apple's mps has no float64, which the projection needs. Use the CPU.")
    for param in params:
        if type(param).__name__ == "FlatParameter" or hasattr(param, "_fsdp_flattened"):
            raise TypeError("FullyShardedDataParallel is not supported. Use FSDP2's fully_shard.")
        if param.dtype not in _DTYPES:
            raise TypeError(
                f"{param.dtype} weights are too coarse to hold constraints. Keep the weights in "
                "float32 and run the loss under torch.autocast."
            )
        if param.layout is not torch.strided:
            raise TypeError("sparse parameters are not supported; sparse gradients are")
