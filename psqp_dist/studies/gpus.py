"""Which GPUs the workers of a trial see.

Ray shows a worker its own alone. NCCL then cannot ask CUDA whether two GPUs reach each other, and
takes that on trust. So, as under torchrun, each sees those of all the trial's workers on its node.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


class Seat(NamedTuple):
    """Where Ray has put a worker."""

    node: str
    gpu: str  # as `_VISIBLE` would name it, or empty


def hide_gpus() -> None:
    """For a worker that was given no GPU, to which Ray may show them all."""
    os.environ.update(dict.fromkeys(_VISIBLE, ""))


def share_gpus(seats: Sequence[Seat], rank: int) -> None:
    """Show this worker its neighbours' GPUs, and name its own as torchrun does.

    It must come before the process first uses a GPU.
    """
    own = seats[rank]
    variables = [name for name in _VISIBLE if own.gpu and os.environ.get(name) == own.gpu]
    gpus = [seat.gpu for seat in seats if seat.node == own.node]
    if not variables:  # Ray has chosen the device in some other way, which stays
        gpus = [own.gpu]
    os.environ.update(dict.fromkeys(variables, ",".join(gpus)))
    os.environ["LOCAL_RANK"] = str(gpus.index(own.gpu))
    os.environ["LOCAL_WORLD_SIZE"] = str(len(gpus))
