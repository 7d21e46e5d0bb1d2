"""The optimizers under torch's own checkpoints, in one process."""

import copy
from itertools import combinations
from math import prod
from unittest import mock

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint import state_dict as dsd
from torch.optim.optimizer import register_optimizer_step_pre_hook

import psqp_dist as psqp
from psqp_dist.parallel.state_tensors import SpanTensor, boxes
from tests.optimizers.resuming import (
    EVERY,
    WAYS,
    Run,
    assert_resumes,
    directly,
    started,
    through_a_file,
)
from tests.step.test_bounds import capped
from tests.support import OPTIMIZERS, mlp, points, record

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
every_way = pytest.mark.parametrize("way", WAYS)


def other():
    return mlp(2, 5, 4, 1, seed=1)


@pytest.mark.parametrize("name", EVERY)
def test_a_fresh_optimizer_resumes_in_every_way(name, tmp_path):
    saved = started(name).advance()
    for label, way in WAYS.items():
        assert_resumes(saved, started(name, other()), way, tmp_path / label)


@pytest.mark.parametrize("name", ["sqp-soap", "projected-rprop", "gauss-newton"])
@pytest.mark.parametrize("way", ["directly", "flattened", "in full"])
def test_a_used_optimizer_goes_back_to_the_start(name, way, tmp_path):
    assert_resumes(started(name), started(name, other()).advance(), WAYS[way], tmp_path)


@pytest.mark.parametrize("name", EVERY)
def test_reading_a_fresh_state_takes_no_step(name):
    run, untouched = started(name), started(name)
    hook = mock.Mock(return_value=None)
    with register_optimizer_step_pre_hook(hook):
        dsd.get_optimizer_state_dict(run.model, run.optimizer)
    hook.assert_not_called()
    assert torch.equal(run.weights(), untouched.weights())
    assert torch.equal(run.advance().weights(), untouched.advance().weights())


@pytest.mark.parametrize("way", ["directly", "flattened", "in full"])
def test_the_rows_of_bounds_are_kept(way, tmp_path):
    def bounded():
        model = mlp()
        return Run(model, psqp.SQPAdam(model.parameters(), capped(model), 1e-2), None)

    saved = bounded().advance(8)
    assert record(saved.optimizer).bounds
    assert_resumes(saved, bounded(), WAYS[way], tmp_path)


@every_way
def test_a_parameter_that_had_no_state_still_starts_afresh(way, tmp_path):
    def with_a_spare():
        model = mlp(2, 5, 4, 1)
        model.spare = nn.Parameter(torch.ones(3).double())
        return started("projected-rprop", model)

    saved, fresh = with_a_spare().advance(), with_a_spare()
    assert_resumes(saved, fresh, WAYS[way], tmp_path)
    for model, optimizer, _ in (saved, fresh):
        model.spare.grad = torch.ones(3).double()
        optimizer.step()
    assert torch.equal(fresh.model.spare, saved.model.spare)
    assert saved.model.spare.max() < 1


@pytest.mark.parametrize("name", ["sqp-adam", "sqp-soap", "projected-adamw"])
@pytest.mark.parametrize("way", ["directly", "by name", "in full"])
def test_a_group_that_was_added_since_the_last_step_is_loaded(name, way, tmp_path):
    def grown():
        model = mlp(2, 5, 4, 1)
        run = started(name, model, params=list(model[:3].parameters()))
        run.optimizer.add_param_group({"params": model[4].parameters(), "lr": 3e-3})
        return run

    assert_resumes(grown().advance(), grown(), WAYS[way], tmp_path)


@pytest.mark.parametrize("name", ["sqp-adam", "projected-adamw"])
def test_the_moments_of_frozen_parameters_are_loaded_or_missed_aloud(name, tmp_path):
    saved, fresh = started(name).advance(), started(name)
    saved.model[0].requires_grad_(False)
    directly(saved.advance(), fresh, tmp_path / "kept")
    with pytest.warns(UserWarning, match=r"frozen parameters \[0, 1\] had moments"):
        directly(saved, started(name, copy.deepcopy(saved.model)), tmp_path / "missed")
    saved.model[0].requires_grad_(True)
    assert torch.equal(fresh.advance().weights(), saved.advance().weights())


