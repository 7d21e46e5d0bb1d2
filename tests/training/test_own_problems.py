"""What `psqp train` does for a problem of the user's own."""

import json
import shutil

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.training.config.loading import bundled_configs, load_config
from psqp_dist.training.records.sheets import PLAIN
from psqp_dist.training.rehearsal import rehearsed
from tests.launching import assert_same_run, metrics, refused, summary, train
from tests.training.own import INVERSE, KNOWN, PROBLEM, refusal, trained, written

SOAP = "optimizer.name=sqp-soap", "optimizer.lr=1e-2", "optimizer.normal_step=full"


def strictly(path):
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(word))


def test_an_inverse_problem_in_two_stages(tmp_path):
    first = trained(tmp_path, INVERSE, *SOAP, "steps=250", "schedule.decay=0.5", pictures=True)
    found, table = summary(first), metrics(first)
    assert found["parameters"] == {"k": pytest.approx(30, abs=4)}
    assert list(table) == [*PLAIN, "data", "equation", "start", "low", "k"]
    assert (table["k"][0], table["lr"][0], max(table["low"])) == (1, 1e-2, 0)
    assert table["k"][-1] == found["parameters"]["k"]  # its own rate has decayed to 0 too
    assert table["start"] == table["violation"]
    assert np.add(table["data"], table["equation"]) == pytest.approx(table["loss"])
    assert metrics(first, "validation.csv")["step"] == [100, 200, 250]
    assert (first / "curves.png").read_bytes().startswith(b"\x89PNG")

    words = "optimizer.name=sqp-gauss-newton", f"init={first}"
    whole = trained(tmp_path, INVERSE, *words, "steps=30", out="whole")
    assert metrics(whole)["k"][0] == found["parameters"]["k"]
    assert summary(whole)["parameters"]["k"] == pytest.approx(30, abs=1e-3)
    part = trained(tmp_path, INVERSE, *words, out="part")
    shutil.rmtree(first)
    assert_same_run(trained(tmp_path, INVERSE, *words, "steps=30", "--resume", out="part"), whole)
    assert metrics(part)["data"][0] + metrics(part)["equation"][0] == metrics(part)["loss"][0]


def test_init_takes_another_dtype_and_names_what_it_cannot_take(tmp_path, capsys):
    coarse = trained(tmp_path, PROBLEM, "dtype=float32", out="coarse")
    fine = trained(tmp_path, PROBLEM, f"init={coarse / 'best.safetensors'}", "seed=1", out="fine")
    assert metrics(fine)["loss"][0] == pytest.approx(summary(coarse)["loss"], rel=1e-5)
    assert "init: " in refusal(capsys, tmp_path, PROBLEM, f"init={tmp_path / 'none'}")
    assert "do not fit" in refusal(capsys, tmp_path, PROBLEM.replace("8", "9"), f"init={fine}")
    words = "train", fine / "config.yaml", f"init={fine}", "--out", fine, "--overwrite"
    assert "would replace" in refused(capsys, *words)


@pytest.mark.parametrize("method", ["sqp-adam", "adam"])
def test_restore_ends_on_the_constraints_and_leaves_the_checkpoint_alone(method, tmp_path):
    words = f"optimizer.name={method}", "schedule.decay=0"
    run = trained(tmp_path, PROBLEM, *words)
    assert summary(run)["constraint_max"] > 0.1
    trained(tmp_path, PROBLEM, *words, "restore=1e-13", "--resume")
    start = psqp.load_model(run)(torch.zeros(1, 1, dtype=torch.float64)).item()
    assert abs(start - 1) == summary(run)["constraint_max"] <= 1e-13
    trained(tmp_path, PROBLEM, *words, "steps=9", "--resume")
    assert_same_run(run, trained(tmp_path, PROBLEM, *words, "steps=9", out="whole"))


