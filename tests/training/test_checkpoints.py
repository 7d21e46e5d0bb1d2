"""Checkpoints under signals, kills, damage and a full disk."""

import errno
import hashlib
import io
import json
import os
import pickle
import shutil
import signal
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.distributed.checkpoint.metadata import _MEM_FORMAT_ENCODING

from psqp_dist.cli import main
from psqp_dist.training.disk import lock, tensor_trees
from psqp_dist.training.records.checkpoints import listed
from tests.launching import (
    ROOT,
    Bomb,
    assert_same_run,
    command,
    finish,
    python,
    refused,
    start,
    train,
)

WORDS = (
    f"problem.name={Path(__file__).with_name('faulty.py')}",
    "steps=40",
    "checkpoint_every=10",
    "log_every=1",
)
TRAIN = ("train", "spring", *WORDS, "--out")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train("spring", tmp_path_factory.mktemp("whole"), *WORDS)


def fault(kind, rank, tmp_path):
    return {"FAULT": f"{kind} {rank} 25 {tmp_path / 'struck'}"}


def newest(run):
    return listed(run / "checkpoints")[0]


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    """A run that was stopped at step 25."""
    monkeypatch.setenv(*fault("SIGINT", 0, tmp_path).popitem())
    assert main([*TRAIN, str(tmp_path / "run")]) == 130
    return tmp_path / "run"


def test_ctrl_c_saves(interrupted, whole):
    assert newest(interrupted).name == "step-000000025"
    assert_same_run(train("spring", interrupted, *WORDS, "--resume"), whole)


@pytest.mark.parametrize(("kind", "status", "step"), [("SIGTERM", 143, 25), ("SIGKILL", -9, 20)])
def test_signals(kind, status, step, whole, tmp_path):
    run = tmp_path / "run"
    python("-m", "psqp_dist", *TRAIN, run, env=fault(kind, 0, tmp_path), status=status)
    assert newest(run).name == f"step-{step:09d}"
    with (run / "metrics.csv").open("a") as file:
        file.write("2")  # a row that the kill cut short
    assert_same_run(train("spring", run, *WORDS, "--resume"), whole)


def test_a_kill_at_every_write(whole, tmp_path, monkeypatch):
    """The folder as it stands at each sync, rename and removal is what a kill there would leave."""
    run, moments, copying = tmp_path / "run", {}, []

    def watched(function):
        def call(*args, **kwargs):
            if not copying:
                copying.append(True)
                files = tuple(
                    sorted((str(p), p.is_file() and p.stat().st_size) for p in run.rglob("*"))
                )
                # One save that replaces a checkpoint stands for the others.
                steps = (
                    len((run / "metrics.csv").read_text().splitlines()) - 1
                    if (run / "metrics.csv").exists()
                    else 0
                )
                if files not in moments and steps in (0, 30):
                    moments[files] = shutil.copytree(run, tmp_path / str(len(moments)))
                copying.clear()
            return function(*args, **kwargs)

        return call

    with monkeypatch.context() as patch:
        for name in ("fsync", "rename", "replace", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        train("spring", run, *WORDS)
    assert len(moments) > 8
    for left in moments.values():
        assert_same_run(train("spring", left, *WORDS, "--resume"), whole)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.distcp", flip_a_byte),
        (".metadata", Path.unlink),
        ("checksums.json", lambda path: path.write_text("{")),
    ],
)
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(
    pattern, damage, interrupted, whole, capsys
):
    damage(next(newest(interrupted).glob(pattern)))
    train("spring", interrupted, *WORDS, "--resume")
    printed = capsys.readouterr()
    assert "step-000000025 is damaged" in printed.err
    assert "resuming at step 20" in printed.out
    assert_same_run(interrupted, whole)


def replace_with_checksum(checkpoint, name, content):
    (checkpoint / name).write_bytes(content)
    checksums = json.loads((checkpoint / "checksums.json").read_text())
    checksums[name] = hashlib.sha256(content).hexdigest()
    (checkpoint / "checksums.json").write_text(json.dumps(checksums))


def test_a_checkpoint_cannot_run_code(interrupted, tmp_path, capsys):
    for checkpoint in listed(interrupted / "checkpoints"):
        replace_with_checksum(checkpoint, ".metadata", pickle.dumps(Bomb(tmp_path / "ran")))
    assert "could run code" in refused(capsys, *TRAIN, interrupted, "--resume")
    assert not (tmp_path / "ran").exists()


