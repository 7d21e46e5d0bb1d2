"""FSDP2's shards as ours: finds the modules that own them, and stands in for its hooks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn

from psqp_dist.parallel.buckets import ShardedWeight, buckets_of, local_part
from psqp_dist.parallel.channel import is_answering
from psqp_dist.parallel.gather_on_use import Gatherer
from psqp_dist.parallel.layout import Layout, Piece
from psqp_dist.parallel.mesh import Cargo, Mesh
from psqp_dist.parallel.ranks import Ranks, Subgroup
from psqp_dist.runtime import internals
from psqp_dist.runtime.module_hooks import before_each_module

T = TypeVar("T")

Compute = Callable[[Any], list[Tensor]]  # of the points, or of None


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, found without importing that class."""
    return type(tensor).__name__ == "DTensor"


class ShardedModules:
    """Modules of `fully_shard`, with all those inside them."""

    def __init__(self, roots: Sequence[nn.Module], ranks: Ranks | None = None) -> None:
        self.modules = list({module: None for root in roots for module in root.modules()})
        units = set(internals.fsdp_modules())
        self._units = [module for module in self.modules if module in units]
        by_unit = [internals.fsdp_records(unit) for unit in self._units]
        self._records = {id(record.param): record for own in by_unit for record in own}
        params = [record.param for record in self._records.values()]
        for param in params:
            _require_plain_shards(param)
        self.device = params[0].device
        self.mesh = _mesh_of(params, ranks)
        self.weights = {key: ShardedWeight(own, self.mesh) for key, own in self._records.items()}
        left = dict(self.weights)  # several modules may be one unit
        keys = [[id(record.param) for record in own] for own in by_unit]
        weights = [[left.pop(key) for key in own if key in left] for own in keys]
        self.gatherer = Gatherer(buckets_of(weights, self.mesh), self.mesh)

    @staticmethod
    def owning(params: Sequence[Tensor], ranks: Ranks) -> "ShardedModules | None":
        """The modules that hold any of `params`, or None if FSDP has none of them."""
        wanted = set(map(id, params))
        owners = set()
        for module in internals.fsdp_modules():
            records = internals.fsdp_records(module)
            if any(id(record.gathered()) in wanted for record in records):
                raise TypeError(
                    "these are FSDP's gathered copies of the parameters, which a forward pass "
                    "left in the model. Call model.reshard() before model.parameters()."
                )
            if any(id(record.param) in wanted for record in records):
                owners.add(module)
        return ShardedModules(_roots(owners), ranks) if owners else None

    @property
    def own(self) -> set[int]:
        """The ids of FSDP's tensors, sharded and gathered. No gradient by those would reach us."""
        copies = (record.gathered() for record in self._records.values())
        return {*self._records, *(id(copy) for copy in copies if copy is not None)}

    def reshard(self) -> None:
        """Drop FSDP's gathered copies, which would miss a change to the shards."""
        for unit in self._units:
            unit.reshard()  # type: ignore[operator]

    @contextmanager
    def gathered_on_use(self) -> Iterator[None]:
        """Collective. In the block FSDP does nothing, and the modules hold the stand-ins."""
        with ExitStack() as stack:
            if not is_answering():
                internals.lift_fsdp(self.modules, self._with_inputs_here, stack)
                stack.enter_context(self.gatherer.gathering())
            yield

    def _with_inputs_here(self, module: nn.Module, args: object, kwargs: object) -> Any:
        return inputs_on(self.device, (args, kwargs))


def inputs_on(device: torch.device, inputs: T) -> T:
    """With all their tensors on that device, as FSDP's own hook would have them."""
    if device.type == "cpu":
        return inputs
    leaves, tree = internals.flatten(inputs)
    with internals.unwatched():
        strays = [isinstance(leaf, Tensor) and leaf.device != device for leaf in leaves]
    if not any(strays):
        return inputs
    moved = [leaf.to(device) if stray else leaf for leaf, stray in zip(leaves, strays, strict=True)]
    return cast(T, internals.unflatten(moved, tree))


