"""`psqp train` on 2 and 3 ranks against one process, with resumes between them."""

import json
import multiprocessing
import os
import shutil
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch.distributed as dist

from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import share
from psqp_dist.training.config.loading import load_config, parse_overrides
from tests.launching import assert_same_run, summary, train
from tests.parallel.on_ranks import run_scenarios
from tests.test_examples import darcy_results
from tests.training import fields
from tests.training.darcy_files import write_darcy_files
from tests.training.own import INVERSE, written
from tests.training.test_checkpoints import WORDS
from tests.training.test_datasets import indices_of_step

# name: (config and overrides, the steps before and after the resume, the tolerance)
RUNS = {
    "spring": (["paper/spring", "dtype=float64"], 13, 30, 1e-8),
    "chemistry": (["paper/chemistry", "dtype=float64"], 2, 4, 1e-8),
    "burgers": (["paper/burgers", "dtype=float64"], 2, 3, 1e-8),
    "darcy": (
        ["paper/darcy", "optimizer.name=sqp-heavy-ball", "problem.constraints=7"],
        1,
        3,
        2e-5,
    ),
    "soap": (["spring", "schedule.decay=0"], 13, 30, 1e-8),
    "adamw": (["spring", "schedule.decay=0", "optimizer.name=projected-adamw"], 13, 30, 1e-8),
    "adam": (["paper/spring", "dtype=float64", "optimizer.name=adam"], 2, 5, 1e-8),
    "free soap": (["spring", "schedule.decay=0", "optimizer.name=soap"], 2, 12, 1e-8),
    "gauss-newton": (
        ["precise/shock", "schedule.decay=0", "problem.width=5", "problem.fresh_points=301"],
        3,
        6,
        1e-7,
    ),
    "own": (["mine.yaml", "restore=1e-12", "validation.every=3"], 4, 7, 1e-8),
    "data sets": (
        [
            "fields",
            "problem.follows=true",
            "problem.jitter=0.1",
            "problem.batch=2",
            "loader.workers=0",
        ],
        2,
        4,
        1e-8,
    ),
    "idle ranks": (
        ["paper/spring", "dtype=float64", "problem.constraints=1", "problem.batch=0.03"],
        2,
        5,
        1e-8,
    ),
}


def run(name, out, finish=True, *flags):
    (config, *words), part, whole, _ = RUNS[name]
    config = Path(os.environ["RUNS"], "mine.yaml") if name == "own" else config
    config = fields.configured(os.environ["RUNS"]) if config == "fields" else config
    return train(config, out, *words, f"steps={whole if finish else part}", *flags)


def copied(source, target):
    if dist.get_rank() == 0:
        shutil.copytree(source, target)
    dist.barrier()
    return target


def on_ranks(name):
    root, size = Path(os.environ["RUNS"]) / name, dist.get_world_size()
    run(name, root / f"{size}")
    if size == 2:
        run(name, root / "part", False)
    run(name, copied(root / "part", root / f"2 to {size}"), True, "--resume")


def fault_on_the_last_rank(kind, error, message):
    from psqp_dist.training.command import train

    root, size = Path(os.environ["RUNS"]), dist.get_world_size()
    fault = {"FAULT": f"{kind} {size - 1} 25 {root / f'struck-{kind}-{size}'}"}
    with mock.patch.dict(os.environ, fault), pytest.raises(error, match=message):
        train(load_config("spring", parse_overrides(WORDS)), root / f"{kind}-{size}", "new", False)


def unreadable_item():
    """It is the last rank's, in step 3. Until then each rank's workers read its share alone."""
    from psqp_dist.training.command import train

    root, rank, size = Path(os.environ["RUNS"]), dist.get_rank(), dist.get_world_size()
    index, reads = indices_of_step(3)[-1], root / f"reads-{rank}-of-{size}"
    settings = {"steps": 3, "checkpoint_every": 2, "loader.workers": 1}
    with (
        mock.patch.dict(os.environ, FAULT=f"raise {index}", READS=str(reads)),
        pytest.raises(UserError, match=f"(?s)item {index} of data cannot be read.*step-000000002"),
    ):
        train(load_config(fields.configured(root), settings), root / f"torn-{size}", "new", False)
    own = {i for step in (1, 2, 3) for i in indices_of_step(step)[share(5, rank, size)]}
    read = {(i, parent) for name, i, _, parent in fields.reads_in(reads) if name == "data"}
    assert read == {(i, os.getpid()) for i in own - {index}}
    assert not multiprocessing.active_children()


def fno_example():
    """Under FSDP2, in the launch of two ranks."""
    root = Path(os.environ["RUNS"])
    if dist.get_world_size() == 2:
        with mock.patch.multiple(
            dist, init_process_group=mock.DEFAULT, destroy_process_group=mock.DEFAULT
        ):
            found = darcy_results(root, "--fsdp")
        if dist.get_rank() == 0:
            (root / "fno.json").write_text(json.dumps(found))


SCENARIOS = {name: partial(on_ranks, name) for name in RUNS} | {
    "the FNO example": fno_example,
    "nan": partial(
        fault_on_the_last_rank, "nan", ValueError, "step 25: the gradient .*step-000000020"
    ),
    "raise": partial(fault_on_the_last_rank, "raise", KeyError, "(?s)a fault in the loss.*step 25"),
    "an unreadable item": unreadable_item,
}


@pytest.fixture(scope="module")
def launches(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    with mock.patch.dict(os.environ, RUNS=str(root)):
        written(root, INVERSE)
        write_darcy_files(root)
        yield root, [run_scenarios(__name__, ranks, root) for ranks in (2, 3)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_ranks(launches, name):
    for failures in launches[1]:
        assert not failures[name], failures[name]


@pytest.mark.parametrize("name", RUNS)
def test_ranks_end_at_one_process_s_weights(launches, name):
    root, tolerance = launches[0] / name, RUNS[name][-1]
    one = run(name, root / "1")
    run(name, shutil.copytree(root / "part", root / "2 to 1"), True, "--resume")
    for other in ("2", "3", "2 to 1", "2 to 3"):
        assert_same_run(root / other, one, tolerance)
    assert_same_run(root / "2 to 2", root / "2")
    assert summary(root / "3")["world_size"] == 3
    assert summary(root / "3")["loss"] == pytest.approx(summary(one)["loss"], rel=100 * tolerance)
    if name == "data sets":
        for key in ("validation_rel_l2", "test_rel_l2", "constraint_max"):
            assert summary(root / "3")[key] == pytest.approx(summary(one)[key], rel=tolerance)


def test_the_fno_example_under_fsdp_matches_one_process(launches):
    root = launches[0]
    found = json.loads((root / "fno.json").read_text())
    assert found == pytest.approx(darcy_results(root), rel=1e-3, abs=1e-5)