def test_a_checkpoints_tensors_cannot_run_code(interrupted, tmp_path, capsys):
    (data,) = newest(interrupted).glob("*.distcp")
    payload = pickle.dumps(Bomb(tmp_path / "ran"), 2)
    content = data.read_bytes().replace(b"PK\x03\x04", b"\0" * 4)
    replace_with_checksum(newest(interrupted), data.name, payload + content[len(payload) :])
    assert "cannot be read" in refused(capsys, *TRAIN, interrupted, "--resume")
    assert not (tmp_path / "ran").exists()


def test_a_newer_format_is_refused(interrupted, capsys):
    replace_with_checksum(newest(interrupted), "index.json", b'{"format": 99}')
    assert "needs a newer psqp_dist" in refused(capsys, *TRAIN, interrupted, "--resume")


def test_a_full_disk_is_named_and_costs_nothing(interrupted, whole, capsys, monkeypatch):
    def fsync(descriptor):
        if any((interrupted / "checkpoints").glob(".partial/*.distcp")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        message = refused(capsys, *TRAIN, interrupted, "--resume")
    assert "the disk is full" in message
    assert "step-000000025" in message
    assert_same_run(train("spring", interrupted, *WORDS, "--resume"), whole)


def test_torchrun_restarts_a_killed_worker_from_the_checkpoint(whole, tmp_path):
    words = command(
        "-m", "psqp_dist", *TRAIN, tmp_path / "run", ranks=2, options=["--max-restarts=1"]
    )
    assert "resuming at step 20" in finish(start(words, fault("SIGKILL", 1, tmp_path)))
    assert_same_run(tmp_path / "run", whole, 1e-8)


def test_sigterm_on_one_rank_saves_on_all(whole, tmp_path):
    run = tmp_path / "run"
    output = python(
        "-m",
        "psqp_dist",
        *TRAIN,
        run,
        ranks=2,
        env=fault(signal.SIGTERM.name, 1, tmp_path),
        status=None,
    )
    assert "stopped at step 25" in output
    assert_same_run(train("spring", run, *WORDS, "--resume"), whole, 1e-8)


def test_a_checkpoint_that_lacks_a_ranks_file_is_damaged(tmp_path):
    path = shutil.copytree(newest(ROOT / "tests/formats/1/sqp-adam"), tmp_path / "step")
    checksums = json.loads((path / "checksums.json").read_text())
    del checksums["__1_0.distcp"]  # as when rank 0 never saw it
    (path / "checksums.json").write_text(json.dumps(checksums))
    (path / "__1_0.distcp").unlink()
    with pytest.raises(tensor_trees.Damaged, match=r"lacks __1_0\.distcp"):
        tensor_trees.verify(path)


def test_a_restart_resumes_only_what_its_own_launch_began(interrupted, capsys, monkeypatch):
    before = (interrupted / "metrics.csv").read_text()
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    monkeypatch.setenv("TORCHELASTIC_RESTART_COUNT", "1")
    assert "already holds an unfinished run" in refused(capsys, *TRAIN, interrupted)
    assert (interrupted / "metrics.csv").read_text() == before


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_lock_ends_with_its_holder(has_flock, tmp_path, monkeypatch):
    take = partial(lock.Lock, tmp_path / "lock", wait_seconds=1.0, beat_seconds=0.02)
    if not has_flock:
        monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOSYS, "none")))
    (tmp_path / "lock").write_text("left by a killed run")
    held = take()
    with pytest.raises(lock.Taken):
        take()
    held.release()
    take().release()


def test_an_enumeration_pickled_by_name_is_read_but_no_other_attribute():
    def read(owner, name):
        by_name = type("ByName", (), {"__reduce__": lambda self: (getattr, (owner, name))})
        return tensor_trees.MetadataUnpickler(io.BytesIO(pickle.dumps(by_name()))).load()

    assert read(_MEM_FORMAT_ENCODING, "TORCH_CHANNELS_LAST").name == "TORCH_CHANNELS_LAST"
    with pytest.raises(tensor_trees.Damaged, match="could run code"):
        read(torch.Size, "__subclasses__")
