"""neuraloperator's unchanged models and losses in the trainer, by the manual's problem."""

import re

import pytest
import torch

import psqp_dist as psqp
from tests.launching import ROOT, assert_same_run, summary
from tests.training.darcy_files import write_darcy_files
from tests.training.own import trained

PAGE = (ROOT / "docs/frameworks.md").read_text()
PROBLEM = re.search(r"(?ms)^# darcy_fields.py\n(.*?)^```", PAGE)[1]
MODEL = "FNO((8, 8), 1, 1, hidden_channels=8, n_layers=2)"
# Its entry `_metadata` then lies in another model's state dict.
WRAPPED = "torch.nn.Sequential(FNO((4, 4), 1, 1, hidden_channels=3, n_layers=1))"
VARIANTS = {
    "as it is, under FSDP2": (PROBLEM, "dtype=float32", "engine=fsdp"),
    "factorized, wrapped, and in complex128": (
        PROBLEM.replace(MODEL, WRAPPED).replace("FNO", "TFNO").replace("H1Loss", "LpLoss"),
        "dtype=float64",
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_an_fno_trains_resumes_and_loads(name, tmp_path):
    assert MODEL in PROBLEM
    source, *words = VARIANTS[name]
    words += ["optimizer.name=sqp-adam", "restore=1e-5"]
    write_darcy_files(tmp_path)
    whole = trained(tmp_path, source, *words, "steps=2", out="whole")
    trained(tmp_path, source, *words, "steps=1")
    run = trained(tmp_path, source, *words, "steps=2", "--resume")
    assert_same_run(run, whole)

    model = psqp.load_model(run)
    assert any(param.is_complex() for param in model.parameters())
    data = torch.load(tmp_path / "darcy_train_16.pt")
    x, y = (data[key][:4, None].to(next(model.parameters()).dtype.to_real()) for key in "xy")
    assert summary(run)["constraint_max"] <= 1e-5
    assert (model(x) - y).mean((1, 2, 3)).abs().max() <= 2e-5
