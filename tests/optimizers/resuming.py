"""Runs of every optimizer that have state of every kind, and torch's ways to save and load them."""

import copy
import io
from typing import NamedTuple

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as dsd

import psqp_dist as psqp
from psqp_dist.optimizers.baselines import Adam
from tests.reference import flat
from tests.support import (
    IS_OLDEST_TORCH,
    OPTIMIZERS,
    fit_loss,
    mlp,
    points,
    projected,
    record,
    value_residual,
)

EVERY = OPTIMIZERS | {
    "adam": Adam,
    "projected-plain-sgd": projected(torch.optim.SGD),
    "projected-rprop": projected(torch.optim.Rprop),  # whose state does not start from zero
    "gauss-newton": lambda params, constraints, lr, normal_step, **shared: psqp.SQPGaussNewton(
        params, constraints, **shared
    ),
}
BATCH = points(12, seed=2)


class Run(NamedTuple):
    model: nn.Module
    optimizer: torch.optim.Optimizer
    group: object  # None for all the ranks that there are

    def advance(self, steps=2):
        x = BATCH
        if dist.is_initialized():
            x = x.chunk(dist.get_world_size(self.group))[dist.get_rank(self.group)]
        for _ in range(steps):
            if isinstance(self.optimizer, psqp.SQPGaussNewton):
                self.optimizer.step(psqp.Residuals(self.model, value_residual, x))
            else:
                self.optimizer.zero_grad()
                fit_loss(self.model, x).backward()
                self.optimizer.step()
        return self

    def weights(self):
        params = self.model.parameters()
        return flat(p.full_tensor() if hasattr(p, "full_tensor") else p for p in params).clone()

    def stateful(self):
        return {"model": self.model, "optimizer": self.optimizer}


def started(name, model=None, group=None, params=None):
    model = model or mlp(2, 5, 4, 1)
    pinned = psqp.PointConstraints(model, value_residual, points(2))
    # The full step has more state of its own, but on several ranks it takes twice the time.
    options = {"normal_step": "scaled" if dist.is_initialized() else "full", "process_group": group}
    return Run(model, EVERY[name](params or model.parameters(), pinned, 1e-2, **options), group)


def through_a_file(content):
    file = io.BytesIO()
    torch.save(content, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def directly(saved, fresh, folder):
    dcp.save(saved.stateful(), checkpoint_id=folder, process_group=saved.group)
    dcp.load(fresh.stateful(), checkpoint_id=folder, process_group=fresh.group)


def in_the_background(saved, fresh, folder):
    if IS_OLDEST_TORCH and not saved.optimizer._layout.is_replicated:  # it cannot stage our parts
        return directly(saved, fresh, folder)
    dcp.async_save(saved.stateful(), checkpoint_id=folder, process_group=saved.group).result()
    dcp.load(fresh.stateful(), checkpoint_id=folder, process_group=fresh.group)


def _got(run, options):
    model, optimizer = dsd.get_state_dict(run.model, run.optimizer, options=options)
    return {"model": model, "optimizer": optimizer}


def _set(run, state, options):
    dsd.set_model_state_dict(run.model, state["model"], options=options)
    dsd.set_optimizer_state_dict(run.model, run.optimizer, state["optimizer"], options=options)


def by_name(**settings):
    """torch's recipe: get, save, get from the fresh run, load into that, and set."""

    def move(saved, fresh, folder):
        options = dsd.StateDictOptions(**settings)
        dcp.save(_got(saved, options), checkpoint_id=folder, process_group=saved.group)
        state = _got(fresh, options)
        dcp.load(state, checkpoint_id=folder, process_group=fresh.group)
        _set(fresh, state, options)

    return move


def in_memory(saved, fresh, folder):
    _set(fresh, copy.deepcopy(_got(saved, None)), None)


def in_full(**settings):
    def move(saved, fresh, folder):
        options = dsd.StateDictOptions(full_state_dict=True, **settings)
        _set(fresh, through_a_file(_got(saved, options)), options)

    return move


def flat_and_full(saved, fresh, folder):
    """torch cannot set with both options, so every rank is given all, and takes its part."""
    options = dsd.StateDictOptions(full_state_dict=True, flatten_optimizer_state_dict=True)
    state = through_a_file(_got(saved, options))
    dsd.set_model_state_dict(fresh.model, state["model"], options=options)
    dsd.set_optimizer_state_dict(fresh.model, fresh.optimizer, state["optimizer"])


WAYS = {
    "directly": directly,
    "in the background": in_the_background,
    "by name": by_name(),
    "offloaded": by_name(cpu_offload=True),
    "flattened": by_name(flatten_optimizer_state_dict=True),
    "in memory": in_memory,
    "in full": in_full(),
    "flat and full": flat_and_full,
}


def assert_resumes(saved, fresh, way, folder, tolerance=0.0):
    """`fresh` goes on as `saved` does, whose state and weights the reading leaves alone."""
    weights, before = saved.weights(), record(saved.optimizer)
    way(saved, fresh, folder)
    assert torch.equal(saved.weights(), weights)
    assert record(saved.optimizer).scalars == before.scalars
    after = record(fresh.optimizer)
    assert (after.scalars, after.bounds) == (before.scalars, before.bounds)
    expected = saved.advance(1).weights()
    torch.testing.assert_close(fresh.advance(1).weights(), expected, rtol=0, atol=tolerance)
