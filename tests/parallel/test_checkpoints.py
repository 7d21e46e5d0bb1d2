"""torch's checkpoints and the trainer's on three ranks, within a layout and from one to another."""

import copy
import itertools
import json
import os
import pickle
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint import state_dict as dsd

from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training import loop
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.disk import tensor_trees
from psqp_dist.training.records.checkpoints import listed
from tests.optimizers.resuming import (
    WAYS,
    assert_resumes,
    directly,
    in_full,
    started,
    through_a_file,
)
from tests.parallel.on_ranks import scenario_test
from tests.parallel.test_fsdp import sharded
from tests.reference import flat
from tests.support import mlp, with_sizes
from tests.training.test_checkpoints import flip_a_byte

FROM_RANK_0 = in_full(cpu_offload=True, broadcast_from_rank0=True)
_numbers = itertools.count()


def folder():
    return Path(os.environ["RUNS"]) / str(next(_numbers))


@cache
def pair():
    """The first two ranks, and the third by itself."""
    return dist.new_subgroups_by_enumeration([[0, 1], [2]])[0]


def run_in(layout, name, seed=0, group=None):
    """Under FSDP2 the last layer's shards are empty on two ranks."""
    model = mlp(2, 5, 4, 1, seed=seed)
    with with_sizes(REPLICATED_WEIGHTS=10**6 if layout == "replicated" else 0):
        return started(name, sharded(model) if layout == "fsdp" else model, group)


def within(layout, name, ways):
    saved = run_in(layout, name).advance()
    for way in ways:
        assert_resumes(saved, run_in(layout, name, seed=1), way, folder())


def between(name, layouts, way):
    run = run_in(layouts[0], name).advance()
    for layout in layouts[1:]:
        saved, run = run, run_in(layout, name, seed=1)
        assert_resumes(saved, run, way, folder(), 1e-10)


def on_fewer_ranks(layout, name):
    saved = run_in(layout, name).advance()
    fresh = run_in("sharded", name, seed=1, group=pair())
    assert_resumes(saved, fresh, directly, folder(), 1e-10)


def by_own_files(saved, fresh, folder, as_list=False):
    """As the released versions were used. The files hold only plain tensors."""
    own = through_a_file(copy.deepcopy(saved.optimizer.state_dict()))
    tensors = [v for state in own["state"].values() for v in state.values() if torch.is_tensor(v)]
    assert {type(tensor) for tensor in tensors} == {torch.Tensor}
    options = dsd.StateDictOptions(full_state_dict=True)
    weights = dsd.get_model_state_dict(saved.model, options=options)
    dsd.set_model_state_dict(fresh.model, weights, options=options)
    everyones = Ranks(torch.device("cpu")).gather_objects(own)
    fresh.optimizer.load_state_dict(everyones if as_list else own)


def after_consolidating(way):
    def move(saved, fresh, folder):
        saved.optimizer.consolidate_state_dict()
        way(saved, fresh, folder)

    return move


def as_bytes_of_the_users_own(saved, fresh, folder):
    """Within dcp.save, a user's own `state_dict` still gets what it has consolidated."""

    def state_dict():
        saved.optimizer.consolidate_state_dict()
        return {} if dist.get_rank() else {"bytes": pickle.dumps(saved.optimizer.state_dict())}

    own = SimpleNamespace(state_dict=state_dict, load_state_dict=mock.Mock())
    dcp.save({"model": saved.model, "own": own}, checkpoint_id=folder)
    state = {"model": fresh.model, "own": {"bytes": b""}}
    dcp.load(state, checkpoint_id=folder)
    fresh.optimizer.load_state_dict(pickle.loads(state["own"]["bytes"]))


def a_shard_is_not_taken_for_a_full_state():
    saved, fresh = run_in("sharded", "sqp-soap").advance(), run_in("replicated", "sqp-soap")
    own = dsd.get_optimizer_state_dict(saved.model, saved.optimizer)
    options = dsd.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    with pytest.raises(ValueError, match="lacks part of parameters"):
        dsd.set_optimizer_state_dict(
            fresh.model, fresh.optimizer, {} if dist.get_rank() else own, options=options
        )


def frozen_after_the_optimizer_was_made(layout):
    saved, fresh = run_in(layout, "sqp-adam").advance(), run_in(layout, "sqp-adam", seed=1)
    with with_sizes(REPLICATED_WEIGHTS=0):
        for run in (saved, fresh):
            run.model[0].requires_grad_(False)
        assert_resumes(saved.advance(), fresh, directly, folder())
        for run in (saved, fresh):
            run.model[0].requires_grad_(True)
        assert torch.equal(fresh.advance().weights(), saved.advance().weights())


