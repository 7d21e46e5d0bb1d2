"""Saves a learner, and resumes it on any number of ranks and either engine.

A checkpoint is written under another name and renamed when whole, so one that exists is complete.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from psqp_dist.errors import UserError, warn
from psqp_dist.parallel.resharding import overlap
from psqp_dist.training.disk import tensor_trees
from psqp_dist.training.disk.atomic import PARTIAL, sync, writing
from psqp_dist.training.learning.building import Weights, weights_of
from psqp_dist.training.learning.learner import Learner

CHECKPOINT_FORMAT = 1
_KEPT = 2


def listed(folder: Path) -> list[Path]:
    """The checkpoints, newest first."""
    found = [path for path in folder.glob("step-*") if re.fullmatch(r"step-\d{9}", path.name)]
    return sorted(found, reverse=True)


def save(learner: Learner, folder: Path) -> Path:
    ranks = learner.ranks
    path, partial = folder / f"step-{learner.step:09d}", folder / PARTIAL
    tree: dict[str, Any] = {"optimizer": learner.optimizer.state_dict()}
    with learner.whole_weights():
        if ranks.rank == 0:
            tree["weights"] = weights_of(learner.model)
            tree["batches"] = learner.objective.rng.bit_generator.state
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


def newest_whole(folder: Path) -> Path | None:
    """The newest checkpoint that is undamaged. Damaged ones after it are named and set aside."""
    damaged: dict[Path, str] = {}
    for path in listed(folder):
        try:
            version = tensor_trees.verify(path)
        except tensor_trees.Damaged as error:
            damaged[path] = f"checkpoint {path} is damaged ({error})"
            continue
        if version > CHECKPOINT_FORMAT:
            raise UserError(f"{path} has checkpoint format {version}, and needs a newer psqp_dist")
        for bad, message in damaged.items():
            warn(f"{message}; using {path.name}")
            aside = bad.with_name(f"damaged-{bad.name}")
            shutil.rmtree(aside, ignore_errors=True)
            bad.rename(aside)
        return path
    if damaged:
        raise UserError(
            f"{'; '.join(damaged.values())}. No other is left; --overwrite starts again."
        )
    return None


def load(learner: Learner, path: Path) -> None:
    """Each rank reads the weights, and the state of the parameters that it has a part of."""
    with learner.whole_weights(), learner.ranks.together():
        stored = tensor_trees.Stored(path)
        first, wanted = stored.trees[0], learner.optimizer._wanted()
        if first["step"] > learner.config.steps:
            raise UserError(f"steps is {learner.config.steps}, but {path} is already past that")
        shards = [tree["optimizer"] for tree in stored.trees]
        for shard in shards:
            spans = shard["psqp"]["spans"]
            needed = [i for i in shard["state"] if i in wanted and overlap(spans[i], wanted[i])]
            states = stored.fetch([shard["state"][i] for i in needed]) if needed else []
            shard["state"] = dict(zip(needed, states, strict=True))
        Weights(stored.fetch([first["weights"]])[0], path).put_into(learner.model)
        learner.optimizer.load_state_dict(shards)
    learner.objective.rng.bit_generator.state = first["batches"]
    learner.step = first["step"]
    learner.seconds, learner.step_ms = first["seconds"], first["step_ms"]