def test_a_restore_that_falls_short_says_so(tmp_path, capsys):
    trained(tmp_path, PROBLEM.replace("net(t) - 1", "net(t).square() + 1"), "restore=1e-9")
    assert "restore=1e-09 got no further than 1.0" in capsys.readouterr().err


def test_the_best_weights_are_kept_across_a_resume(tmp_path):
    source = PROBLEM + KNOWN.replace("0.1", "0.99")
    words = *SOAP, "validation.every=2", "tensorboard=true"
    run = trained(tmp_path, source, *words, "steps=30")
    trained(tmp_path, source, *words, "steps=40", "log_every=3", "--resume")
    table, best = metrics(run, "validation.csv"), summary(run)["best"]
    assert table["step"] == list(range(2, 41, 2))
    assert metrics(run)["step"] == [1, 10, 20, 30, 33, 36, 39, 40]
    assert best["step"] <= 30
    assert best["validation_rel_l2"] == min(table["validation_rel_l2"])
    value = psqp.load_model(run, best=True)(torch.tensor([[0.7]], dtype=torch.float64)).item()
    assert abs(value - 0.99) / 0.99 == pytest.approx(best["validation_rel_l2"])

    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("metrics/loss")
    assert [event.value for event in events] == pytest.approx(metrics(run)["loss"], rel=1e-6)


def test_a_small_loss_off_the_constraints_is_not_the_best(tmp_path):
    source = PROBLEM.replace("[[0.5], [1.0]]", "[[0.0]]").replace("t: net(t),", "t: 9 * net(t),")
    run = trained(tmp_path, source, "optimizer.lr=0.2", "steps=40", "validation.every=1")
    assert summary(run)["best"]["violation"] <= 1e-2
    assert summary(run)["best"]["validation_loss"] > metrics(run)["loss"][0]


UNSEEN = PROBLEM.replace("[[0.0]]", "self.rng('edge').random((3, 1))") + (
    """
    def terms(self):
        self.seen = [], []

        def noting(k):
            return lambda net, t: self.seen[k].extend(t.flatten().tolist()) or net(t).square()

        return [
            psqp.Term(noting(0), np.linspace(0, 1, 50)[:, None]),
            psqp.Term(noting(1), lambda rng, count: rng.random((count, 1)), batch=8),
        ]
"""
)


@pytest.mark.parametrize("shared", [False, True])
def test_without_held_out_it_validates_where_it_does_not_train(shared, tmp_path):
    source = UNSEEN.replace("self.seen = ", "self.rng('edge'); " * shared + "self.seen = ")
    config = load_config(written(tmp_path, source), {"optimizer.normal_step": "full"})
    learner, measures = rehearsed(config, torch.device("cpu"), None)
    for _ in range(3):
        learner.backward()
        learner.update()
    trained_on = [set(points) for points in learner.problem.seen]
    for points in learner.problem.seen:
        points.clear()
    learner.restore(1e-12)
    found, unseen = measures.validate(), learner.problem.seen
    assert (len(trained_on[0]), len(unseen[0])) == (45, 5)
    assert not any(map(set.intersection, trained_on, unseen))
    means = [learner.model(torch.tensor(p).double()[:, None]).square().mean() for p in unseen]
    assert found["validation_loss"] == pytest.approx(sum(means).item())
    assert found["violation"] < 1e-12
    assert (found["validation_violation"] < 1e-12) == shared


def test_true_values_of_zero_give_the_root_mean_square_and_valid_json(tmp_path):
    run = trained(tmp_path, PROBLEM + KNOWN.replace("0.1", "0.0"))
    value = psqp.load_model(run)(torch.tensor([[0.7]], dtype=torch.float64)).item()
    assert strictly(run / "summary.json")["test_rel_l2"] == pytest.approx(abs(value))
    run = trained(tmp_path, PROBLEM + KNOWN.replace("0.7", "np.nan"), out="nan")
    assert strictly(run / "summary.json")["test_rel_l2"] is None


NAMES = ["loss", "=1+1", 'a,"b"', "two\r\nlines", r"$\frac{$", "_hidden", "热", "\x1b[2J"]


