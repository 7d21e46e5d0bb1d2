"""Seeded runs that use only the public interface, so that any release can take them."""

import pickle
import warnings
from itertools import pairwise, product

import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp

FIRST_ORDER = {
    "sqp": psqp.SQP,
    "sqp-heavy-ball": psqp.SQPHeavyBall,
    "sqp-adam": psqp.SQPAdam,
    "adam-con": psqp.AdamCon,
    "sqp-soap": psqp.SQPSoap,
    "projected-adamw": lambda groups, constraints, lr, **shared: psqp.Projected(
        torch.optim.AdamW(groups, lr), constraints, **shared
    ),
}
CONDITIONS = ("equalities", "bounds", "working set")
RUNS = [
    *product(FIRST_ORDER, CONDITIONS, ("scaled", "full")),
    *product(FIRST_ORDER, ["equalities"], ["groups"]),
    *product(["gauss-newton"], ("none", *CONDITIONS), ("tall", "wide")),
]
# These are also stored halfway, as a pickle and as a state dict.
STORED = [
    *product(FIRST_ORDER, ["equalities"], ["full"]),
    ("sqp-adam", "working set", "full"),
    ("sqp-heavy-ball", "bounds", "scaled"),
    ("gauss-newton", "bounds", "tall"),
]
STEPS = 12


def network():
    torch.manual_seed(0)
    layers = []
    for sizes in pairwise((2, 7, 5, 1)):
        layers += [nn.Linear(*sizes), nn.Tanh()]
        layers[-2].weight.data *= 3  # which keeps J well conditioned, and rounding small
    return nn.Sequential(*layers[:-1]).double()


def points(count, seed):
    generator = torch.Generator().manual_seed(seed)
    return 2 * torch.rand(count, 2, generator=generator, dtype=torch.float64) - 1


def misfit(net, x):
    return net(x) - (2 * x[:, :1]).sin() * x[:, 1:].cos()


def equation(net, x):
    u, u_t, u_xx = psqp.derivatives(net, x, [1, (0, 0)])
    return u_xx + 4 * u + 0.1 * u_t


def output(net, x):
    return net(x)


class Mean:
    def __init__(self, net):
        self.net = net

    def __call__(self):
        return self.net(points(7, seed=3)).mean() + 0.1


def conditions(net, kind):
    if kind == "none":
        return None
    found = {"pinned": psqp.PointConstraints(net, misfit, points(3, seed=1)), "mean": Mean(net)}
    if kind != "equalities":
        values = psqp.PointConstraints(net, output, points(20 if kind == "bounds" else 400, seed=2))
        found["band"] = psqp.Bounded(values, -0.85, 0.85)
    return found


def started(name, kind, variant):
    net = network()
    if name == "gauss-newton":
        return net, psqp.SQPGaussNewton(net.parameters(), conditions(net, kind))
    groups = [{"params": list(net[:2].parameters())}, {"params": list(net[2:].parameters())}]
    if variant == "groups":
        groups[0]["lr"] = 3e-3
    normal_step = "scaled" if variant == "scaled" else "full"
    optimizer = FIRST_ORDER[name](
        groups, conditions(net, kind), 1e-2, rho=0.8, normal_step=normal_step
    )
    return net, optimizer


def advance(net, optimizer, variant, steps):
    """Take the steps with these numbers, each rank on its share of the batch."""
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    for step in steps:
        x = points(64 if variant == "tall" else 20, seed=10 + step).chunk(ranks)[rank]
        if isinstance(optimizer, psqp.SQPGaussNewton):
            optimizer.step([psqp.Residuals(net, misfit, x), psqp.Residuals(net, equation, x, 0.01)])
        else:
            optimizer.zero_grad()
            misfit(net, x).square().mean().backward()
            optimizer.step()


def weights(net):
    return nn.utils.parameters_to_vector(net.parameters()).detach().clone()


def figures(info):
    numbers = [info.violation, info.stationarity, info.rank]
    return torch.cat([torch.tensor(numbers, dtype=torch.float64), info.multipliers])


def outcome(name, kind, variant, prepare=None):
    """The weights and the last step's figures, and then the weights after `restore`.

    `prepare` gets the optimizer before its first step.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        net, optimizer = started(name, kind, variant)
        if prepare:
            prepare(optimizer)
        advance(net, optimizer, variant, range(STEPS))
        found = {"weights": weights(net), "figures": figures(optimizer.info)}
        optimizer.restore(1e-12)
    return found | {"restored": weights(net)}


def halfway(name, kind, variant):
    net, optimizer = started(name, kind, variant)
    advance(net, optimizer, variant, range(STEPS // 2))
    return {
        "pickle": pickle.dumps((net, optimizer)),
        "model": net.state_dict(),
        "optimizer": optimizer.state_dict(),
        "figures": figures(optimizer.info),
    }
