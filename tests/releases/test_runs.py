"""Every optimizer takes the release's seeded steps, and goes on from what that stored."""

import io
import pickle

import pytest
import torch

import psqp_dist as psqp
from tests.launching import ROOT, python
from tests.releases import runs
from tests.support import record

STORED = ROOT / "tests/formats/1-at-1433e9d"


def assert_near(found, expected, run):
    """The release's own runs on one and two ranks differ by a tenth of this, or less."""
    exact = 1e-12 if run[1] == "equalities" else 1e-7
    tolerance = 3e-6 if run[0] == "gauss-newton" else exact
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)


def as_saved_by_the_release(optimizer):
    """Before its first step, the release's state had no scalars."""
    state = optimizer.state_dict()
    state["param_groups"][0]["psqp"] = record(optimizer)._replace(scalars={}).text()
    optimizer.load_state_dict(state)


def assert_reproduced(run, file):
    """Among bounds a new first-order optimizer takes other steps, but the release's state not."""
    has_changed = run[0] in runs.FIRST_ORDER and run[1] != "equalities"
    found = runs.outcome(*run, prepare=as_saved_by_the_release if has_changed else None)
    expected = torch.load(STORED / file)[", ".join(run)]
    for name in ("weights", "restored"):
        assert_near(found[name], expected[name], run)
    figures = slice(3) if run[0] == "gauss-newton" and run[1] != "equalities" else slice(None)
    assert_near(found["figures"][figures], expected["figures"][figures], run)


def assert_continues(run, form, file, final):
    saved = torch.load(STORED / file)[", ".join(run)]
    if form == "pickle":
        net, optimizer = pickle.loads(saved["pickle"])
        torch.testing.assert_close(runs.figures(optimizer.info), saved["figures"])
        net, optimizer = pickle.loads(pickle.dumps((net, optimizer)))
    else:
        net, optimizer = runs.started(*run)
        net.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
    runs.advance(net, optimizer, run[2], range(runs.STEPS // 2, runs.STEPS))
    assert_near(runs.weights(net), torch.load(STORED / final)[", ".join(run)]["weights"], run)


@pytest.mark.parametrize("run", runs.RUNS, ids=", ".join)
def test_the_steps_are_the_releases(run):
    assert_reproduced(run, "runs.pt")


@pytest.mark.parametrize("form", ["pickle", "state dict"])
@pytest.mark.parametrize("run", runs.STORED, ids=", ".join)
def test_what_the_release_stored_continues(run, form):
    assert_continues(run, form, "optimizers.pt", "runs.pt")


def test_a_pickle_may_be_what_first_imports_the_package():
    script = (
        "import pickle, sys, torch;"
        "name = b'cpsqp_dist.optimizers.gauss_newton.optimizer\\nSQPGaussNewton\\n.';"
        "print(pickle.loads(name).__name__);"
        "print([pickle.loads(s['pickle'])[1].info.rank for s in torch.load(sys.argv[1]).values()])"
    )
    ranks = [int(s["figures"][2]) for s in torch.load(STORED / "optimizers.pt").values()]
    assert python("-c", script, STORED / "optimizers.pt", cwd=ROOT).split("\n")[:2] == [
        "SQPGaussNewton",
        str(ranks),
    ]


def test_a_new_pickle_names_only_the_public_classes():
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name if module.startswith("psqp_dist") else None)
            return super().find_class(module, name)

    for run in runs.STORED:
        net, optimizer = runs.started(*run)
        runs.advance(net, optimizer, run[2], range(2))
        copy = Reader(io.BytesIO(pickle.dumps(optimizer))).load()
        assert repr(copy.info) == repr(optimizer.info)
    assert named - {*psqp.__all__, None} == {"StepInfo"}
