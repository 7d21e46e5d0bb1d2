"""An install whose kernels are missing or out of date says so, and takes the same steps."""

import shutil

import pytest

from psqp_dist.native import library
from tests.jacobian.cases import CASES, check


@pytest.fixture(autouse=True)
def _load_anew():
    library.library.cache_clear()
    yield
    library.library.cache_clear()


def not_built(monkeypatch, folder):
    monkeypatch.setattr(library, "MODULE", "psqp_dist.native._absent")
    return "not built"


def out_of_date(monkeypatch, folder):
    sources = shutil.copytree(library.SOURCES, folder / "csrc")
    (sources / "machine.h").write_text("// newer")
    monkeypatch.setattr(library, "SOURCES", sources)
    return "built from other sources"


def old_processor(monkeypatch, folder):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    monkeypatch.setattr("torch.backends.cpu.get_cpu_capability", lambda: "DEFAULT")
    return "AVX2"


@pytest.mark.parametrize("fault", [not_built, out_of_date, old_processor])
def test_the_cause_is_logged_once(fault, monkeypatch, tmp_path, caplog):
    cause = fault(monkeypatch, tmp_path)
    assert check(CASES["jets"])
    assert library.library() is None
    assert caplog.text.count(cause) == 1
