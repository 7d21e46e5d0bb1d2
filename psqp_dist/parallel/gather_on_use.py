"""Gathers a model's sharded weights one at a time, as operations come to use them.

Each weight has a stand-in: a plain parameter of the full shape, which mostly has no memory. So
autograd, our capture and nested derivatives all work as on one device, in any order of passes. A
rank asks for a weight in a status exchange, which the others answer wherever they are, so the ranks
need not run the same operations.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from psqp_dist.parallel.layout import as_real
from psqp_dist.parallel.ranks import Ranks, Transfer, answering
from psqp_dist.runtime import internals
from psqp_dist.runtime.modes import PLAIN

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor

Place = tuple[nn.Module, str]  # a module, and the name under which it holds a weight


def local_part(tensor: Tensor) -> Tensor:
    """This rank's shard of a DTensor."""
    return cast("DTensor", tensor).to_local()


class ShardedWeight:
    """A DTensor parameter that is cut along its first axis, and its stand-in.

    Attributes:
        edges: Where each rank's shard begins and ends among its entries.
        local: This rank's shard as a vector, while it may be gathered.
    """

    local: Tensor

    def __init__(self, param: "DTensor", places: Sequence[Place], ranks: int) -> None:
        self.param = param
        self.places = places
        height = -(-len(param) // ranks)
        width = param.shape[1:].numel()
        self.edges = [min(rank * height, len(param)) * width for rank in range(ranks + 1)]
        self.sizes = [stop - start for start, stop in zip(self.edges, self.edges[1:], strict=False)]
        with torch.inference_mode(False):
            self.flat = torch.empty(param.numel(), dtype=param.dtype, device=param.device)
            self.stand_in = nn.Parameter(self.flat.data.view(param.shape))  # with its own version
        self.storage = self.flat.untyped_storage()
        self.storage.resize_(0)


class Gatherer(internals.DispatchMode):
    """Fills the stand-ins.

    It keeps a quarter of a rank's share whole, beside the weights of the present operation.

    A gradient that `backward()` leaves on a stand-in goes at once to the shards' owners, who add
    the mean over the ranks to `.grad`.
    """

    def __init__(self, weights: Sequence[ShardedWeight], ranks: Ranks) -> None:
        super().__init__()
        self.weights = weights
        self.ranks = ranks
        self._numbers = {id(weight.storage): number for number, weight in enumerate(weights)}
        self._room = sum(weight.flat.nbytes for weight in weights) // (4 * ranks.size)
        self._whole: dict[int, int] = {}  # the bytes of each weight that is
        self._message = torch.empty(0)  # what this rank's request sends or fills

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Collective. In the block the modules hold the stand-ins, and errors are shared."""
        self.ranks.meet()
        with answering(self._answer), self.ranks.together(), ExitStack() as undo:
            undo.callback(self.forget)
            for number, weight in enumerate(self.weights):
                with torch.inference_mode(False):
                    weight.local = local_part(weight.param.detach()).view(-1)
                stand_in = weight.stand_in.requires_grad_(weight.param.requires_grad)
                if stand_in.requires_grad:
                    give = partial(self._give, number)
                    undo.enter_context(stand_in.register_post_accumulate_grad_hook(give))
                for module, name in weight.places:
                    undo.callback(internals.put_parameter, module, name, getattr(module, name))
                    internals.put_parameter(module, name, stand_in)
            with self:
                yield

    def forget(self) -> None:
        """Free the whole weights, as when their shards have changed."""
        while self._whole:
            self.weights[self._whole.popitem()[0]].storage.resize_(0)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        with internals.unwatched():
            needed = self._among([*args, *kwargs.values()])
            for number in needed:
                if number not in self._whole:
                    self.fetch(number, needed)
        result = func(*args, **kwargs)
        if needed and internals.writes(func):
            with internals.unwatched():
                for weight in map(self.weights.__getitem__, self._among(args[:1])):
                    weight.local.copy_(weight.flat.split(weight.sizes)[self.ranks.rank])
        return result

    def _among(self, values: Sequence[object]) -> list[int]:
        found = []
        for value in values:
            if isinstance(value, list | tuple):
                found += self._among(value)
            elif (
                isinstance(value, Tensor) and type(value) in PLAIN and value.layout is torch.strided
            ):
                number = self._numbers.get(id(value.untyped_storage()))
                found += [] if number is None else [number]
        return found

    def fetch(self, number: int, needed: Sequence[int]) -> None:
        """Gather one weight. To make room, free the largest that are not `needed`."""
        weight, whole = self.weights[number], self._whole
        excess = sum(whole.values()) + weight.flat.nbytes - self._room
        for other in sorted(whole.keys() - {*needed}, key=whole.__getitem__, reverse=True):
            if excess > 0:
                excess -= whole.pop(other)
                self.weights[other].storage.resize_(0)
        weight.storage.resize_(weight.flat.nbytes)
        whole[number] = weight.flat.nbytes
        self._ask(2 * number, weight.flat)

    def _give(self, number: int, stand_in: Tensor) -> None:
        grad, stand_in.grad = stand_in.grad, None
        if grad is not None:
            self._ask(2 * number + 1, as_real(grad.detach()).reshape(-1))

    def _ask(self, request: int, message: Tensor) -> None:
        self._message = message
        self.ranks.ask(request)
        self._message = torch.empty(0)

    @torch.no_grad()
    def _answer(self, requests: dict[int, int]) -> None:
        """Serve each rank's request: an even one wants a weight, an odd one gives a gradient."""
        rank = self.ranks.rank
        transfers = []
        gradients = []
        for asker, request in requests.items():
            weight = self.weights[request // 2]
            gives = request % 2 == 1
            if asker == rank:
                parts = dict(enumerate(self._message.split(weight.sizes)))
                own = parts.pop(rank)
                transfers += [Transfer(gives, part, peer) for peer, part in parts.items()]
                if not gives:
                    own.copy_(weight.local)
            else:
                own = torch.empty_like(weight.local) if gives else weight.local
                transfers.append(Transfer(not gives, own, asker))
            if gives:
                gradients.append((weight.param, own))
        self.ranks.send_and_receive(transfers)
        for param, part in gradients:
            if param.grad is None:
                param.grad = torch.zeros_like(param)
            local_part(param.grad).view(-1).add_(part, alpha=1 / self.ranks.size)