def ranks_that_own_nothing_take_no_step():
    model = mlp(2, 1)
    with with_sizes(REPLICATED_WEIGHTS=0):
        saved, fresh = (started("sqp-soap", net) for net in (model, copy.deepcopy(model)))
    assert_resumes(saved, fresh, FROM_RANK_0, folder())


def replicas_send_no_copies():
    optimizer = run_in("replicated", "sqp-adam").advance().optimizer
    expected = copy.deepcopy(optimizer.state_dict()["state"])
    with mock.patch.object(Ranks, "broadcast_object") as sent:
        optimizer.consolidate_state_dict()
    sent.assert_not_called()
    torch.testing.assert_close(optimizer.state_dict()["state"], expected, rtol=0, atol=0)


def trained(out, mode, until, replicated_weights):
    settings = {"steps": 6, "problem.width": 4, "optimizer.name": "sqp-adam"}
    config = load_config("spring", settings | {"checkpoint_every": 2})
    with (
        with_sizes(REPLICATED_WEIGHTS=replicated_weights),
        closing(loop.Run(config, out, torch.device("cpu"), mode)) as run,
    ):
        resumed_at = run.learner.step
        run.advance(until)
    return resumed_at, flat(run.learner.model.parameters())


def the_trainers_ranks_divide_the_files():
    out, ranks = folder(), Ranks(torch.device("cpu"))
    trained(out, "new", 2, 10**6)
    assert len(json.loads((listed(out / "checkpoints")[0] / "checksums.json").read_text())) == 3

    with mock.patch.object(tensor_trees, "_digest", wraps=tensor_trees._digest) as digest:
        trained(out, "resume", 4, 0)
    written = [call.args[0] for call in digest.call_args_list if ".partial" in call.args[0].parts]
    assert [path.name for path in written if path.suffix == ".distcp"] == [
        f"__{ranks.rank}_0.distcp"
    ]
    assert digest.call_count - len(written) == 1  # of the three files that it resumed from

    expected = trained(folder(), "new", 6, 10**6)[1]
    if ranks.rank == 0:
        flip_a_byte(listed(out / "checkpoints")[0] / "__1_0.distcp")  # which rank 2 checks
    for start, until, replicated_weights in [(2, 4, 0), (4, 6, 10**6)]:
        resumed_at, weights = trained(out, "resume", until, replicated_weights)
        assert resumed_at == start
    torch.testing.assert_close(weights, expected, rtol=0, atol=1e-9)


EVERY_WAY = [*WAYS.values(), FROM_RANK_0, by_own_files]
SOME_WAYS = [directly, WAYS["flattened"], FROM_RANK_0]
ALL_LAYOUTS = ["replicated", "sharded", "fsdp", "replicated"]
UNSHARDED = ["replicated", "sharded", "replicated"]

SCENARIOS = {
    "sqp-adam, sharded": partial(within, "sharded", "sqp-adam", EVERY_WAY),
    "sqp-adam, fsdp": partial(within, "fsdp", "sqp-adam", EVERY_WAY),
    **{
        f"{name}, {layout}": partial(within, layout, name, SOME_WAYS)
        for name, layout in [
            ("sqp-adam", "replicated"),
            ("sqp", "fsdp"),
            ("sqp-soap", "sharded"),
            ("projected-rprop", "sharded"),
            ("projected-plain-sgd", "sharded"),
            ("gauss-newton", "replicated"),
        ]
    },
    "between layouts": partial(between, "adam-con", ALL_LAYOUTS, directly),
    "between layouts, by own files": partial(between, "sqp-adam", ALL_LAYOUTS[::-1], by_own_files),
    "between layouts, by a list": partial(
        between, "sqp-heavy-ball", ["fsdp", "sharded"], partial(by_own_files, as_list=True)
    ),
    "between layouts, whole parameters": partial(
        between, "projected-adamw", UNSHARDED, WAYS["by name"]
    ),
    "from fsdp to fewer ranks": partial(on_fewer_ranks, "fsdp", "sqp-adam"),
    "sqp-soap on fewer ranks": partial(on_fewer_ranks, "sharded", "sqp-soap"),
    "after consolidating": partial(
        within, "fsdp", "sqp-adam", [after_consolidating(way) for way in (directly, FROM_RANK_0)]
    ),
    "as the user's own bytes": partial(within, "sharded", "sqp-adam", [as_bytes_of_the_users_own]),
    "a shard is not a full state": a_shard_is_not_taken_for_a_full_state,
    "frozen parameters": partial(frozen_after_the_optimizer_was_made, "sharded"),
    "ranks that own nothing": ranks_that_own_nothing_take_no_step,
    "replicas send no copies": replicas_send_no_copies,
    "the trainer's ranks divide the files": the_trainers_ranks_divide_the_files,
}

test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=3)
