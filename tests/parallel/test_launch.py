"""The scripts in launch/, with this machine as every node."""

import os

import pytest

from tests.launching import ROOT, assert_same_run, finish, free_port, start, summary, train

WORDS = ["paper/spring", "dtype=float64", "steps=10", "device=cpu"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return train(WORDS[0], tmp_path_factory.mktemp("one"), *WORDS[1:])


def launch(script, out, **env):
    return start([ROOT / "launch" / script, *WORDS, "--out", out], env, cwd=ROOT)


def test_one_node(expected, tmp_path):
    finish(launch("one_node.sh", tmp_path, WORKERS="2"))
    assert summary(tmp_path)["world_size"] == 2
    assert_same_run(tmp_path, expected, 1e-8)


def test_two_torchrun_agents(expected, tmp_path):
    env = {"NODES": "2", "HEAD": "127.0.0.1", "PORT": str(free_port()), "WORKERS": "1"}
    agents = [launch("several_nodes.sh", tmp_path, NODE_RANK=rank, **env) for rank in "01"]
    for agent in agents:
        finish(agent)
    assert summary(tmp_path)["world_size"] == 2
    assert_same_run(tmp_path, expected, 1e-8)


def test_slurm_with_stand_ins_for_its_commands(expected, tmp_path):
    for name, body in {
        "scontrol": "echo 127.0.0.1; echo unused",
        "srun": 'echo "grace $TORCH_ELASTIC_SHUTDOWN_TIMEOUT"; SLURM_NODEID=0 "$@"',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {
        "SLURM_JOB_NODELIST": "nodes",
        "SLURM_NNODES": "1",
        "WORKERS": "1",
        "PORT": str(free_port()),
    }
    job = launch("slurm.sh", tmp_path / "run", PATH=f"{tmp_path}:{os.environ['PATH']}", **env)
    assert "grace 115" in finish(job)
    assert_same_run(tmp_path / "run", expected)


def test_the_ray_script_with_a_stand_in_for_ray(tmp_path):
    (tmp_path / "ray").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "ray").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HEAD": "127.0.0.1", "PORT": "7000"}
    head, worker = (
        finish(start([ROOT / "launch/ray_cluster.sh", role], env)) for role in ("head", "worker")
    )
    assert "--head --port 7000" in head
    assert "--address 127.0.0.1:7000" in worker
