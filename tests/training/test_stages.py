"""Windows, continuation and kept points in the trainer, and its doubts."""

from unittest import mock

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.training.loop import Run
from tests.launching import assert_same_run, metrics, refused, summary, train
from tests.training.own import PROBLEM, refusal, trained, written

# u′ = −rate·u on [0, 2], from u = 1.
DECAY = PROBLEM.partition("class")[0] + (
    """
class Decay(psqp.Problem):
    class Options(psqp.Problem.Options):
        rate: float = 1.0
        batch: int = 40

    span = 0.0, 2.0

    def model(self):
        return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def terms(self):
        def equation(net, t):
            u, u_t = psqp.derivatives(net, t, [0])
            return u_t + self.options.rate * u

        draw = lambda rng, count: rng.uniform(*self.span, (count, 1))
        return [psqp.Term.squared(equation, draw, batch=self.options.batch, name="equation")]

    def constraints(self, model):
        start = self.tensor([[self.span[0]]])
        value = self.earlier(start) if self.earlier else 1.0
        return psqp.PointConstraints(model, lambda net, t: net(t) - value, start)

    def held_out(self, split):
        t = np.linspace(0, 2, 21)[:, None]
        return t, np.exp(-self.options.rate * t)
"""
)
NEWTON = "optimizer.name=sqp-gauss-newton", "log_every=1"
CONTINUED = "continuation.key=rate", "continuation.values=[0.2, 0.5]", "continuation.steps=12"


def killed_and_resumed(folder, source, step, *words):
    take = Run._step

    def until(run):
        if run.learner.step == step:
            raise OSError
        return take(run)

    words = *words, f"checkpoint_every={step}"
    with mock.patch.object(Run, "_step", until), pytest.raises((OSError, AssertionError)):
        trained(folder, source, *words, out=f"killed at {step}")
    return trained(folder, source, *words, "--resume", out=f"killed at {step}")


def test_windows_give_one_model_and_resume_bit_for_bit(tmp_path, capsys):
    words = *NEWTON, "steps=45", "windows=3", "keep_points=true", "validation.every=5"
    whole = trained(tmp_path, DECAY, *words)
    assert summary(whole)["test_rel_l2"] < 1e-4
    assert summary(whole)["best"]["step"] > 30
    model = psqp.load_model(whole)
    edge = torch.tensor([[2 / 3]], dtype=torch.float64)
    torch.testing.assert_close(model.nets[0](edge), model.nets[1](edge), rtol=0, atol=1e-13)

    for step in (15, 23):  # at a window's end, and within one
        assert_same_run(killed_and_resumed(tmp_path, DECAY, step, *words), whole)
    longer = "train", whole / "config.yaml", "--out", whole, "steps=60", "--resume"
    assert "steps was 45" in refused(capsys, *longer)


def test_a_continuation_solves_each_value_in_turn(tmp_path):
    words = *NEWTON, *CONTINUED, "steps=40", "validation.every=12"
    whole = trained(tmp_path, DECAY, *words)
    t = torch.linspace(0, 2, 21)
    gaps = [((-rate * t).exp() - (-t).exp()).norm() / (-t).exp().norm() for rate in (0.2, 0.5)]
    errors = metrics(whole, "validation.csv")["validation_rel_l2"]
    assert list(errors[:2]) == pytest.approx(list(map(float, gaps)), rel=1e-2)
    assert summary(whole)["test_rel_l2"] < 1e-4
    assert_same_run(killed_and_resumed(tmp_path, DECAY, 17, *words), whole)


def test_sampled_constraints_move_and_resume(tmp_path):
    source = PROBLEM.replace(
        "psqp.PointConstraints(model, lambda net, t: net(t) - 1, self.tensor([[0.0]]))",
        "psqp.SampledConstraints(model, lambda net, t: net(t) - torch.sin(3 * t), "
        "np.linspace(0, 1, 99)[:, None], 2)",
    )
    words = "steps=40", "log_every=1", "optimizer.normal_step=full"
    whole = trained(tmp_path, source, *words)
    violations = metrics(whole)["violation"]
    assert violations[28] < 1e-3 < 0.1 < violations[29]
    assert_same_run(killed_and_resumed(tmp_path, source, 33, *words), whole)


def test_a_bundled_problem_hands_its_last_values_to_the_next_window(tmp_path):
    words = "problem.width=6", "problem.depth=2", "problem.fresh_points=60", "problem.constraints=2"
    words += "problem.edge_points=30", "windows=2", "steps=50", "schedule.decay=0"
    first, second = psqp.load_model(train("precise/kdv", tmp_path, *words)).nets
    pinned = torch.tensor([[-0.5, 0.5], [0.5, 0.5]], dtype=torch.float64)
    torch.testing.assert_close(first(pinned), second(pinned), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("source", "words", "message"),
    [
        (PROBLEM, ["windows=2"], "must give its first and last time as `span`"),
        (DECAY, ["windows=9"], "at least 9, not 5"),
        (DECAY, ["windows=2", "engine=fsdp"], "need engine=torch"),
        (DECAY, ["continuation.key=rate"], "needs both"),
        (DECAY, ["continuation.key=rat", "continuation.values=[1]"], "Did you mean 'rate'"),
        (DECAY, ["continuation.key=batch", "continuation.values=[0.5]"], "values: batch"),
    ],
)
def test_stages_that_cannot_be_are_named(source, words, message, tmp_path, capsys):
    assert message in refusal(capsys, tmp_path, source, *words)


def test_a_flat_or_overfitted_result_is_named(tmp_path, capsys):
    trained(tmp_path, DECAY, *NEWTON, "steps=9")
    assert "warning" not in capsys.readouterr().err
    trained(tmp_path, DECAY.replace("else 1.0", "else 0.0"), *NEWTON, "steps=15", out="flat")
    assert "the solution is flat" in capsys.readouterr().err
    few = "steps=9", "keep_points=true", "problem.batch=2"
    train(written(tmp_path, DECAY), tmp_path / "few", *NEWTON, *few)
    assert "the residual of equation is" in capsys.readouterr().err
