"""Saves a learner, and resumes it on any number of ranks and either engine.

A checkpoint is written under another name and renamed when whole, so one that exists is complete.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from psqp_dist.errors import UserError, advising
from psqp_dist.optimizers.state_dicts import StateDict, record_of
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.parallel.resharding import overlap
from psqp_dist.parallel.state_tensors import entries_of
from psqp_dist.training.config.loading import portable_keys
from psqp_dist.training.disk import tensor_trees
from psqp_dist.training.disk.atomic import PARTIAL, sync, writing
from psqp_dist.training.disk.repairs import Repairs
from psqp_dist.training.learning.building import Misfit, Weights, weights_of
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.recording import RecordingEngine

CHECKPOINT_FORMAT = 1
_KEPT = 2  # so that one is left if the newest is damaged

Shapes = dict[str, tuple[int, ...]]  # of a model's weights, by name


class Checkpoint(NamedTuple):
    """What a whole checkpoint says of itself.

    Attributes:
        config: The run's `portable_keys`. The first two releases did not store them.
    """

    path: Path
    step: int
    world_size: int
    shapes: Shapes
    config: dict[str, object] | None


class Verdict(NamedTuple):
    """What the checksums say of a checkpoint: its format, or else its fault."""

    path: Path
    version: int = 0
    fault: str | None = None


def listed(folder: Path) -> list[Path]:
    """The checkpoints, newest first."""
    found = [path for path in folder.glob("step-*") if re.fullmatch(r"step-\d{9}", path.name)]
    return sorted(found, reverse=True)


def save(learner: Learner, folder: Path) -> Path:
    """Collective. Write a checkpoint in `folder`, remove the oldest, and return the new one."""
    ranks = learner.ranks
    path = folder / f"step-{learner.step:09d}"
    partial = folder / PARTIAL
    tree: dict[str, object] = {"optimizer": _own_state(learner)}
    with learner.whole_weights():
        if ranks.rank == 0:
            tree["weights"] = weights_of(learner.model)
            tree["batches"] = learner.objective.rng.bit_generator.state
            tree["points"] = learner.kept.state()
            if isinstance(learner.engine, RecordingEngine):
                tree["recorded"] = learner.engine.is_recorded
            tree["config"] = portable_keys(learner.config)
            tree |= {"step": learner.step, "seconds": learner.seconds, "step_ms": learner.step_ms}
    with ranks.together(), writing(folder):
        if ranks.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
    try:
        tensor_trees.write(partial, CHECKPOINT_FORMAT, tree, ranks)
        with ranks.together(), writing(path):
            if ranks.rank == 0:
                partial.rename(path)
                sync(folder)
                for old in listed(folder)[_KEPT:]:
                    shutil.rmtree(old.rename(partial))
    finally:
        if ranks.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)
    return path


def _own_state(learner: Learner) -> StateDict:
    """This rank's state dict in plain tensors, with its spans. Only the first replica has any."""
    if learner.optimizer._layout.mesh.replicate.rank:
        return {"state": {}, "psqp": {"spans": {}}}
    saved = learner.optimizer.state_dict()
    spans = {index: span for index, span in record_of(saved).spans.items() if span[0] < span[1]}
    state = {i: {name: entries_of(v) for name, v in saved["state"][i].items()} for i in spans}
    return saved | {"state": state, "psqp": saved["psqp"] | {"spans": spans}}


def verified(folder: Path, ranks: Ranks) -> list[Verdict]:
    """Collective. The verdicts on the checkpoints, from the newest to the first that is whole."""
    verdicts: list[Verdict] = []
    for name in ranks.broadcast_object([path.name for path in listed(folder)]):
        path = folder / name
        try:
            return [*verdicts, Verdict(path, tensor_trees.verify(path, ranks))]
        except tensor_trees.Damaged as error:
            verdicts.append(Verdict(path, fault=str(error)))
    return verdicts


def newest_whole(folder: Path, verdicts: list[Verdict], repairs: Repairs) -> Checkpoint | None:
    """The newest checkpoint that is undamaged. Damaged ones after it are to be set aside."""
    faults = []
    for path, version, fault in verdicts:
        if fault:
            faults.append(f"checkpoint {path} is damaged ({fault})")
            repairs.set_aside(path, faults[-1])
            continue
        if version > CHECKPOINT_FORMAT:
            raise UserError(f"{path} has checkpoint format {version}, and needs a newer psqp_dist")
        return _described(path)
    if faults:
        raise UserError(
            f"{'; '.join(faults)}. No other is left. Put a copy back if you have one. To start "
            f"again, remove {folder.parent} or use --overwrite."
        )
    return None


def _described(path: Path) -> Checkpoint:
    trees = tensor_trees.StoredTrees(path).trees
    first = trees[0]
    shapes = {name: tuple(tensor.shape) for name, tensor in first["weights"].items()}
    return Checkpoint(path, first["step"], len(trees), shapes, first.get("config"))


@contextmanager
def _fitting(path: Path) -> Iterator[None]:
    """For the block that puts a checkpoint into a model and an optimizer."""
    remedy = "Resume with the config and the problem that the run began with."
    with advising(remedy, Misfit):
        try:
            yield
        except UserError:
            raise
        except ValueError as error:
            raise Misfit(f"{path} does not fit this run's optimizer: {error}") from error


def load(learner: Learner, path: Path) -> None:
    """Each rank reads the weights, and the state of the parameters that it has a part of."""
    with learner.whole_weights(), learner.ranks.together(), _fitting(path):
        stored = tensor_trees.StoredTrees(path)
        first = stored.trees[0]
        # The first releases kept no points.
        weights, points = stored.fetch([first["weights"], first.get("points", {})])
        Weights(weights, path).put_into(learner.model)
        learner.step = first["step"]
        learner.enter_stage_of(learner.step)
        learner.kept.load(points)
        wanted = learner.optimizer._wanted()
        shards = [tree["optimizer"] for tree in stored.trees if "param_groups" in tree["optimizer"]]
        for shard in shards:
            spans = shard["psqp"]["spans"]
            needed = [i for i in shard["state"] if i in wanted and overlap(spans[i], wanted[i])]
            states = stored.fetch([shard["state"][i] for i in needed]) if needed else []
            shard["state"] = dict(zip(needed, states, strict=True))
        learner.optimizer.load_state_dict(shards)
    if isinstance(learner.engine, RecordingEngine):
        learner.engine.choose(first.get("recorded"))
    learner.objective.rng.bit_generator.state = first["batches"]
    learner.seconds, learner.step_ms = first["seconds"], first["step_ms"]
