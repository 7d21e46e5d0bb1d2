"""What is decided about devices before any work reaches one."""

import os
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.errors import UserError
from psqp_dist.jacobian import rows
from psqp_dist.linalg.projector import Projection, Projector
from psqp_dist.parallel.placement import require_supported
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training import processes
from psqp_dist.training.learning.engines import DeepSpeedEngine
from tests.forking import forked_python
from tests.jacobian.cases import CASES
from tests.support import mlp, points, value_residual


@pytest.fixture
def machine(monkeypatch):
    """Pretends that there are four accelerators of a kind, and collects those made current."""

    def pretend(kind):
        chosen = []
        monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
        monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device(kind))
        monkeypatch.setattr(torch.accelerator, "device_count", lambda: 4)
        monkeypatch.setattr(torch.accelerator, "set_device_index", chosen.append)
        return chosen

    return pretend


@pytest.mark.parametrize(("kind", "backend"), [("cuda", "nccl"), ("xpu", "xccl")])
def test_each_rank_takes_its_own_gpu_and_one_backend(kind, backend, machine, monkeypatch):
    chosen = machine(kind)
    assert processes.choose_device(f"{kind}:2") == torch.device(kind, 2)
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert processes.choose_device("auto") == torch.device(kind, 3)
    assert (chosen, processes.backend_for(torch.device(kind))) == ([2, 3], backend)
    with pytest.raises(UserError, match="every rank of this node on one GPU"):
        processes.choose_device(f"{kind}:1")
    with pytest.raises(UserError, match=f"no hpu device; its GPUs are {kind}"):
        processes.choose_device("hpu")


def test_mps_is_passed_over_or_refused_by_name(machine):
    machine("mps")
    assert processes.choose_device("auto").type == "cpu"
    with pytest.raises(UserError, match="no float64"):
        processes.choose_device("mps")
    with pytest.raises(TypeError, match="no float64"):
        require_supported([SimpleNamespace(device=torch.device("mps"))])


def test_a_model_still_on_the_cpu_sends_from_the_gpu_whatever_the_backends_name():
    with (
        mock.patch.multiple(
            dist,
            is_initialized=lambda: True,
            get_rank=lambda group: 0,
            get_world_size=lambda group: 2,
            get_backend=lambda group: "undefined",
            get_backend_config=lambda group: "cuda:nccl",
        ),
        mock.patch("torch.cuda.current_device", return_value=1),
    ):
        assert Ranks(torch.device("cpu")).device == torch.device("cuda", 1)


def test_a_failed_rank_does_not_wait_to_end_the_group(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(processes, "_STORES", {})
    monkeypatch.setattr(dist, "rendezvous", lambda *args, **kwargs: iter([(None, 0, 2)]))
    with (
        mock.patch.multiple(processes, join=mock.DEFAULT, attempt_store=mock.DEFAULT),
        mock.patch.object(dist, "destroy_process_group") as destroy,
    ):
        with pytest.raises(KeyError), processes.process_group(torch.device("cpu")):
            raise KeyError
        assert not destroy.called
        with processes.process_group(torch.device("cpu")):
            pass
        assert destroy.called


@pytest.mark.parametrize(
    ("case", "stage"), [("values", "read_factors"), ("complex", "per_point_rows")]
)
def test_running_out_of_memory_once_costs_no_speed(case, stage):
    model = CASES[case].model()
    optimizer = psqp.SQP(
        model.parameters(), psqp.PointConstraints(model, value_residual, points(3))
    )
    with (
        mock.patch.object(rows, stage, side_effect=torch.OutOfMemoryError),
        pytest.raises(torch.OutOfMemoryError),
    ):
        optimizer.step()
    optimizer.step()
    assert "backward pass" not in optimizer.info.route


def test_recurrent_layers_run_without_cudnn():
    model, seen = nn.GRU(2, 3).double(), []
    model.register_forward_hook(lambda *args: seen.append(torch.backends.cudnn.enabled))
    psqp.SQP(model.parameters(), lambda: model(points(2))[0]).step()
    assert (seen, torch.backends.cudnn.enabled) == ([False], True)


@pytest.mark.skipif(torch.__version__ < (2, 9), reason="they came with torch 2.9")
def test_torchs_newer_precision_switches_come_back(request):
    switches = torch.backends.mkldnn.matmul
    request.addfinalizer(lambda: setattr(switches, "fp32_precision", "none"))
    switches.fp32_precision, model, seen = "bf16", mlp(), []
    model.register_forward_hook(lambda *args: seen.append(switches.fp32_precision))
    psqp.SQP(model.parameters(), lambda: model(points(2))).step()
    assert (seen, switches.fp32_precision) == (["ieee"], "bf16")


def test_the_doctor_on_two_ranks(tmp_path):
    output = forked_python(
        "-m", "psqp_dist", "doctor", "--device", "cpu", "--out", tmp_path, ranks=2
    )
    assert all(word in output for word in (torch.__version__, "rank 1", "over gloo", "dense ref"))
    assert (output.count(" ok: "), os.listdir(tmp_path)) == (5, [])


def test_the_doctor_finds_a_wrong_step(tmp_path, capsys):
    with mock.patch.object(Projector, "project", lambda self, g, *_: Projection(g.mul_(1.1), g)):
        assert main(["doctor", "--out", str(tmp_path)]) == 1
    assert "FAILED: three steps end" in capsys.readouterr().out


def test_deepspeed_is_told_the_runs_device(monkeypatch):
    model, told = mlp(), []

    def initialize(*args):
        told.append(os.environ["DS_ACCELERATOR"])
        return SimpleNamespace(device=torch.device("cuda", 0))  # as if imported earlier

    monkeypatch.setattr("psqp_dist.deepspeed.initialize", initialize)
    with mock.patch.dict(os.environ, DS_ACCELERATOR="cuda"):
        with pytest.raises(UserError, match="Set DS_ACCELERATOR=cpu"):
            DeepSpeedEngine(model, psqp.SQP(model.parameters(), []), None, 0)
        assert told == ["cpu"]
