"""Terms and splits on a `Dataset`, against loops that are written by hand."""

import multiprocessing
import os
import signal
import time
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

import psqp_dist as psqp
from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.datasets.feed import Feed
from psqp_dist.training.datasets.items import Request, items_of
from psqp_dist.training.datasets.loader import Loader
from psqp_dist.training.datasets.order import Shuffle
from psqp_dist.training.learning.building import build
from psqp_dist.training.learning.terms import sources_of
from psqp_dist.training.rehearsal import rehearsed
from tests.launching import assert_same_run, metrics, refused, summary, train
from tests.support import assert_same_weights, mlp
from tests.training import fields
from tests.training.fields import Labelled, Pairs, reads_in
from tests.training.own import PROBLEM, refusal, written

CPU = torch.device("cpu")
ALONE = "loader.workers=0"
FULL = "optimizer.normal_step=full"


@pytest.fixture
def config(tmp_path):
    return fields.configured(tmp_path)


@pytest.fixture
def reads(tmp_path, monkeypatch):
    monkeypatch.setenv("READS", str(tmp_path / "reads"))
    return lambda: reads_in(tmp_path / "reads")


def indices_of_step(step, count=23, batch=5):
    items = items_of(Pairs("", count), "data", 0)
    return items.indices(items.of_step(step, batch, slice(None)))


def batch_of(indices):
    return default_collate([Labelled(23, 0.0)[index] for index in indices])


@pytest.mark.parametrize("count", [1, 2, 3, 16, 17, 1000])
def test_a_shuffle_is_a_permutation(count):
    assert sorted(Shuffle(count, "key")) == list(range(count))


def test_neighbours_in_a_shuffle_are_any_pair_alike():
    pairs = Counter((Shuffle(5, key)[0], Shuffle(5, key)[1]) for key in range(2000))
    assert len(pairs) == 20
    assert sum((seen - 100) ** 2 / 100 for seen in pairs.values()) < 44  # χ² of 19, at 0.1%


def test_an_epoch_repeats_no_item_and_the_next_has_another_order():
    first, second = (
        [i for step in steps for i in indices_of_step(step)] for steps in (range(1, 5), range(5, 9))
    )
    assert len(set(first)) == len(set(second)) == 20
    assert set(first) != set(second)


@pytest.mark.parametrize("follows", [False, True])
def test_a_run_is_a_plain_loop(follows, config, tmp_path):
    words = f"problem.follows={follows}", FULL, "micro_batch=2", "optimizer.weight_decay=0.5"
    run = train(config, tmp_path / "run", *words)

    problem, model = build(load_config(config), CPU)
    constraints = problem.constraints(model)
    mean = psqp.PointConstraints(model, fields.mean_error, batch_of([0]))
    last = psqp.PointConstraints(model, lambda net, x: net(x)[:, 2], torch.zeros(1, 4))
    if follows:
        constraints |= {"mean": mean, "positive": psqp.Bounded(last, lower=0.0)}
    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full", weight_decay=0.5)
    losses, violations = [], []
    for step in range(1, 7):
        batch = batch_of(indices_of_step(step))
        mean.points, last.points = {"x": batch["x"], "y": batch["y"]}, batch["x"]
        optimizer.zero_grad()
        loss = 0.7 * fields.error(model, batch).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        violations.append(optimizer.info.violation)

    assert_same_weights(psqp.load_model(run), model, 1e-10)
    assert metrics(run)["loss"] == pytest.approx(losses, rel=1e-5)
    assert metrics(run)["violation"] == pytest.approx(violations, rel=1e-5, abs=1e-12)
    everything = batch_of(range(23))
    expected = {"loss": 0.7 * fields.error(model, everything).square().mean().item()}
    for split in ("validation", "test"):
        x, y = default_collate([problem.held_out(split)[index] for index in range(11)])
        expected[f"{split}_rel_l2"] = ((model(x) - y).norm() / y.norm()).item()
    c = [constraints["origin"]()]
    if follows:
        c += [fields.mean_error(model, everything), model(everything["x"])[:, 2].clamp(max=0)]
    expected["constraint_max"] = torch.cat(c).abs().max().item()
    assert {key: summary(run)[key] for key in expected} == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("method", ["sqp-adam", "sqp-gauss-newton", "adam"])
def test_neither_a_resume_nor_the_workers_change_random_items(method, config, tmp_path):
    words = "problem.jitter=0.3", "problem.follows=true", f"optimizer.name={method}"
    words += "problem.batch=2", "problem.items=7"
    whole = train(config, tmp_path / "whole", *words, ALONE)
    run = train(config, tmp_path / "run", *words, "steps=2", f"loader.workers={method == 'adam':d}")
    train(config, run, *words, ALONE, "--resume")
    assert_same_run(run, whole)
    assert summary(run)["constraint_max"] == summary(whole)["constraint_max"]


