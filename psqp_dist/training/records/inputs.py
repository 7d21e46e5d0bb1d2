"""What a run starts from, of which it keeps copies: the problem's files and the first weights."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from psqp_dist.errors import UserError
from psqp_dist.problems.lookup import split_name
from psqp_dist.problems.sources import ORIGIN, Sources
from psqp_dist.training.config.loading import make_config
from psqp_dist.training.config.schema import Config
from psqp_dist.training.config.yaml_files import dump_yaml, read_yaml
from psqp_dist.training.disk.atomic import write_atomically, writing
from psqp_dist.training.disk.claims import Mode, folder_kind
from psqp_dist.training.learning.building import Weights
from psqp_dist.training.records.names import CONFIG, INIT, PROBLEM_FILES
from psqp_dist.training.records.weights import read_weights, write_weights


class Inputs(NamedTuple):
    config: Config[Any]
    sources: Sources | None
    first: Weights | None
    remarks: list[str]

    @classmethod
    def of(cls, config: Config[Any], out: Path, mode: Mode) -> "Inputs":
        """A resumed run goes on from its own copies."""
        begun = mode == "resume" and folder_kind(out) == "run" and (out / CONFIG).exists()
        own, first, remarks = split_name(config.problem.name), None, []
        sources = Sources.read(own[0]) if own else None
        if sources and begun and (copy := _copy_in(out)) and copy.name == sources.main:
            given, sources = sources, Sources.read(copy)
            if given.files != sources.files:
                remarks.append(
                    f"the problem's files have changed since this run began, and it goes on with "
                    f"its own copies in {copy.parent}. To have a change, make it there."
                )
            content = config.model_dump(exclude_unset=True)
            content["problem"]["name"] = _moved(config.problem.name, str(copy.parent))
            config = make_config(content)
        if config.init and begun and (out / INIT).exists():
            first = read_weights(out / INIT)
        elif config.init:
            try:
                first = read_weights(Path(config.init))
            except UserError as error:
                raise UserError(f"init: {error}") from None
            if first.source.resolve().is_relative_to(out.resolve()):
                raise UserError(
                    f"init: this run would replace {first.source}. Choose another --out"
                )
        return cls(config, sources, first, remarks)

    def write(self, out: Path) -> None:
        """The config comes last, so that the copies are whole wherever it names them."""
        content = self.config.model_dump()
        if self.sources:
            content["problem"]["name"] = _moved(self.config.problem.name, PROBLEM_FILES)
            files = self.sources.files | {ORIGIN: os.fsencode(self.sources.origin)}
            for name, text in files.items():
                with writing(path := out / PROBLEM_FILES / name):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    if not path.exists() or path.read_bytes() != text:
                        write_atomically(path, text)
        if self.first and self.first.source != out / INIT:
            write_weights(out / INIT, self.first.tensors)
        write_atomically(out / CONFIG, dump_yaml(content))


def _moved(name: str, folder: str) -> str:
    return f"{folder}/{Path(name).name}"


def _copy_in(out: Path) -> Path | None:
    problem = read_yaml(out / CONFIG).get("problem")
    own = split_name(str(problem.get("name"))) if isinstance(problem, dict) else None
    return (out / own[0]).resolve() if own and own[0].parent == Path(PROBLEM_FILES) else None
