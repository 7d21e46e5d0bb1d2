"""A run's weights: the last, and the best so far."""

import json
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.disk.claims import folder_kind
from psqp_dist.training.learning.building import Weights, build
from psqp_dist.training.records.names import BEST, CONFIG, WEIGHTS


def write_weights(
    path: Path, tensors: Mapping[str, Tensor], figures: Mapping[str, float] | None = None
) -> None:
    about = {"figures": json.dumps(figures)} if figures else None
    write_atomically(path, safetensors.torch.save(dict(tensors), about))


def figures_of(path: Path) -> dict[str, float] | None:
    """Those that were written with these weights; None if there are none to be read."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return json.loads(file.metadata()["figures"])
    except (OSError, safetensors.SafetensorError, TypeError, KeyError, ValueError):
        return None


def read_weights(path: Path, name: str = WEIGHTS) -> Weights:
    """From a safetensors file, or from the one of that name in a run folder."""
    if not path.is_file():
        if folder_kind(path) != "run":
            raise UserError(f"{path} is not a psqp run folder")
        if not (path := path / name).exists():
            raise UserError(f"{path.parent} has no {name} yet; finish the run with --resume")
    try:
        return Weights(safetensors.torch.load_file(path), path)
    except safetensors.SafetensorError as error:
        raise UserError(f"{path} is damaged, or is no safetensors file: {error}") from None


def load_model(run_dir: str | Path, *, best: bool = False) -> nn.Module:
    """The trained model of a finished run, on the CPU and in evaluation mode.

    Nothing is unpickled. For a problem of your own, **the Python file that the run's `config.yaml`
    names is run** to build the network: the run's own copy, if it has one.

    Args:
        best: Take the weights that validated best, in place of the last. The run may be unfinished.
    """
    path = Path(run_dir)
    if path.is_file():
        raise UserError(f"{path} is a file; load_model takes a psqp run folder")
    weights = read_weights(path, BEST if best else WEIGHTS)
    with torch.random.fork_rng():
        _, model = build(load_config(path / CONFIG), torch.device("cpu"))
    weights.put_into(model)
    return model.eval()