def test_names_stay_plain_text(tmp_path, monkeypatch):
    from psqp_dist.training.records import plots

    source = PROBLEM + (
        "    def terms(self):\n"
        f"        return [psqp.Term.squared(lambda net, t: net(t), np.ones((1, 1)), w, name=name)"
        f" for w, name in enumerate({NAMES!r})]\n"
        "    def constraints(self, model):\n"
        "        return {'=1+1': lambda: model[0].bias[0]}\n"
    )
    figures, save = [], plots.save_figure
    monkeypatch.setattr(plots, "save_figure", lambda *args: figures.append(save(*args) or args[0]))
    trained(tmp_path, source)
    table = metrics(trained(tmp_path, source, "steps=9", "--resume", pictures=True))
    assert list(table)[5:] == ["term: loss", "term: =1+1", *NAMES[2:], "condition: =1+1"]
    assert table[NAMES[3]] == pytest.approx([3 * value for value in table["term: =1+1"]])
    shown = [text.get_text() for text in figures[0].axes[0].get_legend().get_texts()]
    assert shown[1:] == [*NAMES[:3], r"two\r\nlines", *NAMES[4:7], r"\x1b[2J"]


TWO_INPUTS = PROBLEM.partition("class")[0] + (
    """
class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))

    def forward(self, x, t):
        return self.net(torch.column_stack([x, t]))


def by_autograd(net, points):
    return torch.autograd.grad(net(*points).sum(), points[1], create_graph=True)[0] - 1


def by_derivatives(net, points):
    return psqp.derivatives(net, points, [1])[1] - 1


class Mine(psqp.Problem):
    def model(self):
        return Net()

    def terms(self):
        draw = lambda rng, count: (rng.random((count, 1)), rng.random(count))
        return [psqp.Term.squared(RESIDUAL, draw, batch=16)]

    def constraints(self, model):
        return psqp.PointConstraints(model, lambda net, p: net(*p), (np.zeros(1), np.zeros(1)))

    def held_out(self, split):
        x, t = self.rng(split).random((2, 9, 1))
        return (x, t), t

    def plot(self, figure, inputs, true, predicted):
        x, t = inputs
        figure.subplots().scatter(x, t, c=predicted - true)
"""
)


@pytest.mark.parametrize("method", ["sqp-adam", "sqp-gauss-newton"])
def test_numpy_points_two_inputs_and_autograd(method, tmp_path):
    runs = [
        trained(tmp_path, TWO_INPUTS.replace("RESIDUAL", by), f"optimizer.name={method}", out=by)
        for by in ("by_autograd", "by_derivatives")
    ]
    assert_same_run(*runs, 1e-8)
    x, t = torch.from_numpy(np.random.default_rng([0, *b"test"]).random((2, 9, 1)))
    error = (psqp.load_model(runs[0])(x, t) - t).norm() / t.norm()
    assert summary(runs[0])["test_rel_l2"] == pytest.approx(error.item())


def test_new_writes_a_problem_that_trains_to_its_solution(tmp_path, capsys):
    assert main(["new", str(tmp_path / "my: pendulum")]) == 0
    run = train(tmp_path / "my: pendulum.yaml", tmp_path / "run")
    assert "warning" not in capsys.readouterr().err
    t = np.linspace(0, 2, 21)
    true = solve_ivp(lambda _, u: [u[1], -4 * np.sin(u[0])], (0, 2), [2, 0], t_eval=t, rtol=1e-11)
    found = psqp.load_model(run)(torch.from_numpy(t[:, None]))[:, 0].tolist()
    assert found == pytest.approx(true.y[0], abs=1e-5)
    assert "overwritten" in refused(capsys, "new", tmp_path / "my: pendulum.py")
    assert "is empty" in refused(capsys, "new", "")


def test_list_and_version(capsys):
    assert main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        *bundled_configs()
    ]
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"psqp {psqp.__version__}\n"
