"""An optimizer whose state is divided among ranks, and follows the parameters when they change."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from psqp_dist.optimizers.shards import Held, Shard, Span, assemble, copied
from psqp_dist.parallel.fsdp import Sharded, Shards, is_sharded
from psqp_dist.parallel.layout import Layout, even_partition, real_size, whole_partition
from psqp_dist.parallel.ranks import Ranks, is_answering, is_distributed

STATE_FORMAT = 1
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Engine:
    """Where the weights live and who divides them. This one is plain torch."""

    def layout(self, params: Sequence[Tensor], ranks: Ranks, whole: bool) -> Layout:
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
        return Layout(params, ranks, whole_partition if whole else even_partition)

    def whole_weights(self) -> AbstractContextManager[None]:
        """A context in which every rank can read and write all the weights."""
        return nullcontext()


class FSDP(Engine):
    def __init__(self, sharded: Sharded) -> None:
        self._sharded = sharded

    def layout(self, params: Sequence[Tensor], ranks: Ranks, whole: bool) -> Layout:
        return Shards(params, ranks, self._sharded)

    def whole_weights(self) -> AbstractContextManager[None]:
        if not is_answering():
            self._sharded.reshard()
        return self._sharded.lent()


class ShardedOptimizer(Optimizer):
    """`state[p]` holds only this rank's part of p. Subclasses allocate it in `_install`."""

    _shardable: ClassVar[bool] = False  # whether its state can be for any part of a matrix
    _deals_matrices: ClassVar[bool] = False  # whether each matrix then needs one rank as its owner
    _derived: ClassVar[tuple[str, ...]] = ("step",)  # not pickled; a scheduler patches `step`

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], process_group: "dist.ProcessGroup | None"
    ) -> None:
        super().__init__(params, defaults)
        self._process_group = process_group
        self._engine = Engine()
        self._signature: object = None
        self._spans: dict[int, Span] = {}
        self._synchronized: set[int] = set()
        self._scalars: dict[str, Any] = {}  # state that is the same on all ranks
        self._memory: dict[str, Any] = {}  # the same, of bounds: numbers and lists of them
        self._consolidated: Shard | None = None

    def _install(self, states: dict[int, dict[str, Any]]) -> None:
        """Take over `states`, by parameter index, and make fresh state where there is none."""
        raise NotImplementedError

    def _rule_name(self) -> str:
        raise NotImplementedError

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _observe(self) -> object:
        seen = [(id(p), p.requires_grad, p.dtype, p.device, p.shape) for p in self._params()]
        return is_distributed(), self._engine, seen

    def _refresh(self) -> None:
        """Follow any change to the parameters, keeping their state. Collective if there is one."""
        self._consolidated = None
        signature = self._observe()
        if signature == self._signature:
            return
        held, wanted = self._held(), self._lay_out()
        ranks, cpu = self._layout.ranks, torch.device("cpu")
        with ranks.together():
            shapes = ranks.gather_objects((self._sizes, self._indices))
            if any(shape != shapes[0] for shape in shapes):
                raise ValueError("the ranks' optimizers have different parameters")
            shards = (
                ranks.broadcast_object(copied(held, cpu) if source == ranks.rank else {}, source)
                for source in (range(ranks.size) if any(ranks.gather_objects(bool(held))) else ())
            )
            self._adopt(assemble(shards, wanted))
            self._scalars = {name: float(value) for name, value in self._scalars.items()}
            if ranks.size > 1:
                params = enumerate(self._params())
                new = [p for i, p in params if i not in self._synchronized and not is_sharded(p)]
                ranks.copy_from_first(new)
                self._synchronized = set(range(len(self._sizes)))
        self._signature = self._observe()

    def _lay_out(self) -> dict[int, Span]:
        """Divide the trainable parameters; return the spans whose state this rank keeps."""
        params = self._params()
        indices = [i for i, param in enumerate(params) if param.requires_grad and param.numel()]
        trainable = [params[index] for index in indices]
        _check_parameters(trainable)
        ranks = Ranks(trainable[0].device, self._process_group)
        if type(self._engine) is Engine and (sharded := Sharded.owning(params, ranks)):
            if not self._shardable:
                raise TypeError(
                    f"{type(self).__name__} needs whole matrices, which FSDP2 cuts. Use SQP, "
                    "SQPHeavyBall, SQPAdam or AdamCon, or leave the model unsharded."
                )
            self._engine = FSDP(sharded)
        self._layout = self._engine.layout(trainable, ranks, self._deals_matrices)
        self._indices, self._sizes = indices, [real_size(param) for param in params]
        groups = [number for number, g in enumerate(self.param_groups) for _ in g["params"]]
        self._group_numbers = [groups[index] for index in indices]
        return self._wanted()

    def _wanted(self) -> dict[int, Span]:
        wanted = {self._indices[param]: (start, stop) for param, start, stop in self._layout.pieces}
        if self._layout.ranks.rank == 0:  # it keeps what frozen parameters had
            frozen = set(range(len(self._sizes))) - set(self._indices)
            wanted |= {index: (0, self._sizes[index]) for index in frozen}
        return wanted

    def _held(self) -> Shard:
        params = self._params()
        return {i: Held(span, self.state.get(params[i], {})) for i, span in self._spans.items()}

    def _adopt(self, shard: Shard) -> None:
        self._install({index: held.state for index, held in shard.items() if held.state})
        self._spans = {i: s for i, s in self._wanted().items() if i in shard or i in self._indices}

    def consolidate_state_dict(self) -> None:
        """Gather all the state on rank 0's CPU, for its `state_dict()` until the next step.

        Call it on every rank. The result loads on any number of ranks.
        """
        ranks = self._layout.ranks
        if ranks.size == 1:
            return
        with ranks.together():
            own = copied(self._held(), torch.device("cpu"))
            shards = (ranks.broadcast_object(own, source) for source in range(ranks.size))
            wanted = {i: (0, size) for i, size in enumerate(self._sizes) if ranks.rank == 0}
            whole = assemble(shards, wanted)
            self._consolidated = whole if ranks.rank == 0 else None

    def state_dict(self) -> dict[str, Any]:
        """This rank's shard of the state, or all of it after `consolidate_state_dict`."""
        saved = super().state_dict()
        shard = self._held() if self._consolidated is None else self._consolidated
        saved["state"] = {index: dict(held.state) for index, held in shard.items() if held.state}
        saved["psqp"] = {
            "format": STATE_FORMAT,
            "rule": self._rule_name(),
            "sizes": list(self._sizes),
            "trainable": list(self._indices),
            "spans": {index: list(held.span) for index, held in shard.items()},
            "scalars": {name: float(value) for name, value in self._scalars.items()},
        } | ({"bounds": dict(self._memory)} if self._memory else {})
        return saved

    def load_state_dict(self, state_dict: dict[str, Any] | Sequence[dict[str, Any]]) -> None:
        """Load a consolidated state, this rank's own, or a list of all the saving ranks' states."""
        dicts = [state_dict] if isinstance(state_dict, dict) else list(state_dict)
        with self._engine.whole_weights():
            self._refresh()
            for saved in dicts or [{}]:
                self._check_saved(saved)
            shards = (
                {i: Held((a, b), d["state"].get(i, {})) for i, (a, b) in d["psqp"]["spans"].items()}
                for d in dicts
            )
            wanted, about = self._wanted(), dicts[0]["psqp"]
            found = copied(assemble(shards, wanted))
            if missing := sorted({*wanted} & {*about["trainable"]} & {*self._indices} - {*found}):
                raise ValueError(
                    f"this state is another rank's shard: it lacks part of parameters {missing}. "
                    "Call consolidate_state_dict() before saving, or load a list of every rank's."
                )
            self._load_groups({**dicts[0], "state": {}})
            self._adopt(found)
            self._scalars, self._memory = dict(about["scalars"]), dict(about.get("bounds", {}))

    def _load_groups(self, stateless: dict[str, Any]) -> None:
        super().load_state_dict(stateless)

    def _check_saved(self, saved: dict[str, Any]) -> None:
        about = saved.get("psqp")
        if about is None:
            raise ValueError("this is not the state of a psqp_dist optimizer")
        if about["format"] > STATE_FORMAT:
            raise ValueError(f"optimizer state format {about['format']} needs a newer psqp_dist")
        if about["rule"] != self._rule_name():
            raise ValueError(f"this is the state of {about['rule']}, not of {self._rule_name()}")
        if list(about["sizes"]) != self._sizes[: len(about["sizes"])]:
            raise ValueError(
                f"the state is for parameters of sizes {about['sizes']}, not {self._sizes}"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_memory", {})  # which older pickles lack

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only the groups and the state. Pickle also parts tensors that share memory,
        # so the copy lays itself out anew before its first step.
        kept = {name: value for name, value in vars(self).items() if name not in self._derived}
        return kept | {"_signature": None}


def _check_parameters(params: Sequence[Tensor]) -> None:
    if not params:
        raise ValueError("the optimizer has no parameter that requires a gradient")
    if len({id(param) for param in params}) < len(params):
        raise ValueError("a parameter was given to the optimizer twice")
    if len(devices := {str(param.device) for param in params}) > 1:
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
