"""How many messages a step takes, and that they serve ranks which round or fail differently."""

import copy
import signal
from contextlib import contextmanager, nullcontext
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import psqp_dist as psqp
from psqp_dist.parallel.channel import Message, Purpose
from psqp_dist.parallel.frames import Kind
from psqp_dist.parallel.ranks import Ranks
from tests.parallel.on_ranks import collectives_in, in_both_layouts, scenario_test, sharded
from tests.parallel.test_gauss_newton import edge, own
from tests.parallel.test_step import is_last
from tests.reference import flat
from tests.step.test_gauss_newton import two_terms
from tests.support import (
    OPTIMIZERS,
    assert_same_weights,
    assert_unchanged,
    mlp,
    points,
    snapshot,
    take_steps,
    tutorial_residual,
    value_residual,
)

aten = torch.ops.aten


def first_order_counts(kind, expected):
    """They depend on neither m nor the depth, from the second step on."""
    for m, depth in [(3, 1), (70, 1), (3, 6)]:
        model, x = mlp(2, *[40] * depth, 1, dtype=torch.float32), points(m, dtype=torch.float32)
        optimizer = kind(model.parameters(), psqp.PointConstraints(model, tutorial_residual, x))
        take_steps(model, optimizer, 2 if kind is psqp.SQPSoap else 1)  # whose first has no metric
        assert len(collectives_in(optimizer.step)) == expected, (m, depth)


def a_small_models_other_steps_take_two():
    model = mlp()
    conditions = psqp.PointConstraints(model, value_residual, points(3))
    for constraints, step in [(conditions, "full"), (lambda: model(points(3)), "scaled")]:
        optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step=step)
        optimizer.restore(1e-12)
        take_steps(model, optimizer, 3)
        assert len(collectives_in(optimizer.step)) == 2


def gauss_newton_counts():
    model = mlp()
    optimizer = psqp.SQPGaussNewton(model.parameters(), edge(model))
    step = lambda: optimizer.step(two_terms(model, 200, own()))
    for _ in range(12):
        step()
    assert optimizer.info.violation < 1e-13
    assert sorted(len(collectives_in(step)) for _ in range(3))[1] <= 30


class OtherRounding(TorchDispatchMode):
    """Spoils every product, factorization and solve, far beyond what any device would."""

    SPOILT = (aten.mm, aten.mv, aten.addmm, aten.addmv, aten.linalg_solve_triangular)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        is_ours = not torch.is_grad_enabled() and torch._C._current_graph_task_id() < 0
        return result * (1 + 1e-4) if func.overloadpacket in self.SPOILT and is_ours else result


def assert_ranks_agree(model):
    everyones = [None] * dist.get_world_size()
    dist.all_gather_object(everyones, flat(model.parameters()).tolist())
    assert everyones[0] == everyones[-1]


def a_rank_rounds_otherwise(name):
    model, twin = mlp(), mlp()
    for net, mode in [(model, OtherRounding() if is_last() else nullcontext()), (twin, None)]:
        conditions = psqp.PointConstraints(net, value_residual, points(5))
        optimizer = OPTIMIZERS[name](net.parameters(), conditions, 1e-2, normal_step="full")
        for _ in range(6):
            net.zero_grad()
            net(points(9)).square().mean().backward()
            with mode or nullcontext():
                optimizer.step()
    assert_ranks_agree(model)
    assert_same_weights(model, twin, 1e-11)


@contextmanager
def solving_otherwise():
    """The last rank's triangular solves are far off."""
    solve = torch.linalg.solve_triangular
    with pytest.MonkeyPatch.context() as patch:
        if is_last():
            patch.setattr(torch.linalg, "solve_triangular", lambda *a, **k: 0.7 * solve(*a, **k))
        yield


