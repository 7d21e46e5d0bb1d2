"""A run's weights: the last, and the best so far."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from psqp_dist.errors import UserError, advising
from psqp_dist.problems.problem_files import import_path_restored
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.disk.claims import marked_kind
from psqp_dist.training.disk.reading import Unreadable
from psqp_dist.training.learning.building import Weights, build
from psqp_dist.training.learning.measures import Figures, is_validation
from psqp_dist.training.records.checkpoints import Shapes, listed
from psqp_dist.training.records.names import (
    BEST,
    CHECKPOINTS,
    CONFIG,
    RUN_FOLDER,
    SUMMARY,
    WEIGHTS,
)
from psqp_dist.training.records.stored_config import WRITING_AGAIN, stored_config

# safetensors has no complex128, so that is stored as pairs of reals, with this after its name.
_PAIRS = ":complex"


def write_weights(
    path: Path, tensors: Mapping[str, Tensor], figures: Figures | None = None
) -> None:
    """Write a safetensors file, with the `figures` of these weights in its header."""
    about = {"figures": json.dumps(figures)} if figures else None
    stored = {}
    for name, tensor in tensors.items():
        if tensor.dtype is torch.complex128:
            stored[name + _PAIRS] = torch.view_as_real(tensor)
        else:
            stored[name] = tensor
    write_atomically(path, safetensors.torch.save(stored, about))


def _tensors_in(path: Path) -> dict[str, Tensor]:
    tensors = safetensors.torch.load_file(path)
    for name in [name for name in tensors if name.endswith(_PAIRS)]:
        pairs = tensors.pop(name).clone()  # the file aligns only single reals, which would crash
        tensors[name.removesuffix(_PAIRS)] = torch.view_as_complex(pairs)
    return tensors


def read_header(path: Path, shapes: Shapes | None = None) -> dict[str, str] | None:
    """The notes in a safetensors file that is whole, and has these `shapes`. None if missing."""
    if not path.exists():
        return None
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            found = {name: tuple(file.get_slice(name).get_shape()) for name in names}
            notes = file.metadata() or {}
    except (safetensors.SafetensorError, OSError) as error:
        raise Unreadable(f"{path} is damaged, or is no safetensors file: {error}") from None
    for name in [name for name in found if name.endswith(_PAIRS)]:
        found[name.removesuffix(_PAIRS)] = found.pop(name)[:-1]
    if shapes is not None and found != shapes:
        raise Unreadable(f"{path} holds the weights of another model")
    return notes


def read_figures(path: Path, shapes: Shapes | None) -> Figures | None:
    """The validation that was written with the weights in `path`. None if the file is missing."""
    notes = read_header(path, shapes)
    if notes is None:
        return None
    try:
        figures = json.loads(notes.get("figures", ""))
    except ValueError:
        figures = None
    if not is_validation(figures) or "step" not in figures:
        raise Unreadable(f"{path} does not say how its weights validated")
    return figures


def read_weights(path: Path, name: str = WEIGHTS) -> Weights:
    """From a safetensors file, or from the one of that name in a run folder."""
    if path.is_file():
        read_header(path)
        return Weights(_tensors_in(path), path)
    unmarked = marked_kind(path) is None and (path / CONFIG).exists() and (path / name).exists()
    if not (RUN_FOLDER.matches(path) or unmarked):
        raise UserError(f"{path} is not a psqp run folder")
    with advising(_remedy(path, name)):
        if not (path / name).is_file():
            raise UserError(f"{path} has no {name}")
        return read_weights(path / name)


def _remedy(run: Path, name: str) -> str:
    """How to get the weights of that name, if they are missing or damaged."""
    if (run / SUMMARY).exists() and not listed(run / CHECKPOINTS):
        return f"No checkpoint is left to write {name} from. Put a copy back, or train again."
    resume = shlex.join(["psqp", "train", str(run / CONFIG), "--out", str(run), "--resume"])
    if name == WEIGHTS:
        return f"`{resume}` finishes the run, and writes {name}."
    return (
        f"Put a copy back if you have one. Without the file, `{resume}` writes the best weights "
        "that the run still has or comes to, if any have a finite score."
    )


def load_model(run_dir: str | Path, *, best: bool = False) -> nn.Module:
    """The trained model of a finished run, on the CPU and in evaluation mode.

    Nothing is unpickled. For a problem of your own, **the Python file that the run's `config.yaml`
    names is run** to build the network: the run's own copy, if it has one.

    Args:
        best: Take the weights that validated best, in place of the last. The run may be unfinished.
    """
    run = Path(run_dir)
    if run.is_file():
        raise UserError(f"{run} is a file; load_model takes a psqp run folder")
    name = BEST if best else WEIGHTS
    weights = read_weights(run, name)
    with torch.random.fork_rng(), import_path_restored():
        config = stored_config(run)
        if config is None:
            raise UserError(f"{run / CONFIG} is missing or empty; {WRITING_AGAIN}.")
        _, model = build(config, torch.device("cpu"))
    with advising(f"If {CONFIG} and the problem are as they were: {_remedy(run, name)}"):
        weights.put_into(model)
    return model.eval()
