"""The files of one run."""

import csv
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import flattened, load_config
from psqp_dist.training.config.schema import Config
from psqp_dist.training.config.yaml_files import dump_yaml
from psqp_dist.training.disk.atomic import sync, write_atomically, writing
from psqp_dist.training.disk.claims import Mode, claim, folder_kind, require_same
from psqp_dist.training.learning.learner import build

CONFIG, METRICS, SUMMARY = "config.yaml", "metrics.csv", "summary.json"
WEIGHTS, CHECKPOINTS = "weights.safetensors", "checkpoints"
CURVES, PREDICTION = "curves.png", "prediction.png"
COLUMNS = ("step", "loss", "violation", "stationarity", "lr")

# These say where and for how long a run goes on, so a resumed run may change them.
_FREE_KEYS = (
    *("steps", "device", "threads", "engine", "deepspeed.stage", "compile", "checkpoint_every"),
)
_LAUNCHERS = ".launchers"  # the torchrun agents whose workers last claimed the folder


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    return {
        name: value.detach().to("cpu", copy=True).contiguous()
        for name, value in model.state_dict().items()
        if isinstance(value, Tensor)
    }


def set_weights(model: nn.Module, weights: Mapping[str, Tensor], source: Path) -> None:
    others = {k: v for k, v in model.state_dict().items() if not isinstance(v, Tensor)}
    try:
        model.load_state_dict({**others, **weights})
    except RuntimeError as error:
        raise UserError(
            f"the weights in {source} do not fit the problem's model: {error}"
        ) from None


def load_model(run_dir: str | Path) -> nn.Module:
    """The trained model of a finished run, on the CPU and in evaluation mode.

    Nothing is unpickled. For a problem of your own, the Python file that the run's `config.yaml`
    names is imported to build the network.
    """
    path = Path(run_dir)
    if folder_kind(path) != "run":
        raise UserError(f"{path} is not a psqp run folder")
    if not (path / WEIGHTS).exists():
        raise UserError(f"{path} has no {WEIGHTS} yet; finish the run with --resume")
    try:
        weights = safetensors.torch.load_file(path / WEIGHTS)
    except safetensors.SafetensorError as error:
        raise UserError(f"{path / WEIGHTS} is damaged: {error}") from None
    with torch.random.fork_rng():
        _, model = build(load_config(path / CONFIG), torch.device("cpu"))
    set_weights(model, weights, path)
    return model.eval()


def read_metrics(path: Path) -> dict[str, list[float]]:
    with (path / METRICS).open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {column: [float(row[column]) for row in rows] for column in COLUMNS}


class RunFolder:
    """Rank 0's hold on the folder."""

    def __init__(self, path: Path, config: Config[Any], mode: Mode, launchers: list[str]) -> None:
        self.path, self._config = path, config
        # A restart goes on with what its own launch began, and with nothing else.
        if int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)):
            with suppress(OSError):
                if {*launchers} & {*(path / _LAUNCHERS).read_text().splitlines()}:
                    mode = "resume"
        owned = (CHECKPOINTS, WEIGHTS, METRICS, CURVES, PREDICTION, CONFIG)
        self._lock = claim(path, "run", mode, SUMMARY, owned)
        try:
            if (path / CONFIG).exists():
                configs = load_config(path / CONFIG), config
                before, now = (flattened(each.model_dump()) for each in configs)
                require_same(path, before, now | {key: before[key] for key in _FREE_KEYS})
            if "TORCHELASTIC_RUN_ID" in os.environ:
                write_atomically(path / _LAUNCHERS, "\n".join(launchers))
        except BaseException:
            self.close()
            raise

    def summary(self) -> dict[str, Any] | None:
        file = self.path / SUMMARY
        return json.loads(file.read_text()) if file.exists() else None

    def begin(self, step: int) -> None:
        """Go on from `step`: drop the rows that will be written again, and a row cut short."""
        file = self.path / METRICS
        lines = file.read_text().split("\n")[1:-1] if file.exists() else []
        numbered = ((line.partition(",")[0], line) for line in lines)
        done = ((int(n), line) for n, line in numbered if n.isdigit() and int(n) <= step)
        kept = [line for n, line in done if is_logged(n, self._config)]
        with writing(self.path):
            (self.path / SUMMARY).unlink(missing_ok=True)
        write_atomically(self.path / CONFIG, dump_yaml(self._config.model_dump()))
        write_atomically(file, "\n".join([",".join(COLUMNS), *kept, ""]))

    def log(self, row: Mapping[str, float]) -> None:
        with writing(self.path / METRICS), (self.path / METRICS).open("a") as file:
            file.write(",".join(repr(row[column]) for column in COLUMNS) + "\n")

    def sync(self) -> None:
        with writing(self.path / METRICS):
            sync(self.path / METRICS)

    def finish(self, weights: dict[str, Tensor], summary: dict[str, Any]) -> None:
        write_atomically(self.path / WEIGHTS, safetensors.torch.save(weights))
        write_atomically(self.path / SUMMARY, json.dumps(summary, indent=2) + "\n")

    def close(self) -> None:
        self._lock.release()


def is_logged(step: int, config: Config[Any]) -> bool:
    return step % config.log_every == 0 or step in (1, config.steps)
