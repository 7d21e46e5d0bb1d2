"""A mistake in a problem's file shows before the first step, and a late failure costs nothing."""

import re

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.cli import main
from tests.launching import summary, train
from tests.training.own import KNOWN, PROBLEM, refusal, trained, written

GROUPS = "\n    def parameter_groups(self, model):\n        return {}\n"
PLOT = "\n    def plot(self, figure, inputs, true, predicted):\n        {}\n"


def changed(old, new):
    assert old in PROBLEM + KNOWN
    return (PROBLEM + KNOWN).replace(old, new, 1)


MISTAKES = {
    r"SyntaxError.*\n.*mine.py, line 12: def model\(self\)$": changed("(self):", "(self)"),
    r"No module named 'nunpy'\n.*line 4": changed("numpy", "nunpy"),
    "SystemExit": PROBLEM + "raise SystemExit(2)",
    "Options must be a subclass": PROBLEM + "    class Options:\n        k = 1\n",
    r"in model: AttributeError.*\n.*line 13": changed("nn.Tanh", "nn.Tan"),
    "model must return a torch.nn.Module": changed("return nn.Seq", "nn.Seq"),
    "in constraints: TypeError.*NoneType": changed("return psqp.Point", "psqp.Point"),
    r"in constraints: NameError.*\n.*line 16": changed("net(t) - 1", "net(t) - one"),
    "terms must return a list": changed("return [psqp.Term", "[psqp.Term"),
    r"in terms\[0\]: RuntimeError.*\n.*line 19": changed("[[0.5], [1.0]]", "[0.5, 1.0]"),
    r"terms\[0\]: points must be": changed("self.tensor([[0.5], [1.0]])", "[[0.5], [1.0]]"),
    r"terms\[0\]: .* a row for each": changed("t: net(t),", "t: net(t).mean(),"),
    "no term depends on the weights": changed("t: net(t),", "t: net(t).detach(),"),
    r"in terms\[0\]: TypeError": changed("self.tensor([[0.5], [1.0]])", "lambda n: n, batch=2"),
    r"held_out gives true outputs of shape \(1, 2\)": changed("[[0.1]]", "[[0.1, 0.2]]"),
    "inputs of held_out.*RuntimeError": changed("[[0.7]]", "[[0.7, 0.2]]"),
    "held_out must return": changed(", self.tensor([[0.1]])", ""),
    "held_out.*NaN": changed("[[0.1]]", "[[np.nan]]"),
    r"held_out\('test'\): KeyError": changed("0.1", "{'validation': 1}[split]"),
    "in plot: NameError": PROBLEM + KNOWN + PLOT.format("axes.plot()"),
    "in plot: ValueError": PROBLEM + KNOWN + PLOT.format("figure.suptitle(r'$\\frac$')"),
    'each have "params"': PROBLEM + GROUPS.format("[{'lr': 0.1}]"),
    "no parameter of the model": PROBLEM + GROUPS.format("[{'params': torch.ones(1)}]"),
    "holds 0.bias twice": PROBLEM + GROUPS.format("2 * [{'params': model[0].bias}]"),
    "lr must be in": PROBLEM + GROUPS.format("[{'params': model.parameters(), 'lr': 3}]"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_the_folder_is_touched(message, tmp_path, capsys):
    said = refusal(capsys, tmp_path, MISTAKES[message])
    assert re.search(f"(?m){message}", said), said
    assert not (tmp_path / "run").exists()


def test_a_mistake_that_only_a_backward_pass_shows(tmp_path, capsys):
    source = changed("t: net(t),", "t: net(t).exp().add_(1),")
    assert "in the first step: RuntimeError" in refusal(capsys, tmp_path, source)


def test_debug_mode_adds_the_traceback(tmp_path, capsys, debug_mode):
    config = written(tmp_path, changed("nn.Tanh", "nn.Tan"))
    assert main(["train", str(config), "--out", str(tmp_path / "run"), debug_mode]) == 1
    assert "Traceback" in capsys.readouterr().err


@pytest.mark.parametrize(
    "failing",
    [
        "training.learning.learner.Learner.restore",
        "training.learning.measures.Measures.loss",
        "training.command.plot_curves",
    ],
)
def test_a_failure_after_training_leaves_the_weights(failing, tmp_path, capsys, monkeypatch):
    expected = psqp.load_model(trained(tmp_path, PROBLEM, out="whole")).state_dict()
    with monkeypatch.context() as patch:
        patch.setattr(f"psqp_dist.{failing}", lambda *args: 1 / 0)
        assert "The weights are safe" in refusal(capsys, tmp_path, PROBLEM, "restore=10")
    torch.testing.assert_close(psqp.load_model(tmp_path / "run").state_dict(), expected)
    assert summary(trained(tmp_path, PROBLEM, "restore=10", "--resume"))["steps"] == 5


@pytest.mark.parametrize(
    ("source", "words", "remark"),
    [
        (PROBLEM, ["problem.constraints=50"], "problem.constraints=50 is ignored"),
        (PROBLEM, ["optimizer.beta=0.5"], "optimizer.beta=0.5 is ignored"),
        (PROBLEM + KNOWN, ["validation.share=0.3"], "validation.share=0.3 is ignored"),
        (PROBLEM + PLOT.format("pass"), [], "plot is not called"),
        (
            PROBLEM + GROUPS.format("[{'params': model[0].parameters()}]"),
            [],
            "out 2.bias, 2.weight",
        ),
    ],
    ids=range(5),
)
def test_what_has_no_effect_is_named(source, words, remark, tmp_path, capsys):
    trained(tmp_path, source, *words)
    assert remark in capsys.readouterr().err


def test_a_key_that_is_read_only_in_a_loss_draws_no_warning(tmp_path, capsys):
    source = changed("t: net(t),", "t: net(t) * self.options.constraints,")
    trained(tmp_path, source, "problem.constraints=2")
    train("spring", tmp_path / "spring", "steps=1")
    assert "ignored" not in capsys.readouterr().err