@pytest.mark.parametrize("way", ["directly", "flattened"])
def test_moments_that_the_fresh_optimizer_has_no_place_for_are_not_lost(way, tmp_path):
    with pytest.raises(ValueError, match="settings of the one that was saved"):
        WAYS[way](started("projected-sgd").advance(), started("projected-plain-sgd"), tmp_path)


def test_options_that_torch_cannot_combine_get_a_remedy():
    model, optimizer, _ = started("sqp-adam")
    options = dsd.StateDictOptions(full_state_dict=True, flatten_optimizer_state_dict=True)
    state = dsd.get_optimizer_state_dict(model, optimizer, options=options)
    with pytest.raises(ValueError, match="leave out full_state_dict"):
        dsd.set_optimizer_state_dict(model, optimizer, state, options=options)


@pytest.mark.parametrize("full", [False, True])
def test_a_plain_optimizers_state_is_refused(full):
    model, optimizer, _ = started("projected-adamw")
    options = dsd.StateDictOptions(full_state_dict=full)
    plain = dsd.get_optimizer_state_dict(model, torch.optim.AdamW(model.parameters()))
    with pytest.raises(ValueError, match="not the state of a psqp_dist optimizer"):
        dsd.set_optimizer_state_dict(model, optimizer, plain, options=options)


class Noisy(torch.optim.Optimizer):
    """It draws random numbers, nests its state, and knows a new parameter by its absence."""

    def __init__(self, params):
        super().__init__(params, {"lr": 1e-2})
        self.calls = []

    def step(self, closure=None):
        self.calls.append(torch.rand(()))
        for param in self.param_groups[0]["params"]:
            if param not in self.state:
                self.state[param] = {"sums": [torch.ones_like(param), 0], "counts": {1: 0}}
            state = self.state[param]
            state["sums"][1] += 1
            state["counts"][1] += 2
            rate = 1e-2 / (state["sums"][1] + state["counts"][1])
            param.sub_(state["sums"][0].add_(param.grad), alpha=rate)


def test_a_users_own_optimizer_resumes_and_sees_no_trial(tmp_path):
    def wrapped():
        model = mlp(2, 5, 4, 1)
        inner = Noisy(model.parameters())
        return Run(model, psqp.Projected(inner, lambda: model(points(2))), None), inner

    fresh, inner = wrapped()
    generator = torch.get_rng_state()
    fresh.optimizer.state_dict()
    assert not inner.calls
    assert torch.equal(torch.get_rng_state(), generator)
    assert_resumes(wrapped()[0].advance(), fresh, directly, tmp_path)


@pytest.mark.parametrize("name", ["sqp-adam", "sqp-soap", "projected-adamw"])
def test_complex_and_scalar_weights(name, tmp_path):
    def mixed():
        torch.manual_seed(0)
        model = nn.Linear(2, 3, dtype=torch.complex128)
        model.scale = nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
        model.register_forward_pre_hook(lambda net, args: net.scale * args[0].to(torch.complex128))
        optimizer = OPTIMIZERS[name](model.parameters(), lambda: model.bias.real.sum(), 1e-2)
        return Run(model, optimizer, None)

    assert_resumes(mixed().advance(), mixed(), directly, tmp_path)


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 1, 3, 2)])
def test_the_boxes_of_a_span_hold_its_entries_in_order(shape):
    numbers = torch.arange(prod(shape)).view(shape)
    for span in combinations(range(prod(shape) + 1), 2):
        found = []
        for start, offsets, sizes in boxes(span, shape):
            block = numbers[tuple(slice(o, o + s) for o, s in zip(offsets, sizes, strict=True))]
            assert block.min() == start
            found += block.flatten().tolist()
        assert found == list(range(*span))


def test_a_part_keeps_its_span_when_copied_and_is_plain_in_a_file():
    entries = torch.arange(3.0)
    part = SpanTensor(entries, (2, 5), (2, 4))
    for same in (copy.deepcopy(part), part.clone(), part.detach().double()):
        assert (same.span, same.shape, same.flat.tolist()) == ((2, 5), (2, 4), [0, 1, 2])
    torch.testing.assert_close(part, part.clone())
    assert type(through_a_file(part)) is torch.Tensor
    assert torch.equal(through_a_file(part), entries)
