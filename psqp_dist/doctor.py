"""`psqp doctor`: whether this machine, or this cluster, can train."""

import copy
import importlib.metadata
import os
import platform
import socket
import sys
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.constraints.points import PointConstraints
from psqp_dist.errors import UserError
from psqp_dist.native.library import library
from psqp_dist.optimizers.sqp import SQP
from psqp_dist.parallel.channel import Message, Purpose
from psqp_dist.parallel.frames import Kind
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.disk.claims import require_shared
from psqp_dist.training.processes import accelerator, backend_for, choose_device, process_group

_PATIENCE = timedelta(seconds=30)
_MESSAGE_NUMBERS = 2**20
_RATE = 0.1
_MESSAGES = (
    "Check that every node reaches MASTER_ADDR at MASTER_PORT and that all ranks were started. "
    "On several nodes, name the interface that joins them in NCCL_SOCKET_IFNAME (for GPUs) or "
    "GLOO_SOCKET_IFNAME (for CPUs). NCCL_DEBUG=INFO shows what NCCL tries."
)
_STEPS = "Try --device cpu. If that passes, the fault lies with this device, its driver or NCCL."


def doctor(device_name: str, out: Path) -> int:
    """Run each check and print how it went. Returns the exit status."""
    speaks = os.environ.get("RANK", "0") == "0"

    def say(topic: str, text: str) -> None:
        if speaks:
            print(f"{topic:10}{text}", flush=True)

    def check(topic: str, test: Callable[[], str], advice: str = "") -> bool:
        try:
            with ranks.together():
                say(topic, f"ok: {test()}")
        except Exception as error:
            notes = getattr(error, "__notes__", ())
            say(topic, " ".join(["FAILED:", str(error), *notes, advice]))
            return False
        return True

    say("versions", _versions())
    say("kernels", "built" if library() else "not built; install again with GCC or Clang at hand")
    backends = [name for name in ("gloo", "nccl", "xccl", "mpi") if dist.is_backend_available(name)]
    say("backends", ", ".join(backends))
    found = accelerator()
    say("devices", f"{torch.accelerator.device_count()} × {found.type}" if found else "no GPU")
    device = choose_device(device_name)
    try:
        with process_group(device, timeout=_PATIENCE):
            ranks = Ranks(device)
            places = ranks.gather_objects((_place(device), _versions()))
            route = f", over {backend_for(device)}" if ranks.size > 1 else ""
            for rank, (place, _) in enumerate(places):
                say(f"rank {rank}", place + route)
            results = [
                check("installs", lambda: _alike([versions for _, versions in places])),
                check("messages", lambda: _collectives(ranks), _MESSAGES),
                check("float64", lambda: _steps(ranks, torch.float64, 1e-9), _STEPS),
                check("float32", lambda: _steps(ranks, torch.float32, 1e-4), _STEPS),
                check("folder", lambda: _folder(out, ranks)),
            ]
    except (RuntimeError, OSError) as error:
        print(f"messages  FAILED on {_place(device)}: {error}\n{_MESSAGES}", file=sys.stderr)
        return 1
    return 0 if all(results) else 1


def _versions() -> str:
    found = [f"Python {platform.python_version()}", f"torch {torch.__version__}"]
    for name in ("psqp_dist", "deepspeed", "ray"):
        try:
            found.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            found.append(f"no {name}")
    return ", ".join(found)


def _place(device: torch.device) -> str:
    name = getattr(torch.get_device_module(device), "get_device_name", None)
    return f"{socket.gethostname()}, {device}" + (f" ({name(device)})" if name else "")


def _alike(versions: list[str]) -> str:
    for rank, own in enumerate(versions):
        if own != versions[0]:
            raise UserError(f"rank {rank} has {own}. Install the same versions on every node.")
    return "the same on every rank"


def _folder(out: Path, ranks: Ranks) -> str:
    # A run makes its own folder, so what must be shared is the nearest one that exists.
    folder = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    require_shared(folder, ranks)
    return f"every rank reads and writes {folder}"


def _collectives(ranks: Ranks) -> str:
    """Each kind that a sharded model needs, since the steps below are those of a small one."""
    if ranks.size == 1:
        return "one process sends none"
    factors = torch.arange(1.0, ranks.size + 1, device="cpu")[:, None]
    table = factors.expand(-1, _MESSAGE_NUMBERS // ranks.size)
    expected = {
        Kind.SUM: factors.sum() * table.flatten(),
        Kind.GATHER: factors * table[0],
        Kind.SCATTER_SUM: factors.sum() * table[ranks.rank],
        Kind.EXCHANGE: factors * table[ranks.rank],
    }
    for kind, result in expected.items():
        own = (ranks.rank + 1) * (table[0] if kind is Kind.GATHER else table)
        found = ranks.send(Message(Purpose("a check"), kind, own.dtype, [own]))
        if not torch.allclose(found.cpu(), result):
            raise UserError(f"a collective of the kind {kind.name} gave wrong numbers.")
    return "all-reduce, all-gather, reduce-scatter and all-to-all give the right numbers"


def _steps(ranks: Ranks, dtype: torch.dtype, tolerance: float) -> str:
    """A few steps on all the ranks, against autograd and an explicit J on the CPU."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        layers = nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
        plain = nn.Sequential(*layers).double()
        batch, points = (2 * torch.randn(n, 2).double() for n in (4 * ranks.size, 4))
    model = copy.deepcopy(plain).to(ranks.device, dtype)

    def residual(net: nn.Module, x: Tensor) -> Tensor:
        u, u_x = derivatives(net, x, [0])
        return u + u_x - 0.5

    def gradient(value: Tensor) -> Tensor:
        grads = torch.autograd.grad(value, list(plain.parameters()), retain_graph=True)
        return nn.utils.parameters_to_vector(grads)

    optimizer = SQP(model.parameters(), PointConstraints(model, residual, points), _RATE)
    own = batch[ranks.share(len(batch))].to(ranks.device, dtype)
    weights = nn.utils.parameters_to_vector(plain.parameters()).detach()
    for _ in range(3):
        optimizer.zero_grad()
        model(own).square().mean().backward()
        optimizer.step()
        x = points.clone().requires_grad_()
        u = plain(x)[:, 0]
        c = u + torch.autograd.grad(u.sum(), x, create_graph=True)[0][:, 0] - 0.5
        jacobian = torch.stack([gradient(value) for value in c])
        g = gradient(plain(batch).square().mean())
        weights = weights - _RATE * (g + jacobian.pinverse() @ (c.detach() - jacobian @ g))
        nn.utils.vector_to_parameters(weights, plain.parameters())
    ours = nn.utils.parameters_to_vector(model.parameters()).detach().cpu()
    error = float((ours - weights).abs().max())
    if not error <= tolerance:
        raise UserError(f"three steps end {error:.1e} from the dense reference.")
    return f"three steps end {error:.0e} from the dense reference"