def _mesh_of(params: Sequence[Any], ranks: Ranks | None) -> Mesh:
    """FSDP's as ours, for the `ranks` that train together if those are known."""
    grid = params[0].device_mesh
    ranks = ranks or Ranks(params[0].device, grid.get_group() if grid.ndim == 1 else None)
    members = dist.get_process_group_ranks(ranks.group or dist.group.WORLD)
    tables = [other.mesh for other in {param.device_mesh for param in params}]
    if any(t.flatten().tolist() != members or t.shape != grid.mesh.shape for t in tables):
        raise TypeError(
            f"FSDP's mesh must be the ranks {members} that train together, in that order. Use one "
            "mesh for all modules. If it has only some ranks, it must have one dimension, and the "
            "optimizer needs process_group=mesh.get_group()."
        )
    if grid.size(-1) == ranks.size:
        return Mesh.sharded(ranks)
    return Mesh(ranks, Subgroup(ranks, grid.get_group(0)), Subgroup(ranks, grid.get_group(1)))


def _roots(inner: set[nn.Module]) -> list[nn.Module]:
    """The sharded modules that contain any of `inner`, in an order that is alike on all ranks."""
    return [module for module in internals.fsdp_modules() if not inner.isdisjoint(module.modules())]


def _require_plain_shards(param: Any) -> None:
    *outer, inner = param.placements
    if len(outer) > 1 or not all(placement.is_replicate() for placement in outer):
        fault = "a weight that is cut along two dimensions of a mesh, as in tensor parallelism,"
    elif not inner.is_shard(0):
        fault = f"the placement {inner!r} from shard_placement_fn"
    elif param.device.type != param.device_mesh.device_type:
        fault = f"a weight on {param.device}, as under CPUOffloadPolicy or before to_empty(),"
    else:
        return
    raise TypeError(f"under FSDP2, {fault} is not supported")


class FSDPLayout(Layout):
    """Each rank's shards, followed by its share of any parameters that FSDP leaves whole.

    Its `params` are the stand-ins. Reading or writing the weights needs `gathered_on_use`.
    """

    def __init__(self, params: Sequence[Tensor], sharded: ShardedModules) -> None:
        mesh = sharded.mesh
        weights = [sharded.weights.get(id(param)) for param in params]
        for param, weight in zip(params, weights, strict=True):
            if is_sharded(param) and (weight is None or weight.stand_in.dtype is not param.dtype):
                raise TypeError(
                    "a DTensor parameter is not from fully_shard, as in tensor parallelism, or was "
                    "added or cast after the optimizer was made"
                )
        whole = [number for number, weight in enumerate(weights) if weight is None]
        self._rest = Layout([params[number] for number in whole], mesh)
        self._sharded = sharded
        self._weights = [weight for weight in weights if weight]
        shards = [
            [
                Piece(n, *w.edges[rank : rank + 2])
                for n, w in enumerate(weights)
                if w and w.edges[rank] < w.edges[rank + 1]
            ]
            + [piece._replace(param=whole[piece.param]) for piece in self._rest.shards[rank]]
            for rank in range(mesh.shard.size)
        ]
        stand_ins = [w.stand_in if w else p for p, w in zip(params, weights, strict=True)]
        super().__init__(stand_ins, mesh, lambda sizes, count: shards)
        self.is_replicated = False  # even with one shard, the modules hold no weights of their own

    def strangers(self) -> set[int]:
        """The ids of FSDP's own tensors."""
        return self._sharded.own

    def _joined(self, shards: list[Tensor], rest: Callable[[], Tensor]) -> Tensor:
        last = rest() if self._rest.params else self.empty()
        return torch.cat([part.reshape(-1).to(self.dtype) for part in (*shards, last)])

    def gradient(self, factor: Tensor | None, cargo: Cargo) -> Callable[[], Tensor]:
        """This rank's shard of the gradient, which FSDP has already reduced."""
        rest = self._rest.gradient(None, cargo) if self._rest.params else self.empty
        return lambda: self._gradient(factor, rest)

    def _gradient(self, factor: Tensor | None, rest: Callable[[], Tensor]) -> Tensor:
        grads = [
            torch.zeros_like(w.local) if w.param.grad is None else local_part(w.param.grad)
            for w in self._weights
        ]
        g = self._joined(grads, rest)
        return g if factor is None else g.mul_(factor)

    def read(self) -> Tensor:
        """A copy of this rank's shard of the weights."""
        return self._joined([weight.local for weight in self._weights], self._rest.read)

    def _held(self) -> list[Tensor]:
        return [*(weight.local for weight in self._weights), *self._rest.params]

    def recall(self, snapshot: list[Tensor]) -> None:
        """Put back the shards of a snapshot."""
        super().recall(snapshot)
        self._sharded.gatherer.forget()

    def write(self, shard: Tensor) -> None:
        """Set this rank's shards."""
        self._change(shard, Tensor.copy_, self._rest.write)

    def move(self, change: Tensor) -> None:
        """Add to this rank's shards."""
        self._change(change, Tensor.add_, self._rest.move)

    def _change(
        self, shard: Tensor, own: Callable[[Tensor, Tensor], object], rest: Callable[[Tensor], None]
    ) -> None:
        *parts, last = shard.split([*(len(w.local) for w in self._weights), self._rest.size])
        for weight, part in zip(self._weights, parts, strict=True):
            own(weight.local, part)
        self._sharded.gatherer.forget()
        if self._rest.params:
            rest(last.to(self._rest.dtype))


