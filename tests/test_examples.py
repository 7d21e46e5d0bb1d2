"""The examples, at small sizes."""

import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from unittest import mock

import pytest
import torch

from tests.forking import forked_python
from tests.jacobian.test_layers import tiny_gpt
from tests.launching import ROOT, reference_data
from tests.training.darcy_files import write_darcy_files


def output(path, *words):
    """In this process, which saves the seconds that torch takes to load."""
    try:
        with (
            mock.patch.object(sys, "argv", list(map(str, [path, *words]))),
            redirect_stdout(StringIO()) as text,
        ):
            runpy.run_path(path, run_name="__main__")
    finally:
        torch.set_default_dtype(torch.float32)
    return text.getvalue()


def results(name, *words, ranks=1):
    path = str(ROOT / "examples" / name)
    text = forked_python(path, *words, ranks=ranks) if ranks > 1 else output(path, *words)
    lines = [line.split() for line in text.splitlines()]
    return {line[0]: float(line[1]) for line in lines if len(line) == 2 and line[1][-1].isdigit()}


def test_poisson():
    found = results("poisson.py", "--steps=800")
    assert found["violation"] < 1e-12
    assert found["error"] < 1e-2


def test_inverse():
    found = results("inverse.py", "--steps=700")
    assert found["violation"] < 1e-12
    assert abs(found["kappa"] - 0.1) < 0.01


def test_fairness_on_two_ranks():
    found = results("fairness.py", "--steps=400", ranks=2)
    assert found["gap"] < 0.01
    assert found["accuracy"] > 0.72


def test_burgers_shock():
    assert results("burgers_shock.py", "--steps=30")["violation"] < 1e-2


def test_burgers_shock_nears_the_reference():
    found = results(
        "burgers_shock.py", "--steps=800", "--reference", reference_data("burgers_shock.mat")
    )
    assert found["violation"] < 1e-5
    assert found["error"] < 0.3


@pytest.mark.parametrize(("name", "error"), [("obstacle.py", 0.1), ("monotone.py", 0.2)])
def test_bounds_at_ten_thousand_points(name, error):
    found = results(name, "--steps=130")
    assert found["violation"] <= 1e-12
    assert found["between"] < 1e-2
    assert found["error"] < error


def test_fairness_bands():
    found = results("fairness_bands.py", "--steps=500")
    assert [abs(found[f"gap{group}"]) for group in (0, 1)] == pytest.approx([0.05] * 2, abs=0.01)
    assert max(abs(found[f"gap{group}"]) for group in range(5)) < 0.065
    assert found["accuracy"] > 0.82


def darcy_results(folder, *words):
    return results("darcy_fno.py", folder, "--epochs=1", "--fields=20", "--width=3", *words)


def test_a_tfno_in_neuraloperators_trainer(tmp_path):
    found = darcy_results(write_darcy_files(tmp_path), "--factorized")
    assert found["violation"] <= 1e-5 < found["arriving"]


def test_fine_tuning_a_tiny_language_model(tmp_path):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    from examples import fine_tune

    words = " ".join([*fine_tune.timetable(50), *fine_tune.ANSWERS, *fine_tune.ANSWERS.values()])
    vocabulary = {word: i for i, word in enumerate(dict.fromkeys(["<end>", *words.split()]))}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, "<end>"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<end>").save_pretrained(tmp_path)
    tiny_gpt(torch.float32).save_pretrained(tmp_path)
    found = results("fine_tune.py", "--model", tmp_path, "--steps=40")
    assert found["bounded_drift"] < 0.0201 < found["plain_drift"] / 2
    assert found["bounded_loss"] == pytest.approx(found["plain_loss"], abs=0.1)
