"""A run folder stands alone."""

import importlib.util
import shutil
import sys

import pytest
import torch

import psqp_dist as psqp
from psqp_dist.training.config.yaml_files import dump_yaml, read_yaml
from tests.launching import assert_same_run, refused, train
from tests.training.own import PROBLEM, trained, written

T = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None]
SOURCE = (
    PROBLEM.replace("nn.Tanh()", "layers.Scaled()").replace("import numpy", "import layers, numpy")
    + "\nSTART = float((Path(__file__).parent / 'start.txt').read_text())\n"
)
NEIGHBOURS = {
    "layers.py": (
        "import torch\n"
        "class Scaled(torch.nn.Module):\n"
        "    def forward(self, x):\n"
        "        from parts.inner import scale\n"
        "        from mine import START\n"
        "        return START * scale * x.tanh()\n"
    ),
    "parts/__init__.py": "",
    "parts/inner.py": "from . import numbers\nimport parts.numbers as same\nscale = same.SCALE\n",
    "parts/numbers.py": "SCALE = 1.0\n",
    "unrelated.py": "raise SystemExit\n",
    "start.txt": "1",
}
# It needs the package `late` only for a vector, which no training gives it.
LAYER = """
import importlib, torch
class Late(torch.nn.Module):
    def forward(self, x):
        return importlib.import_module("late.numbers").SCALE * x if x.ndim == 1 else x.tanh()
"""
LATE_SOURCES = {
    "in the problem's file": PROBLEM.replace("nn.Tanh()", "Late()") + LAYER,
    "in a neighbour": "import early\n" + PROBLEM.replace("nn.Tanh()", "early.Late()"),
    "in a neighbour from importlib": (
        "import importlib\n"
        + PROBLEM.replace("nn.Tanh()", "importlib.import_module('early').Late()")
    ),
}


@pytest.fixture
def work(tmp_path):
    for name, text in NEIGHBOURS.items():
        (tmp_path / "work" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "work" / name).write_text(text)
    return tmp_path / "work"


@pytest.fixture
def late_work(tmp_path):
    (tmp_path / "early.py").write_text(LAYER)
    (tmp_path / "late").mkdir()
    (tmp_path / "late/numbers.py").write_text("from late_scale import SCALE\n")
    (tmp_path / "late_scale.py").write_text("SCALE = 3.0\n")
    yield tmp_path
    for name in ("early", "late", "late.numbers", "late_scale"):
        sys.modules.pop(name, None)


def edit(work):
    (work / "parts/numbers.py").write_text("SCALE = 2.0\n")


def test_a_run_outlives_edits_and_a_move(work, tmp_path):
    before = psqp.load_model(trained(work, SOURCE))(T)
    copied = {p.name for p in (work / "run/problem_files").rglob("*.py")}
    assert copied == {"mine.py", "layers.py", "__init__.py", "inner.py", "numbers.py"}
    edit(work)
    edited = psqp.load_model(trained(work, SOURCE, out="edited"))
    moved = shutil.move(work / "run", tmp_path / "moved")
    assert torch.equal(psqp.load_model(moved)(T), before)
    assert not torch.equal(edited(T), before)
    assert "layers" not in sys.modules

    shutil.move(work / "start.txt", moved / "problem_files")
    shutil.rmtree(work)
    assert torch.equal(psqp.load_model(moved)(T), before)
    assert_same_run(train(moved / "config.yaml", tmp_path / "again"), moved)
    assert_same_run(train(moved / "config.yaml", moved, "--overwrite"), tmp_path / "again")


def test_a_resume_goes_on_with_the_runs_own_copy_and_says_so(work, capsys):
    whole, part = trained(work, SOURCE, "steps=9", out="whole"), trained(work, SOURCE)
    edit(work)
    copy = (part / "problem_files/mine.py").stat()
    trained(work, SOURCE, "steps=9", "--resume")
    assert (part / "problem_files/mine.py").stat().st_mtime_ns == copy.st_mtime_ns
    assert "files have changed since this run began" in capsys.readouterr().err
    assert_same_run(part, whole)
    other = f"problem.name={shutil.copy(work / 'mine.py', work / 'other.py')}"
    words = "train", work / "mine.yaml", other, "--out", part, "--resume"
    assert "problem.name was" in refused(capsys, *words)


def test_a_folder_that_only_names_its_file_opens_and_gains_a_copy(work):
    whole, run = trained(work, SOURCE, "steps=9", out="whole"), trained(work, SOURCE)
    before, content = psqp.load_model(run)(T), read_yaml(run / "config.yaml")
    content["problem"]["name"] = str(work / "mine.py")
    (run / "config.yaml").write_text(dump_yaml(content))
    shutil.rmtree(run / "problem_files")
    assert torch.equal(psqp.load_model(run)(T), before)
    trained(work, SOURCE, "steps=9", "--resume")
    edit(work)
    assert torch.equal(psqp.load_model(run)(T), psqp.load_model(whole)(T))


def test_a_neighbour_does_not_hide_an_installed_module(tmp_path):
    written(tmp_path, PROBLEM)
    for name in ("numpy", "pathlib", "psqp_dist"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit\n")
    assert [p.name for p in trained(tmp_path, PROBLEM).glob("problem_files/*.py")] == ["mine.py"]


@pytest.mark.parametrize("place", LATE_SOURCES)
def test_a_loaded_model_finds_a_neighbour_through_importlib(late_work, place):
    path = list(sys.path)
    model = psqp.load_model(trained(late_work, LATE_SOURCES[place]))
    assert "late" not in sys.modules
    assert model[1](torch.ones(1)).item() == 3
    assert sys.path == path


def test_other_code_does_not_find_a_problems_neighbours(late_work):
    psqp.load_model(trained(late_work, PROBLEM))
    assert importlib.util.find_spec("late_scale") is None


def test_a_late_neighbour_does_not_hide_an_installed_module(late_work, monkeypatch):
    model = psqp.load_model(trained(late_work, LATE_SOURCES["in a neighbour"]))
    (late_work / "installed").mkdir()
    (late_work / "installed/late_scale.py").write_text("SCALE = 4.0\n")
    monkeypatch.syspath_prepend(late_work / "installed")
    assert model[1](torch.ones(1)).item() == 4