def gauss_newton_branches_alike():
    model = mlp()
    optimizer = psqp.SQPGaussNewton(model.parameters(), edge(model))
    with solving_otherwise():
        losses = [optimizer.step(two_terms(model, 200, own())) for _ in range(14)]
    assert_ranks_agree(model)
    assert losses[-1] < losses[0] / 2
    assert optimizer.info.violation < 1e-13


def a_fault_in_a_trial():
    model, calls = mlp(), []

    def residual(net, x):
        if calls and is_last() and not torch.equal(flat(net.parameters()), calls[0]):
            raise KeyError("at other weights")
        return net(x) - 30

    conditions = psqp.PointConstraints(model, residual, points(3))
    optimizer = psqp.SQPAdam(model.parameters(), conditions, normal_step="full")
    take_steps(model, optimizer, 1)
    before = snapshot(model, optimizer)
    calls.append(flat(model.parameters()).clone())
    with pytest.raises(KeyError, match="at other weights"):
        take_steps(model, optimizer, 1)
    assert_unchanged(model, optimizer, before)


def no_rank_moves_if_one_fails_late():
    model = mlp()
    optimizer = psqp.SQPAdam(model.parameters(), lambda: model(points(3)))
    before = copy.deepcopy(model)
    if is_last():
        optimizer._rule.finish = lambda *args: 1 / 0
    with pytest.raises(ZeroDivisionError):
        take_steps(model, optimizer, 1)
    assert_same_weights(model, before, 0)


def every_kind_of_message_meets_an_error():
    """Each is forecast by its third time, when a rank fails in its place."""
    ranks = Ranks(torch.device("cpu"))
    size = ranks.size
    table = torch.arange(size * 5000.0).view(size, -1)
    total = size * (size + 1) / 2
    expected = {
        Kind.SUM: total * table.view(-1),
        Kind.GATHER: torch.arange(1.0, size + 1)[:, None] * table.view(-1),
        Kind.SCATTER_SUM: total * table[ranks.rank],
        Kind.EXCHANGE: torch.arange(1.0, size + 1)[:, None] * table[ranks.rank],
    }
    for kind, result in expected.items():
        message = Message(Purpose("a test"), kind, table.dtype, [(ranks.rank + 1) * table])

        def work(fails=False, message=message, result=result):
            with ranks.together():
                if fails:
                    raise KeyError("instead")
                assert torch.equal(ranks.send(message), result)

        work()
        work()
        assert len(collectives_in(work)) == 2
        with pytest.raises(KeyError, match="instead"):
            work(fails=is_last())
        work()


def a_capturable_optimizer_is_refused():
    with pytest.raises(ValueError, match="capturable=True cannot serve this: several ranks"):
        psqp.SQP(mlp().parameters(), [], capturable=True)


def a_notice_reaches_all():
    ranks = Ranks(torch.device("cpu"))
    with ranks.telling(signal.SIGTERM * is_last()):
        ranks.meet()
    assert ranks.heard == signal.SIGTERM
    ranks.meet()
    assert ranks.heard == 0


SCENARIOS = {
    "SQPAdam's count": partial(first_order_counts, psqp.SQPAdam, 2),
    "SQPSoap's count": partial(first_order_counts, psqp.SQPSoap, 2),
    "SQPAdam's count, sharded": sharded(partial(first_order_counts, psqp.SQPAdam, 5)),
    "SQPSoap's count, sharded": sharded(partial(first_order_counts, psqp.SQPSoap, 5)),
    **{f"rounding, {n}": partial(a_rank_rounds_otherwise, n) for n in ("sqp-adam", "sqp-soap")},
    **in_both_layouts({"a fault in a trial": a_fault_in_a_trial}),
    **{
        function.__name__: function
        for function in (
            a_small_models_other_steps_take_two,
            gauss_newton_counts,
            gauss_newton_branches_alike,
            no_rank_moves_if_one_fails_late,
            every_kind_of_message_meets_an_error,
            a_capturable_optimizer_is_refused,
            a_notice_reaches_all,
        )
    },
}

test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=2)
