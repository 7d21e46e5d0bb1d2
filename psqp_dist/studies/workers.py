"""The processes of one trial: the trial's own, or several Ray actors in a process group."""

import os
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import ray
import torch
import torch.distributed as dist
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from psqp_dist.errors import UserError
from psqp_dist.studies.gpus import Seat, hide_gpus, share_gpus
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.trials import final_validation
from psqp_dist.training.config.loading import make_config
from psqp_dist.training.config.yaml_files import Yaml
from psqp_dist.training.learning.measures import Figures
from psqp_dist.training.loop import Run
from psqp_dist.training.processes import choose_device, join

Address = tuple[str, int]  # a host and a port


class Report(NamedTuple):
    """What a trial has measured at a rung, and what the user should know."""

    figures: Figures
    remarks: list[str]


class Worker:
    """One rank of a trial."""

    def __init__(self) -> None:
        self._store: dist.Store | None = None
        self._run: Run | None = None

    def seat(self) -> Seat:
        """Its node and its GPU."""
        gpus = ",".join(map(str, ray.get_gpu_ids()))
        return Seat(ray.get_runtime_context().get_node_id(), gpus)

    def listen(self) -> Address:
        """On rank 0: open the store at which the others meet."""
        host = ray.util.get_node_ip_address()
        listener = socket.create_server((host, 0))  # the store's own would be on every interface
        port = listener.getsockname()[1]
        self._store = dist.TCPStore(
            host, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        return host, port

    def start(
        self,
        content: Yaml,
        out: Path,
        resources: Resources,
        seats: Sequence[Seat],
        rank: int,
        meeting: Address | None,
    ) -> None:
        """Join the trial's other ranks at `meeting`, and open or resume its run in `out`."""
        share_gpus(seats, rank)  # before the problem's file is run, which may use a GPU
        config = make_config(content)
        torch.set_num_threads(config.threads or resources.cpus_per_worker)
        name = config.device.removesuffix(":0")  # the first GPU of a worker is its own
        if not resources.gpus_per_worker:
            hide_gpus()
            if name not in ("auto", "cpu"):
                raise UserError(f"device is {config.device}, but this trial was given no GPU")
            name = "cpu"
        device = choose_device(name)
        if meeting:
            if meeting[0] == "127.0.0.1":  # a private Ray; gloo would go by the host's name
                loopback = "lo0" if sys.platform == "darwin" else "lo"
                os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
            store = self._store or dist.TCPStore(*meeting)
            join(device, store, rank, resources.workers, config.patience)
        elif config.engine != "torch" and not dist.is_initialized():
            join(device, dist.HashStore(), 0, 1)
        self._run = Run(config, out, device, "resume")

    def advance(self, until: int) -> Report | None:
        """Train up to `until` and measure. None if an earlier attempt went beyond it."""
        assert self._run
        run, learner = self._run, self._run.learner
        if learner.step > until:
            return None
        run.advance(until)
        if until == run.config.steps:
            measured = final_validation(run.finish())
        else:
            measured = run.measures.validate()
        if learner.unseen:
            measured["term_weights"] = sum(float(s.term.weight) for s in learner.objective.sources)
        return Report({"steps": until, **measured, "seconds": learner.seconds}, run.remarks)

    def close(self) -> None:
        """Release the run's folder."""
        if self._run:
            self._run.close()


@contextmanager
def started(
    content: Yaml, out: Path, resources: Resources
) -> Iterator[Callable[[int], Report | None]]:
    """Starts a trial's workers, and yields their joint `advance`."""
    if resources.workers == 1:
        worker = Worker()
        try:
            worker.start(content, out, resources, [worker.seat()], 0, None)
            yield worker.advance
        finally:
            worker.close()
        return
    group = ray.util.get_current_placement_group()
    actor = ray.remote(Worker).options(
        num_cpus=resources.cpus_per_worker,
        num_gpus=resources.gpus_per_worker,
        scheduling_strategy=PlacementGroupSchedulingStrategy(group),
    )
    actors = [actor.remote() for _ in range(resources.workers)]
    try:
        meeting = ray.get(actors[0].listen.remote())
        seats = ray.get([a.seat.remote() for a in actors])
        trial = content, out, resources, seats
        ray.get([a.start.remote(*trial, rank, meeting) for rank, a in enumerate(actors)])
        yield lambda until: ray.get([a.advance.remote(until) for a in actors])[0]
    finally:
        for each in actors:
            ray.kill(each)
