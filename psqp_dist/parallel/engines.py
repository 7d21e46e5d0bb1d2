"""Who owns the weights, and so how they are divided and reached."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from enum import Enum, auto

from torch import Tensor

from psqp_dist.parallel.channel import is_answering
from psqp_dist.parallel.fsdp import FSDPLayout, ShardedModules, is_sharded
from psqp_dist.parallel.layout import Layout, real_size, whole_partition
from psqp_dist.parallel.mesh import Mesh
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime import sizes


class Division(Enum):
    """What an optimizer can work on."""

    COORDINATES = auto()  # any part of a parameter
    PARAMETERS = auto()  # whole parameters, each on one rank
    NONE = auto()  # all the parameters, on every rank


class Engine:
    """Plain torch, where every rank holds all the weights. Other engines derive from it."""

    def layout(self, params: Sequence[Tensor], ranks: Ranks, division: Division) -> Layout:
        """Divide the parameters among the ranks."""
        for param in params:
            if is_sharded(param):
                raise TypeError(
                    "DTensor parameters are supported from fully_shard alone, and not in tensor "
                    "parallelism"
                )
            if hasattr(param, "ds_id") or hasattr(param, "_hp_mapping"):
                raise TypeError(
                    "DeepSpeed owns these parameters: use psqp_dist.deepspeed.initialize"
                )
        if division is Division.NONE or sum(map(real_size, params)) <= sizes.REPLICATED_WEIGHTS:
            return Layout(params, Mesh.replicated(ranks))
        if division is Division.PARAMETERS:
            return Layout(params, Mesh.sharded(ranks), whole_partition)
        return Layout(params, Mesh.sharded(ranks))

    def whole_weights(self) -> AbstractContextManager[None]:
        """A context in which every rank can read and write all the weights."""
        return nullcontext()


class FSDP(Engine):
    """FSDP2, whose weights are gathered as operations use them."""

    def __init__(self, modules: ShardedModules) -> None:
        self._modules = modules

    def layout(self, params: Sequence[Tensor], ranks: Ranks, division: Division) -> Layout:
        """FSDP's own shards."""
        return FSDPLayout(params, self._modules)

    def whole_weights(self) -> AbstractContextManager[None]:
        """A context in which the modules hold stand-ins of the full shapes."""
        if not is_answering():
            self._modules.reshard()
        return self._modules.gathered_on_use()
