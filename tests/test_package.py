"""The package as a whole: its wheel, its imports, and its public names."""

import ast
import symtable
import zipfile

import pytest

import psqp_dist as psqp
from tests.launching import ROOT, finish, python, start, summary

PACKAGE = ROOT / "psqp_dist"
# A module may import from its own layer and from later ones.
LAYERS = [
    {"__main__", "__init__"},
    {"cli"},
    {"studies", "doctor", "deepxde"},
    {"training"},
    {"problems", "deepspeed", "retired"},
    {"collocation"},
    {"optimizers"},
    {"step"},
    {"calculus"},
    {"jacobian"},
    {"linalg", "constraints"},
    {"native", "parallel"},
    {"runtime", "errors"},
]
CORE = ["optimizers", "step", "calculus", "jacobian", "linalg", "constraints", "native", "runtime"]


def modules(folder=""):
    return {path: ast.parse(path.read_text()) for path in (PACKAGE / folder).rglob("*.py")}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def public_definitions(scope):
    for node in scope.body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and not node.name.startswith("_"):
            yield node
            if isinstance(node, ast.ClassDef):
                yield from public_definitions(node)


def test_imports_run_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path, tree in modules().items():
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for name in imported(tree):
            package, _, rest = name.partition(".")
            other = rest.partition(".")[0]
            if package == "psqp_dist" and other in depth:
                assert other == own or depth[other] > depth[own], f"{path} imports {name}"


@pytest.mark.parametrize("folder", CORE)
def test_the_core_communicates_only_through_the_parallel_folder(folder):
    found = modules(folder)
    assert found
    for path, tree in found.items():
        assert not [name for name in imported(tree) if name.startswith("torch.distributed")], path


def test_every_public_function_and_class_has_a_docstring():
    missing = [
        f"{path}: {node.name}"
        for path, tree in modules().items()
        for node in public_definitions(tree)
        if not ast.get_docstring(node)
    ]
    assert not missing


def test_importing_loads_nothing_beyond_torch():
    script = "import sys, psqp_dist; print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in python("-c", script).split()}
    assert not loaded & {"scipy", "matplotlib", "pydantic", "yaml", "ray", "deepspeed", "neuralop"}
    assert "psqp_dist" in loaded


def test_the_benchmarks_import_only_names_that_exist():
    """They are too slow to run here, and some need other packages."""
    for path in (ROOT / "benchmarks").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith(
                ("benchmarks.", "psqp_dist.")
            )
            source = ROOT / node.module.replace(".", "/") if is_ours else ROOT
            if not source.is_dir():
                table = symtable.symtable(source.with_suffix(".py").read_text(), "", "exec")
                defined = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_local()}
                assert {alias.name for alias in node.names} <= defined, (path.name, node.module)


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
