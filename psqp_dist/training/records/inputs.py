"""What a run starts from, of which it keeps copies: the problem's files and the first weights."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from psqp_dist.errors import UserError, advising
from psqp_dist.problems.lookup import split_name
from psqp_dist.problems.mistakes import Mistake
from psqp_dist.problems.problem_files import ORIGIN, ProblemFiles, noted_origin
from psqp_dist.training.config.loading import make_config
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.config.yaml_files import write_yaml
from psqp_dist.training.disk.atomic import write_atomically, writing
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.disk.reading import read_bytes
from psqp_dist.training.disk.repairs import keep_copy
from psqp_dist.training.learning.building import Misfit, Weights
from psqp_dist.training.records.checkpoints import listed
from psqp_dist.training.records.names import CHECKPOINTS, CONFIG, INIT, PROBLEM_FILES, RUN_FOLDER
from psqp_dist.training.records.stored_config import mending_copy, named_copy, stored_content
from psqp_dist.training.records.weights import read_weights, write_weights


class Inputs:
    """Those of a run in `out`. A resumed run goes on from its own copies.

    Attributes:
        config: The one that was given, but naming the run's copy of the problem if that is used.
        first: The weights of `init`.
        remarks: What the user should know.
    """

    def __init__(self, config: RunConfig, out: Path, mode: Mode) -> None:
        self.config = config
        self.remarks: list[str] = []
        self._out = out
        resumes = mode == "resume" and RUN_FOLDER.matches(out)
        self._stored = stored_content(out) if resumes else None
        # The config is written after the copies and before any checkpoint.
        self._has_begun = resumes and bool(self._stored or listed(out / CHECKPOINTS))

        own = split_name(config.problem.name)
        self._files = ProblemFiles.read(own.file) if own else None
        self._copy = self._find_copy(self._files.main) if self._files else None
        if self._files and self._copy:
            self._use_copy(self._files, self._copy)
        self.first = self._first_weights(Path(config.init)) if config.init else None

    def _find_copy(self, name: str) -> Path | None:
        copy = (self._out / PROBLEM_FILES / name).resolve()
        if self._stored:
            return copy if named_copy(self._out, self._stored) == copy else None
        return copy if self._has_begun and copy.exists() else None

    def _use_copy(self, given: ProblemFiles, copy: Path) -> None:
        content = self.config.model_dump(exclude_unset=True)
        content["problem"]["name"] = _moved(self.config.problem.name, str(copy.parent))
        with mending_copy(self._out):
            self.config = make_config(content)
        if given.files != ProblemFiles.read(copy).files:
            self.remarks.append(
                f"the problem's files have changed since this run began, and it goes on with "
                f"its own copies in {copy.parent}. To have a change, make it there."
            )

    def _first_weights(self, init: Path) -> Weights:
        copy = self._out / INIT
        if self._has_begun and copy.exists():
            with self._mending_init(UserError):
                return read_weights(copy)
        try:
            first = read_weights(init)
        except UserError as error:
            lost = f"\nThe run's {copy} is missing too; put either back." if self._has_begun else ""
            raise UserError(f"init: {error}{lost}") from None
        if first.source.resolve().is_relative_to(self._out.resolve()):
            raise UserError(f"init: this run would replace {first.source}. Choose another --out")
        if self._has_begun:
            self.remarks.append(f"{copy} was missing, and is taken from {first.source} again")
        return first

    def _mending_init(self, kind: type[UserError]) -> AbstractContextManager[None]:
        remedy = f"Put a copy of {INIT} back, or remove it to read {self.config.init} again."
        return advising(remedy, kind)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """For the block that first uses them: a fault in the run's copies gets a remedy."""
        with ExitStack() as stack:
            if self._copy:
                stack.enter_context(mending_copy(self._out, Mistake))
            if self.first and self.first.source == self._out / INIT:
                stack.enter_context(self._mending_init(Misfit))
            yield

    @property
    def are_stored(self) -> bool:
        """Whether the folder lacks none of them."""
        if self._stored is None or (self.first and not (self._out / INIT).exists()):
            return False
        return not self._lacks_origin()

    def _lacks_origin(self) -> bool:
        """Whether the copy has lost the note of the user's folder, which the given files know."""
        if not (self._files and self._copy) or self._files.origin == self._copy.parent:
            return False
        return noted_origin(self._copy.parent) is None

    def write(self) -> list[str]:
        """Write the copies that the folder lacks, and then the config. Returns any remarks."""
        content = self.config.model_dump()
        remarks = []
        if self._files:
            content["problem"]["name"] = _moved(self.config.problem.name, PROBLEM_FILES)
            origin = {ORIGIN: os.fsencode(self._files.origin)}
            if not self._copy:
                remarks += self._write_copies(self._files.files | origin)
            elif self._lacks_origin():
                remarks += self._write_copies(origin)
        if self.first and self.first.source != self._out / INIT:
            write_weights(self._out / INIT, self.first.tensors)
        return remarks + write_yaml(self._out / CONFIG, content)

    def _write_copies(self, files: dict[str, bytes]) -> list[str]:
        remarks = []
        for name, text in files.items():
            path = self._out / PROBLEM_FILES / name
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
            if read_bytes(path) not in (b"", text):
                remarks.append(keep_copy(path))
            write_atomically(path, text)
        return remarks


def _moved(name: str, folder: str) -> str:
    return f"{folder}/{Path(name).name}"
