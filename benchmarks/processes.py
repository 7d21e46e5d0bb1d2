"""Fresh processes, alone or as the ranks of a gloo group, that call functions on request."""

import multiprocessing
import os
import tempfile
from contextlib import contextmanager

import torch
import torch.distributed as dist


def _serve(pipe, rank, size, file):
    torch.set_num_threads(1)
    if size > 1:
        dist.init_process_group("gloo", f"file://{file}", rank=rank, world_size=size)
    while request := pipe.recv():
        pipe.send(request[0](*request[1:]))


@contextmanager
def ranks(size):
    """Yields `call(function, *args)`, which returns every rank's result."""
    context = multiprocessing.get_context("spawn")
    pipes, processes = [], []
    with tempfile.TemporaryDirectory() as folder:
        for rank in range(size):
            near, far = context.Pipe()
            process = context.Process(
                target=_serve, args=(far, rank, size, os.path.join(folder, "store")), daemon=True
            )
            process.start()
            far.close()
            pipes.append(near)
            processes.append(process)

        def call(*request):
            for pipe in pipes:
                pipe.send(request)
            return [pipe.recv() for pipe in pipes]

        yield call
        for pipe, process in zip(pipes, processes, strict=True):
            pipe.send(None)
            process.join()
