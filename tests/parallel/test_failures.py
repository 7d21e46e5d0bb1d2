"""An error on one rank, at the start of each of our functions in turn, stops all ranks with it."""

import os
import shutil
import sys
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.disk import claims, tensor_trees
from psqp_dist.training.loop import Run
from psqp_dist.training.records import checkpoints
from tests.parallel.on_ranks import scenario_test, sharded
from tests.support import OPTIMIZERS, jet_residual, mlp, points, take_steps

PACKAGE = str(Path(psqp.__file__).parent)
GUARD = ("ranks.py", "channel.py", "frames.py")
# The entries that start the guard, and the clean-up after it.
OUTSIDE = {"FirstOrderOptimizer.step", "ConstrainedOptimizer._in_step"}
OUTSIDE |= {"Run.__init__", "Run.advance"}
OUTSIDE |= {"Run._explained", "Run.close", "RunFolder.close", "Lock.release"}
OUTSIDE |= {"decode"}  # first called for the config, before there is a run


@contextmanager
def tracing(on_call):
    def trace(frame, event, arg):
        code = frame.f_code
        ours = code.co_filename.startswith(PACKAGE) and not code.co_filename.endswith(GUARD)
        if ours and not code.co_name.startswith("<"):
            on_call(code)

    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(None)


def fail_everywhere(prepare, files, check=lambda: None):
    """`prepare()` returns the work. Each rank in turn fails in each function of `files`."""
    called, count = {}, 0
    work = prepare()
    with tracing(lambda code: called.setdefault((code.co_filename, code.co_qualname))):
        work()
    everyones = [None] * dist.get_world_size()
    dist.all_gather_object(everyones, list(called))
    for rank, places in enumerate(everyones):
        for file, name in places:
            if name in OUTSIDE or not any(part in file for part in files):
                continue

            def fail(code, file=file, name=name, rank=rank):
                if (code.co_filename, code.co_qualname, dist.get_rank()) == (file, name, rank):
                    raise torch.OutOfMemoryError(f"in {name}")

            work, error = prepare(), None
            try:
                with tracing(fail):
                    work()
            except Exception as caught:
                error = caught
            errors = [None] * dist.get_world_size()
            dist.all_gather_object(errors, error and str(error))
            assert all(errors) == any(errors), (name, errors)
            assert all(f"in {name}" in text for text in errors if text), (name, errors)
            count += any(errors)
            check()
    assert count > 15


def in_a_step(name, normal_step):
    def prepare():
        model = mlp()
        constraints = [
            psqp.PointConstraints(model, jet_residual, points(20)),
            lambda: model[0].bias.sum(),
        ]
        optimizer = OPTIMIZERS[name](model.parameters(), constraints, 1e-3, normal_step=normal_step)
        return partial(take_steps, model, optimizer, 1)

    return prepare


def started(mode, steps):
    config = load_config("spring", {"steps": steps, "schedule.decay": 0.0, "problem.width": 4})
    return Run(config, Path(os.environ["RUNS"]) / "run", torch.device("cpu"), mode)


def in_a_checkpoint_or_a_resume():
    out = Path(os.environ["RUNS"])
    with closing(started("overwrite", 2)) as run:
        run.advance(2)
    if dist.get_rank() == 0:
        shutil.copytree(out / "run", out / "kept")

    def work():
        with closing(started("resume", 3)) as run:
            run.advance(3)

    def prepare():
        if dist.get_rank() == 0:
            shutil.rmtree(out / "run")
            shutil.copytree(out / "kept", out / "run")
        dist.barrier()
        return work

    def check():
        found = checkpoints.listed(out / "run/checkpoints")
        assert "step-000000002" in [path.name for path in found]
        assert {tensor_trees.verify(path) for path in found} == {1}
        dist.barrier()

    files = ("records/", "disk/", "loop.py", "/sharded", "/shards")
    fail_everywhere(prepare, files, check)


def a_folder_that_is_not_shared(command):
    own = Path(os.environ["RUNS"]) / f"node-{dist.get_rank()}" / command
    own.mkdir(parents=True)
    words = ["train", "paper/spring", "steps=2"] if command == "train" else ["doctor"]
    with mock.patch.object(claims, "SHARING_SECONDS", 0.2), mock.patch("builtins.print") as said:
        assert main([*words, "--out", str(own)]) == 1
    assert dist.get_rank() or "all nodes share" in str(said.call_args_list)


def the_same_error_twice():
    model, error = mlp(), KeyError("again")
    failing = mock.Mock(side_effect=error) if dist.get_rank() else lambda: model(points(2))
    optimizer = psqp.SQP(model.parameters(), failing)
    for _ in range(2):
        with pytest.raises(KeyError, match="again"):
            optimizer.step()


def ranks_out_of_step_are_told():
    model = mlp()
    optimizer = psqp.SQP(model.parameters(), lambda: model(points(2)))
    with pytest.raises(RuntimeError, match="out of step"):
        optimizer.consolidate_state_dict() if dist.get_rank() else optimizer.step()


STAGES = ("optimizers/", "constraints/", "layout", "jets.py")
MESSAGES = ("exchange.py", "local_rows.py", "mesh.py", "layout.py")
SCENARIOS = {
    "a scaled step": sharded(
        partial(fail_everywhere, in_a_step("projected-adamw", "scaled"), STAGES[::2])
    ),
    "an exchange": sharded(partial(fail_everywhere, in_a_step("sqp-adam", "scaled"), MESSAGES)),
    "a full step": partial(fail_everywhere, in_a_step("sqp-soap", "full"), STAGES),
    **{c: partial(a_folder_that_is_not_shared, c) for c in ("train", "doctor")},
    **{
        f.__name__: f
        for f in (in_a_checkpoint_or_a_resume, the_same_error_twice, ranks_out_of_step_are_told)
    },
}


test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=2)