def test_an_item_has_new_random_numbers_in_each_epoch_and_takes_none_of_the_models():
    items = items_of(Labelled(1, 1.0), "data", 0)
    before = torch.get_rng_state(), np.random.get_state()[1]
    found = Loader().read(items, [Request(range(1), epoch) for epoch in (0, 1, 0)])
    first, second, again = (batch["x"] for batch in found)
    assert torch.equal(first, again)
    assert not torch.equal(first, second)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


@pytest.mark.parametrize("generator", ["np.random", "np.random.default_rng()"])
def test_an_items_own_generator_gets_a_warning(generator, tmp_path):
    noisy = f"""
class Noisy(torch.utils.data.TensorDataset):
    def __getitem__(self, index):
        return {generator}.random(1)
"""
    source = PROBLEM.replace("self.tensor([[0.5], [1.0]])", "Noisy(torch.ones(4)), batch=2")
    learner, _ = rehearsed(load_config(written(tmp_path, source + noisy)), CPU, None)
    warned = any("changed between two reads" in remark for remark in learner.remarks)
    assert warned == generator.endswith("()")


def test_a_trillion_items_are_sampled_and_only_by_workers(config, tmp_path, reads, capsys):
    words = f"problem.items={10**12}", "problem.judged=false", "validation.items=40"
    with mock.patch("psqp_dist.training.learning.held_out.VALIDATED_POINTS", 10):
        train(config, tmp_path / "run", *words)
    assert "final loss is measured on 40 of the 999,999,999,990 items" in capsys.readouterr().err
    _, indices, readers, _ = zip(*reads(), strict=True)
    assert len(set(indices)) == 6 * 5 + 40 + 10
    assert max(indices) > 10**11
    assert os.getpid() not in readers
    assert not multiprocessing.active_children()


def test_the_next_steps_are_read_ahead_and_none_after_the_last(reads):
    loader = Loader(1)
    feed = Feed(items_of(Pairs("data", 23), "data", 0), 5, Ranks(CPU), loader)
    feed.share(2, 3)
    deadline = time.monotonic() + 60
    while len(reads()) < 10 and time.monotonic() < deadline:
        time.sleep(0.01)
    loader.close()
    assert [read[1] for read in reads()] == indices_of_step(2) + indices_of_step(3)
    assert not multiprocessing.active_children()


def test_kept_items_are_validated_and_not_trained_on(config, tmp_path):
    words = "problem.judged=false", "problem.follows=true", "validation.share=0.2", ALONE
    run = train(config, tmp_path / "run", *words)
    trained, kept = items_of(Pairs("", 23), "data", 0).split(4)
    epoch = trained.indices(trained.of_step(1, 19, slice(None)))
    unseen = sorted(set(range(23)) - set(epoch))
    assert unseen == sorted(kept.indices(Request(range(4))))
    model = psqp.load_model(run)
    for key, indices in [("loss", epoch), ("validation_loss", unseen)]:
        loss = 0.7 * fields.error(model, batch_of(indices)).square().mean()
        assert summary(run)[key] == pytest.approx(loss.item(), rel=1e-12)
    for key, indices in [("constraint_max", epoch), ("validation_violation", unseen)]:
        violation = fields.mean_error(model, batch_of(indices)).abs().max()
        assert summary(run)[key] == pytest.approx(violation.item(), rel=1e-12)


def test_an_unconstrained_run_logs_the_violation_at_each_steps_batch(config, tmp_path):
    words = "problem.follows=true", "optimizer.name=adam", ALONE
    before = psqp.load_model(train(config, tmp_path / "run", *words, "steps=2"))
    run = train(config, tmp_path / "run", *words, "steps=3", "--resume")
    violation = fields.mean_error(before, batch_of(indices_of_step(3))).abs().max()
    assert metrics(run)["mean"][-1] == pytest.approx(violation.item(), rel=1e-5)


