"""Saves a session, and resumes it on any number of ranks and either engine.

A checkpoint is written under another name and renamed when whole, so one that exists is complete.
"""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

from psqp_dist.errors import UserError
from psqp_dist.optimizers.shards import overlap
from psqp_dist.training import storage
from psqp_dist.training.files import PARTIAL, sync, writing
from psqp_dist.training.run_folder import set_weights, weights_of
from psqp_dist.training.session import Session

CHECKPOINT_FORMAT = 1
_KEPT = 2


def listed(folder: Path) -> list[Path]:
    """The checkpoints, newest first."""
    found = [path for path in folder.glob("step-*") if re.fullmatch(r"step-\d{9}", path.name)]
    return sorted(found, reverse=True)


def save(session: Session, folder: Path) -> Path:
    ranks = session.ranks
    path, partial = folder / f"step-{session.step:09d}", folder / PARTIAL
    tree: dict[str, Any] = {"optimizer": session.optimizer.state_dict()}
    with session.whole_weights():
        if ranks.rank == 0:
            tree["weights"] = weights_of(session.model)
            tree["batches"] = session.objective.rng.bit_generator.state
            tree |= {"step": session.step, "seconds": session.seconds, "step_ms": session.step_ms}
    with ranks.together(), writing(folder):
        if ranks.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
    try:
        storage.write(partial, CHECKPOINT_FORMAT, tree, ranks)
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
            version = storage.verify(path)
        except storage.Damaged as error:
            damaged[path] = f"checkpoint {path} is damaged ({error})"
            continue
        if version > CHECKPOINT_FORMAT:
            raise UserError(f"{path} has checkpoint format {version}, and needs a newer psqp_dist")
        for bad, message in damaged.items():
            print(f"warning: {message}; using {path.name}", file=sys.stderr)
            aside = bad.with_name(f"damaged-{bad.name}")
            shutil.rmtree(aside, ignore_errors=True)
            bad.rename(aside)
        return path
    if damaged:
        raise UserError(
            f"{'; '.join(damaged.values())}. No other is left; --overwrite starts again."
        )
    return None


def load(session: Session, path: Path) -> None:
    """Each rank reads the weights, and the state of the parameters that it has a part of."""
    with session.whole_weights(), session.ranks.together():
        stored = storage.Stored(path)
        first, wanted = stored.trees[0], session.optimizer._wanted()
        if first["step"] > session.config.steps:
            raise UserError(f"steps is {session.config.steps}, but {path} is already past that")
        shards = [tree["optimizer"] for tree in stored.trees]
        for shard in shards:
            spans = shard["psqp"]["spans"]
            needed = [i for i in shard["state"] if i in wanted and overlap(spans[i], wanted[i])]
            states = stored.fetch([shard["state"][i] for i in needed]) if needed else []
            shard["state"] = dict(zip(needed, states, strict=True))
        set_weights(session.model, stored.fetch([first["weights"]])[0], path)
        session.optimizer.load_state_dict(shards)
    session.objective.rng.bit_generator.state = first["batches"]
    session.step = first["step"]
    session.seconds, session.step_ms = first["seconds"], first["step_ms"]