class _Met(BaseException):
    """A sharded module was about to run."""


def with_weights(compute: Compute, model: object, x: Tensor | None = None) -> list[Tensor]:
    """`compute(x)`, which may hold backward passes of its own even if it uses sharded modules.

    FSDP takes any backward pass for the loss's. So we gather their weights, now and in that pass.
    """
    if not internals.fsdp_modules() or is_answering():
        return compute(x)
    known = {module for unit in internals.fsdp_modules() for module in unit.modules()}
    met = known.intersection(model.modules()) if isinstance(model, nn.Module) else set()
    while True:
        sharded = ShardedModules(_roots(met)) if met else None
        others = known.difference(sharded.modules if sharded else ())

        def watch(module: nn.Module, others: set[nn.Module] = others) -> None:
            if module in others:
                raise _Met(module)

        try:
            with before_each_module(watch):
                return compute(x) if sharded is None else _sealed(sharded, compute, x)
        except _Met as signal:
            met.add(signal.args[0])


def _sealed(sharded: ShardedModules, compute: Compute, x: Any) -> list[Tensor]:
    x = inputs_on(sharded.device, x)
    inner = x.detach().requires_grad_() if x is not None and x.requires_grad else x
    with sharded.gathered_on_use():
        outputs = compute(inner)
    if not any(output.requires_grad for output in outputs):
        return outputs
    return list(_Sealed.apply(sharded, [inner, *outputs], x, torch.empty(0, requires_grad=True)))


class _Sealed(torch.autograd.Function):
    """Its backward pass runs that of the graph inside it, with the weights gathered again."""

    @staticmethod
    def forward(
        ctx: Any, sharded: ShardedModules, inside: list[Any], x: Any, anchor: Tensor
    ) -> Any:
        """Copies of the outputs. `anchor` makes them require gradients."""
        ctx.sharded = sharded
        ctx.save_for_backward(*inside)
        ctx.set_materialize_grads(False)
        return tuple(output.detach().clone() for output in inside[1:])

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        """Accumulate the weights' gradients, and return that of the points."""
        if torch.is_grad_enabled() or not internals.accumulates():
            raise RuntimeError(
                "under FSDP2 the results of derivatives or PointConstraints allow only a plain "
                "backward(), and no autograd.grad. Ask derivatives for every order that you need."
            )
        inner, *outputs = ctx.saved_tensors
        pairs = [
            (t, s) for t, s in zip(outputs, seeds, strict=True) if s is not None and t.requires_grad
        ]
        device = outputs[0].device
        if device.type != "cpu":
            torch.accelerator.synchronize(device)  # FSDP adds to `.grad` on a stream of its own
        with ctx.sharded.gathered_on_use():
            torch.autograd.backward([t for t, _ in pairs], [s for _, s in pairs], True)
        grad = None
        if ctx.needs_input_grad[2]:
            grad, inner.grad = inner.grad, None
        return None, None, grad, None