def test_the_picture_has_the_first_test_items(config, tmp_path):
    with (
        mock.patch("psqp_dist.training.learning.known._SHOWN_NUMBERS", 28),
        mock.patch("psqp_dist.training.command.plot_curves"),
        mock.patch("psqp_dist.training.command.draw_prediction") as draw,
    ):
        run = train(config, tmp_path / "run", ALONE, pictures=True)
    _, _, known, predicted = draw.call_args.args
    x, y = default_collate([fields.pair(100 + index) for index in range(7)])
    torch.testing.assert_close((known.true, predicted), (y, psqp.load_model(run)(x)))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("raise", "item {} of data cannot be read: OSError: a torn file"),
        ("SIGKILL", "a worker died while it read item {} of data"),
    ],
)
def test_an_unreadable_item_is_named_and_the_run_resumes(kind, message, config, tmp_path, capsys):
    index = indices_of_step(4)[2]
    words = "checkpoint_every=1", "loader.workers=1"
    with (
        mock.patch.dict(os.environ, FAULT=f"{kind} {index}"),
        mock.patch("torch.utils.data._utils.MP_STATUS_CHECK_INTERVAL", 0.05),
    ):
        found = refused(capsys, "train", config, "--out", tmp_path / "run", *words)
    assert message.format(index) in found
    assert kind == "SIGKILL" or "step-000000003" in found  # a dead worker's last batches are lost
    assert not multiprocessing.active_children()
    run = train(config, tmp_path / "run", ALONE, "--resume")
    assert_same_run(run, train(config, tmp_path / "whole", ALONE))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_worker_outlasts_the_signals_that_ask_a_run_to_stop(number, monkeypatch):
    monkeypatch.setenv("FAULT", f"{number.name} 1")
    (batch,) = Loader(1).read_few(items_of(Labelled(3, 0.0), "data", 0), Request(range(3)))
    assert batch["index"].tolist() == [0, 1, 2]


class Listed(Dataset):
    def __init__(self, *items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


def unsendable():
    class Word(str):
        pass

    return torch.zeros(1), Word("a")


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([torch.zeros(2), torch.zeros(2), torch.zeros(3)], "items 0 and 2 of data .* same keys"),
        ([{"x": 1.0}, {"y": 1.0}], "items 0 and 1 of data .*KeyError"),
        ([(1.0, 2.0), (1.0, None)], "item 1 of data cannot go into a batch: .*NoneType"),
        ([unsendable()], "item 0 of data cannot go into a batch: .*local object"),
    ],
)
def test_items_that_make_no_batch_are_named(items, message):
    with pytest.raises(UserError, match=message):
        Loader(1).read_few(items_of(Listed(*items), "data", 0), Request(range(len(items))))


class Stream(IterableDataset):
    def __iter__(self):
        yield torch.zeros(1)


SOME = TensorDataset(torch.zeros(9, 1))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (psqp.Term(print, Stream(), batch=2), "IterableDataset.*__len__ and __getitem__"),
        (psqp.Term(print, DataLoader(SOME), batch=2), "the loader's .dataset"),
        (psqp.Term(print, Dataset(), batch=2), "Define __len__"),
        (psqp.Term(print, Listed(), batch=2), "Listed has no items"),
        (psqp.Term(print, SOME), "needs a batch size"),
        (psqp.Term.squared(print, SOME, batch=2, candidates=4), "With a Dataset, leave it out"),
    ],
)
def test_unfit_data_sets_are_refused(term, message):
    with pytest.raises(UserError, match=rf"terms\[0\]: .*{message}"):
        sources_of([term], mlp())


HELD_OUT = "    def held_out(self, split):\n        return torch.utils.data.TensorDataset({})\n"
FOLLOWING = """
    def constraints(self, model):
        return psqp.BatchConstraints(model, lambda net, t: {})
"""


@pytest.mark.parametrize(
    ("method", "words", "message"),
    [
        (HELD_OUT.format("torch.ones(3, 1)"), [], "must be a pair (inputs, true output)"),
        (
            HELD_OUT.format("torch.ones(3, 1), torch.tensor([[1], [1], [torch.nan]])"),
            [],
            "item 2 of held_out('validation') has NaN",
        ),
        (FOLLOWING.format("net(t).mean()"), [], "a row for each of its 2 points"),
        (FOLLOWING.format("net(t) - net(t).mean()"), [], "changes with the other points"),
        (FOLLOWING.format("net(t).mean()"), ["micro_batch=1"], "a row for each of its 2 points"),
        (FOLLOWING.format("net(t) - net(t).mean()"), ["micro_batch=1"], "with the other points"),
        (FOLLOWING.format("net(t), 'data'"), [], "follows 'data', which is no term"),
        (FOLLOWING.format("net(t)"), ["restore=1e-9"], "on the last batch alone"),
    ],
)
def test_unfit_splits_and_constraints_are_refused(method, words, message, tmp_path, capsys):
    assert message in refusal(capsys, tmp_path, PROBLEM + method, *words)


def test_coupled_constraints_on_items_are_refused_when_a_pass_has_one(tmp_path, capsys):
    items = "torch.utils.data.TensorDataset(torch.arange(40.0)[:, None]), batch=4"
    problem = PROBLEM.replace("self.tensor([[0.5], [1.0]])", items).replace("net(t),", "net(t[0]),")
    coupled = FOLLOWING.format("net(t[0]) - net(t[0]).mean()")
    assert "with the other points" in refusal(capsys, tmp_path, problem + coupled, "micro_batch=1")
