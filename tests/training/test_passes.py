"""The keys `micro_batch`, `autocast` and `optimizer.weight_decay`."""

from typing import get_args

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.config.schema import Method
from psqp_dist.training.learning.learner import Learner
from tests.launching import assert_same_run, summary, train
from tests.reference import flat, gradient
from tests.training import fields
from tests.training.own import PROBLEM, written

CPU = torch.device("cpu")
WITHOUT_DECAY = ("sqp-gauss-newton", "projected-sgd", "projected-rmsprop")
MANY = PROBLEM.replace("self.tensor([[0.5], [1.0]])", "np.linspace(1, 2, 40)[:, None]") + (
    """
    def held_out(self, split):
        return np.linspace(0, 1, 30)[:, None], np.ones((30, 1))
"""
)


@pytest.mark.parametrize("method", ["sqp-adam", "sqp-gauss-newton"])
def test_micro_batch_limits_every_pass_and_may_change_on_a_resume(method, tmp_path):
    config = written(tmp_path, MANY)
    words = f"optimizer.name={method}", "steps=3"
    whole = train(config, tmp_path / "whole", *words)
    rows = []
    note = lambda _, inputs: rows.append(len(inputs[0]))
    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        run = train(config, tmp_path / "run", *words, "steps=2", "micro_batch=8")
    assert max(rows) == 8
    train(config, run, *words, "micro_batch=13", "--resume")
    assert_same_run(run, whole, 1e-9)
    for key in ("loss", "test_rel_l2"):
        assert summary(run)[key] == pytest.approx(summary(whole)[key], rel=1e-7)


@pytest.mark.parametrize(("layer", "warns"), [("BatchNorm1d(8)", True), ("Dropout(0.0)", False)])
def test_layers_that_see_the_pass_get_a_warning(layer, warns, tmp_path):
    config = written(tmp_path, MANY.replace("Tanh()", layer))
    remarks = Learner(load_config(config, {"micro_batch": 8}), CPU).remarks
    assert any("micro_batch changes the result" in remark for remark in remarks) == warns


def test_autocast_rounds_the_loss_and_not_the_constraints(tmp_path):
    settings = {"autocast": True, "dtype": "float32", "optimizer.normal_step": "full"}
    learner = Learner(load_config(written(tmp_path, MANY), settings), CPU)
    model, params = learner.model, list(learner.model.parameters())
    x = torch.linspace(1, 2, 40, dtype=torch.float64)[:, None].float()
    with torch.autocast("cpu", torch.bfloat16):
        rounded = gradient(model(x).square().float().mean(), params)
    exact = gradient(model(x).square().mean(), params)
    learner.backward()
    assert torch.equal(flat(param.grad for param in params), rounded)
    assert not torch.allclose(rounded, exact, rtol=1e-4)
    for _ in range(12):
        learner.update()
        learner.backward()
    assert abs(model(torch.zeros(1, 1)).item() - 1) < 2e-5  # bfloat16 would leave 4e-3


@pytest.mark.parametrize("method", sorted({*get_args(Method)} - {*WITHOUT_DECAY}))
def test_weight_decay_is_decoupled(method, tmp_path):
    def move(decay):
        settings = {"optimizer.name": method, "optimizer.weight_decay": decay}
        learner = Learner(load_config(config, settings), CPU)
        first = flat(learner.model.parameters()).clone()
        learner.backward()
        learner.update()
        return first, flat(learner.model.parameters()) - first

    free = "\n    def constraints(self, model):\n        return []\n"
    config = written(tmp_path, PROBLEM + free)
    (first, plain), (_, decayed) = move(0.0), move(0.5)
    torch.testing.assert_close(decayed - plain, -1e-3 * 0.5 * first, rtol=0, atol=1e-14)


def test_adamw_keeps_its_own_decay():
    learner = Learner(load_config("spring", {"optimizer.name": "projected-adamw"}), CPU)
    assert isinstance(learner.optimizer, psqp.Projected)
    assert learner.optimizer.param_groups[0]["weight_decay"] == 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(
            ({"optimizer.name": name, "optimizer.weight_decay": 0.1}, f"weight_decay: {name} has")
            for name in WITHOUT_DECAY
        ),
        ({"autocast": True}, "autocast: .*dtype=float32"),
        ({"autocast": True, "optimizer.name": "sqp-gauss-newton"}, "autocast: sqp-gauss-newton"),
        ({"micro_batch": 0}, "micro_batch: must be greater"),
    ],
)
def test_keys_that_cannot_act_are_refused(settings, message, tmp_path):
    with pytest.raises(UserError, match=message):
        load_config(fields.configured(tmp_path), settings)
