"""Small models, and the assertions that many tests share."""

import copy
import logging
from contextlib import contextmanager
from itertools import pairwise
from unittest import mock

import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.jacobian.route import until_routed
from psqp_dist.linalg.solvers import GramSolver
from psqp_dist.optimizers.state_dicts import record_of
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import Mesh
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime import sizes
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.linearizer import Linearizer
from tests.reference import Reference, flat

IS_OLDEST_TORCH = torch.__version__ < "2.8"
PUBLISHED = {
    "sqp": psqp.SQP,
    "sqp-heavy-ball": psqp.SQPHeavyBall,
    "sqp-adam": psqp.SQPAdam,
    "adam-con": psqp.AdamCon,
}


def projected(inner, **options):
    def make(params, constraints, lr, **shared):
        return psqp.Projected(inner(params, lr=lr, **options), constraints, **shared)

    return make


OPTIMIZERS = PUBLISHED | {
    "sqp-soap": psqp.SQPSoap,
    "projected-sgd": projected(torch.optim.SGD, momentum=0.9),
    "projected-adamw": projected(torch.optim.AdamW),
    "projected-rmsprop": projected(torch.optim.RMSprop),
}


def mlp(*widths, activation=nn.Tanh, seed=0, dtype=torch.float64):
    torch.manual_seed(seed)
    widths = widths or (2, 12, 11, 1)
    layers = []
    for fan_in, fan_out in pairwise(widths):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    return nn.Sequential(*layers[:-1]).to(dtype)


def points(count, columns=2, seed=1, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    return 2 * torch.randn(count, columns, generator=generator, dtype=torch.float64).to(dtype)


def fit_loss(model, x):
    return (model(x) - x[:, :1].sin()).abs().square().mean()


def value_residual(net, x):
    return net(x) - x[:, :1]


def tutorial_residual(net, x):
    x.requires_grad_(True)
    u = net(x)
    (slope,) = torch.autograd.grad(u, x, torch.ones_like(u), create_graph=True)
    (curvature,) = torch.autograd.grad(slope[:, 0].sum(), x, create_graph=True)
    return slope[:, 1] + u[:, 0] * slope[:, 0] - 0.1 * curvature[:, 0] - 0.2


def jet_residual(net, x):
    u, u_x, u_t, u_xx = psqp.derivatives(net, x, [0, 1, (0, 0)])
    return (u_t + u * u_x - 0.1 * u_xx)[:, 0] - 0.2


def with_sizes(**values):
    """A context with other values in `sizes`. A number serves for every device."""
    for name, value in values.items():
        if isinstance(getattr(sizes, name), sizes.PerDevice):
            values[name] = sizes.PerDevice(value, value)
    return mock.patch.multiple(sizes, **values)


@contextmanager
def obstacles():
    """Collects the reasons for which `derivatives` took nested autograd."""
    met = []
    logger = logging.getLogger("psqp_dist.obstacles")
    handler = logging.Handler()
    handler.emit = lambda record: met.append(record.getMessage())
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield met
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def layout_of(params):
    """That of a first-order optimizer, on whatever ranks there are."""
    trained = [param for param in params if param.requires_grad]
    return Layout(trained, Mesh.sharded(Ranks(trained[0].device)))


def linearized(constraints, params):
    """The optimizers' own rows of the constraints, at the first attempt."""
    with torch.no_grad():
        return ConstraintStack(constraints, layout_of(params)).linearize((), moves=False)


def verified(constraints, params):
    """The rows that a step would go on with, after any change of route."""
    linearizer = Linearizer(
        ConstraintStack(constraints, layout_of(params)), GramSolver(), None, Coordinates()
    )
    with torch.no_grad():
        return until_routed(lambda: linearizer.linearize(None)).rows


def take_steps(model, optimizer, count, x=None):
    first = next(model.parameters())
    x = points(9, seed=2).to(first.device, first.dtype.to_real()) if x is None else x
    for _ in range(count):
        optimizer.zero_grad()
        fit_loss(model, x).backward()
        optimizer.step()


def assert_same_weights(first, second, tolerance=1e-10):
    expected = flat(second.parameters()).cpu()
    torch.testing.assert_close(flat(first.parameters()).cpu(), expected, rtol=0, atol=tolerance)


def assert_follows_reference(
    model, make_constraints, name="sqp-adam", steps=3, tolerance=1e-9, plain=None
):
    """Train `model` and a copy under the reference, on this rank's share of one batch."""
    twin = copy.deepcopy(model)
    x = points(12, seed=2).to(next(model.parameters()).dtype.to_real())
    distributed = torch.distributed.is_initialized()
    own = (
        x.chunk(torch.distributed.get_world_size())[torch.distributed.get_rank()]
        if distributed
        else x
    )
    optimizer = PUBLISHED[name](model.parameters(), make_constraints(model), 1e-2, rho=0.7)
    trainable = [param for param in twin.parameters() if param.requires_grad]
    reference = Reference(name, trainable, (plain or make_constraints)(twin), 1e-2, rho=0.7)
    for step in range(steps):
        torch.manual_seed(step)  # for dropout
        take_steps(model, optimizer, 1, own)
        torch.manual_seed(step)
        loss = fit_loss(twin.train(), x)
        twin.eval()
        reference.step(loss)
    assert_same_weights(model, twin, tolerance)
    return optimizer


def record(optimizer):
    """What its state dict has beside the moments: the step's `scalars` and `bounds` among it."""
    return record_of(optimizer.state_dict())


def snapshot(model, optimizer):
    return copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))


def assert_unchanged(model, optimizer, before):
    torch.testing.assert_close(snapshot(model, optimizer), before, rtol=0, atol=0)
