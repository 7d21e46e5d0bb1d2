"""The package as a whole: its wheel, its imports, and its public names."""

import ast
import zipfile

import pytest

import psqp_dist as psqp
from tests.launching import ROOT, finish, python, start, summary

# A module may import from its own layer and from later ones.
LAYERS = [
    {"__main__", "__init__"},
    {"cli"},
    {"studies", "doctor"},
    {"training"},
    {"problems", "deepspeed"},
    {"optimizers"},
    {"step"},
    {"constraints", "programs", "calculus"},
    {"jacobian", "projection", "errors"},
    {"linalg"},
    {"native", "parallel"},
    {"runtime"},
]


def test_imports_run_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "psqp_dist").rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("psqp_dist."):
                other = node.module.split(".")[1]
                assert other == own or depth[other] > depth[own], f"{path} imports {node.module}"


def test_importing_loads_nothing_beyond_torch():
    script = "import sys, psqp_dist; print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in python("-c", script).split()}
    assert not loaded & {"scipy", "matplotlib", "pydantic", "yaml", "ray", "deepspeed", "neuralop"}
    assert "psqp_dist" in loaded


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/api.md").read_text()
    for name in psqp.__all__:
        assert getattr(psqp, name).__doc__
        assert f"`{name}" in manual


@pytest.mark.parametrize("compiler", [True, False])
def test_the_wheel_trains_from_any_folder(compiler, tmp_path):
    tools = {} if compiler else {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT, env=tools)  # by its sdist
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    options = {"env": {"PYTHONPATH": str(tmp_path / "site")}, "cwd": tmp_path}
    script = "from psqp_dist.training.config.loading import BUNDLED_CONFIGS as c; print(c)"
    assert python("-c", script, **options).startswith(str(tmp_path / "site"))
    output = finish(start(["psqp", "train", "paper/spring", "steps=2"], **options))
    assert ("without its CPU kernels" not in output) == compiler
    assert summary(tmp_path / "runs/train-paper-spring")["steps"] == 2
