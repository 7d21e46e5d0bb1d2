"""The examples, at small sizes."""

from tests.launching import ROOT, python, reference_data


def results(name, *words, ranks=1):
    lines = [
        line.split() for line in python(ROOT / "examples" / name, *words, ranks=ranks).splitlines()
    ]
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
