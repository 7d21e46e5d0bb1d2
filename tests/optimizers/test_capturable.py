"""`capturable=True`, against the ordinary step."""

import copy
import math
import pickle
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.calculus.in_graph import agrees
from psqp_dist.runtime.cuda_graphs import CudaGraphed
from psqp_dist.runtime.tracing import Graph
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.learner import Learner
from tests.jacobian.cases import CASES
from tests.launching import assert_same_run, metrics, train
from tests.reference import flat
from tests.support import (
    IS_OLDEST_TORCH,
    PUBLISHED,
    assert_same_weights,
    assert_unchanged,
    fit_loss,
    jet_residual,
    mlp,
    points,
    snapshot,
    take_steps,
    tutorial_residual,
    value_residual,
    with_sizes,
)

pytestmark = pytest.mark.usefixtures("short_stacks")


def pinned(net, count=4, residual=value_residual):
    return psqp.PointConstraints(net, residual, points(count))


def twins(constraints=pinned, name="sqp-adam", make=mlp, groups=nn.Module.parameters, **options):
    """A capturable run and an ordinary one, each as its model and its optimizer."""
    runs = []
    for capturable in (True, False):
        net = make()
        made = PUBLISHED[name](
            groups(net), constraints(net), 1e-2, capturable=capturable, **options
        )
        runs.append((net, made))
    return runs


def assert_agree(runs, steps=3, tolerance=1e-9):
    for net, optimizer in runs:
        take_steps(net, optimizer, steps)
    (net, replayed), (twin, ordinary) = runs
    assert_same_weights(net, twin, tolerance)
    assert replayed.info.violation == pytest.approx(
        ordinary.info.violation, rel=1e-4, abs=tolerance
    )


def two_groups(net):
    first, *others = net.parameters()
    return [{"params": [first], "lr": 3e-3, "h": 2.0}, {"params": others}]


@pytest.mark.parametrize("name", PUBLISHED)
def test_each_rule_takes_the_ordinary_steps_under_a_scheduler(name):
    def constraints(net):
        return {"jets": pinned(net, 3, jet_residual), "norm": lambda: net[0].weight.norm() - 2}

    runs = twins(constraints, name, groups=two_groups, weight_decay=0.1, rho=0.5)
    cycles = name != "sqp"
    schedulers = [
        torch.optim.lr_scheduler.OneCycleLR(own, [1e-2, 3e-2], 9, cycle_momentum=cycles)
        for _, own in runs
    ]
    for _ in range(4):
        assert_agree(runs, 1)
        for scheduler in schedulers:
            scheduler.step()
    found, expected = (optimizer.info for _, optimizer in runs)
    torch.testing.assert_close(found.multipliers, expected.multipliers)
    assert found.stationarity == pytest.approx(expected.stationarity)
    assert (found.rank, found.route) == (4, expected.route)


@pytest.mark.parametrize("name", ["two values a point", "complex", "mean over the points"])
def test_each_route_is_recorded(name):
    make, residual, _, count = CASES[name]
    with with_sizes(DENSE_JACOBIAN=0, BLAS_MULTIPLICATIONS=0):
        assert_agree(twins(lambda net: pinned(net, count, residual), make=make))


def test_repeated_and_contradictory_rows_get_the_least_squares_step():
    def constraints(net):
        x = points(3)
        return [pinned(net, 3), pinned(net, 3), lambda: 1e6 * (net(x[:1]) - 5), lambda: 0 * net(x)]

    with pytest.warns(RuntimeWarning, match="contradict"):
        assert_agree(twins(constraints))


def test_new_points_and_writes_in_place_are_followed():
    target = torch.zeros(4, 1, dtype=torch.float64)
    runs = twins(lambda net: pinned(net, 4, lambda net, x: net(x) - target))
    for seed, form in enumerate([torch.clone, torch.Tensor.numpy, lambda x: x.T.contiguous().T]):
        target += 0.1
        for _, optimizer in runs:
            optimizer._constraints.points = form(points(4, seed=seed))
        assert_agree(runs, 1)


def test_a_replaced_tensor_is_followed_with_a_warning():
    x = points(3)
    runs = twins(lambda net: lambda: net(x))
    assert_agree(runs, 1)
    x = points(3, seed=5)
    with pytest.warns(RuntimeWarning, match="'x', which a constraint uses, has been replaced"):
        assert_agree(runs, 1)


def test_the_full_step_is_the_ordinary_one_where_that_needs_no_trial():
    runs = twins(normal_step="full")
    take_steps(*runs[1], 3)
    runs[0][0].load_state_dict(runs[1][0].state_dict())
    runs[0][1].load_state_dict(runs[1][1].state_dict())
    assert_agree(runs, 10)


def test_the_full_step_reaches_far_constraints_in_any_unit():
    unit = 1e-9

    def constraints(net):
        return pinned(net, 6, lambda net, x: unit * (net(x) - 10 * x[:, :1]))

    for net, optimizer in twins(constraints, normal_step="full"):
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 80)
        for _ in range(100):
            take_steps(net, optimizer, 1)
            scheduler.step()
        assert optimizer.info.violation < 1e-12 * unit
        assert flat(net.parameters()).abs().max() < 10


@pytest.mark.parametrize("fault", ["the gradient", "the constraints"])
def test_a_step_that_is_not_finite_is_skipped_and_reported(fault):
    shift = torch.zeros((), dtype=torch.float64)
    runs = twins(lambda net: lambda: net(points(3)) + shift)
    assert_agree(runs, 1)
    net, optimizer = runs[0]
    before = snapshot(net, optimizer)
    (fit_loss(net, points(9)) * (math.nan if fault == "the gradient" else 1)).backward()
    shift.fill_(math.inf if fault == "the constraints" else 0)
    optimizer.step()
    assert_unchanged(net, optimizer, before)
    shift.zero_()
    take_steps(net, optimizer, 1)
    with pytest.raises(FloatingPointError, match=f"{fault}.* in 1 of the steps"):
        _ = optimizer.info
    take_steps(*runs[1], 1)
    assert_agree(runs, 1)


def test_its_state_goes_on_in_any_optimizer():
    net = mlp()
    optimizer = psqp.SQPAdam(net.parameters(), pinned(net), normal_step="full", capturable=True)
    take_steps(net, optimizer, 3)
    pickled = pickle.loads(pickle.dumps((net, optimizer)))
    twin = copy.deepcopy(net)
    loaded = psqp.SQPAdam(twin.parameters(), pinned(twin), normal_step="full", capturable=True)
    loaded.load_state_dict(optimizer.state_dict())
    assert {state["step"] for state in loaded.state.values()} == {3}
    for run in [(net, optimizer), pickled, (twin, loaded)]:
        take_steps(*run, 3)
        assert_same_weights(run[0], net, 0)
    assert optimizer.restore(1e-12) <= 1e-12


def test_parameters_that_are_frozen_or_assigned_are_followed():
    runs = twins(make=partial(mlp, 2, 5, 1))
    assert_agree(runs, 2)
    for net, _ in runs:
        net[0].requires_grad_(False)
    assert_agree(runs, 2)
    for net, _ in runs:  # which gives every parameter other memory
        nn.utils.vector_to_parameters(1.1 * flat(net.parameters()), net.parameters())
    assert_agree(runs, 2)


class InNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u):
        with torch._C.DisableTorchFunction():
            return torch.from_numpy(2 * u.detach().numpy())

    @staticmethod
    def backward(ctx, g):
        return 2 * g


def drawing(net, generator):
    return net(torch.rand(2, 2, dtype=torch.float64, generator=generator))


REFUSED = {
    "Bounded needs": lambda net: psqp.Bounded(pinned(net), upper=0.0),
    "by __bool__": lambda net: pinned(net, 4, lambda net, x: net(x) if x.sum() > 0 else -net(x)),
    "by item": lambda net: lambda: net(points(2)) / net[0].bias.norm().item(),
    "depends on a tensor's values": lambda net: lambda: net[0].bias[net[0].bias > 0].sum(),
    "draw from a generator": lambda net: partial(drawing, net, torch.Generator()),
    "not one of torch's operations": lambda net: lambda: InNumPy.apply(net(points(2))),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_it_cannot_serve_is_refused_by_name(reason):
    net = mlp()
    before = copy.deepcopy(net)
    with pytest.raises(ValueError, match=f"capturable=True cannot.*{reason}"):
        take_steps(net, psqp.SQP(net.parameters(), REFUSED[reason](net), capturable=True), 1)
    assert_same_weights(net, before, 0)


def test_a_changed_shape_is_refused():
    net = mlp()
    constraints = pinned(net)
    optimizer = psqp.SQP(net.parameters(), constraints, capturable=True)
    take_steps(net, optimizer, 1)
    constraints.points = points(5)
    with pytest.raises(ValueError, match=r"changed their shape.*\(4, 2\)"):
        take_steps(net, optimizer, 1)


@pytest.mark.skipif(IS_OLDEST_TORCH, reason="its compiler cannot follow the step")
def test_it_compiles_to_one_graph():
    net, twin = mlp(2, 5, 1), mlp(2, 5, 1)
    rate = torch.tensor(1e-2, dtype=torch.float64)
    compiled, eager = (
        psqp.SQPAdam(
            own.parameters(),
            pinned(own, 3, tutorial_residual),
            rate,
            normal_step="full",
            capturable=True,
        )
        for own in (net, twin)
    )
    torch.compiler.reset()
    compiled.step = torch.compile(compiled.step, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for _ in range(3):
            take_steps(net, compiled, 1)
            take_steps(twin, eager, 1)
            rate /= 2
    assert_same_weights(net, twin, 1e-12)
    assert compiled.info.violation == pytest.approx(eager.info.violation)


def test_what_changes_before_the_first_step_counts():
    runs = twins(lambda net: pinned(net, 3, lambda net, x: net(x) - net.target), make=with_target)
    for net, _ in runs:
        net.target = 2.0
    assert_agree(runs, 1)


def with_target():
    net = mlp(2, 5, 1)
    net.target = 1.0
    return net


def test_the_trainer_takes_the_same_steps_and_resumes_either_way(tmp_path):
    words = "dtype=float64", "problem.width=6"
    train("paper/spring", tmp_path / "part", *words, "steps=3", "optimizer.capturable=true")
    resumed = train("paper/spring", tmp_path / "part", *words, "steps=6", "--resume")
    assert_same_run(resumed, train("paper/spring", tmp_path / "plain", *words, "steps=6"), 1e-9)


def test_no_constraints_give_plain_steps():
    runs = twins(lambda net: [], make=with_target, normal_step="full")
    assert_agree(runs, 2)


def test_dense_conditions_do_not_flatten_a_fresh_network():
    """u = 0 on a circle, and data that is not. The nearest feasible network is flat."""
    angles = torch.arange(60, dtype=torch.float64) * math.pi / 30
    circle = torch.stack([angles.cos(), angles.sin()], 1)
    x = points(200) / 2
    y = 1 - x.square().sum(1, keepdim=True)
    results = []
    for net, optimizer in twins(
        lambda net: psqp.PointConstraints(net, lambda net, x: net(x), circle), normal_step="full"
    ):
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 300)
        for _ in range(300):
            optimizer.zero_grad()
            (net(x) - y).square().mean().backward()
            optimizer.step()
            scheduler.step()
        results.append(((net(x) - y).norm().item() / y.norm().item(), optimizer.info.violation))
    (error, violation), (ordinary_error, ordinary_violation) = results
    assert error < 2 * ordinary_error < 0.5, results
    assert violation < 10 * ordinary_violation, results


def test_a_long_run_of_a_bundled_problem_records_itself_and_takes_the_same_steps(tmp_path):
    words = "dtype=float64", "problem.width=6", "steps=200", "log_every=7"
    with mock.patch.object(Graph, "__call__", autospec=True, side_effect=Graph.__call__) as replay:
        recorded = train("paper/spring", tmp_path / "recorded", *words)
    assert replay.call_count > 2 * 189  # the loss and the step
    plain = train("paper/spring", tmp_path / "plain", *words, "optimizer.capturable=false")
    assert_same_run(recorded, plain, 1e-9)
    assert metrics(recorded)["loss"] == pytest.approx(metrics(plain)["loss"], rel=1e-7)


def test_the_trainer_records_an_fno_with_its_complex_weights():
    pytest.importorskip("neuralop")
    sizes = {"problem.width": 4, "problem.constraints": 2, "problem.batch": 0.02}
    weights = []
    for capturable in (True, False):
        config = load_config("paper/darcy", sizes | {"optimizer.capturable": capturable})
        learner = Learner(config, torch.device("cpu"))
        for _ in range(2):
            learner.backward()
            learner.update()
        weights.append(flat(learner.model.parameters()))
    assert (weights[0] - weights[1]).norm() < 1e-4 * weights[1].norm()


def is_recorded_after_ten_steps(settings):
    learner = Learner(load_config("paper/spring", settings), torch.device("cpu"))
    for _ in range(10):
        learner.backward()
        learner.update()
    return learner.engine.is_recorded


@pytest.mark.parametrize(
    "settings", [{"optimizer.normal_step": "full"}, {"problem.constraints": 40}]
)
def test_a_run_whose_recorded_steps_would_differ_is_not_recorded(settings):
    assert is_recorded_after_ten_steps(settings) is False


def test_a_run_with_a_large_jacobian_is_not_recorded(set_sizes):
    assert is_recorded_after_ten_steps({"problem.width": 320}) is False
    assert is_recorded_after_ten_steps({}) is True
    set_sizes(RECORDED_JACOBIAN=100)
    assert is_recorded_after_ten_steps({}) is False


def test_a_cuda_graph_is_fed_in_place_and_left_out_of_the_users_capture():
    """Against a stand-in for torch.cuda, whose replay runs again what was captured."""
    calls = []

    def double(x):
        calls.append((x, 2 * x))
        return calls[-1][1:]

    cuda = mock.MagicMock()
    cuda.is_current_stream_capturing.return_value = False
    cuda.CUDAGraph().replay.side_effect = lambda: calls[-1][1].copy_(2 * calls[-1][0])
    graphed = CudaGraphed(double)
    with mock.patch("torch.cuda", cuda):
        assert [graphed(torch.tensor(x))[0].item() for x in (1.0, 5.0)] == [2, 10]
        assert len(calls) == 4  # three to warm up
        cuda.is_current_stream_capturing.return_value = True
        assert graphed(torch.tensor(7.0))[0].item() == 14
    assert (len(calls), cuda.CUDAGraph().replay.call_count) == (5, 2)


@pytest.mark.skipif(IS_OLDEST_TORCH, reason="it gives a constant function no module")
@pytest.mark.parametrize("layer", [nn.Tanh(), nn.Softmax(0), nn.LayerNorm(4), nn.Softsign()])
def test_a_compiled_loss_has_its_derivatives_in_the_graph_where_they_are_the_same(layer):
    net = mlp(2, 4, 4, 1).insert(3, layer).double()
    loss = lambda: jet_residual(net, x).square().mean()
    x = points(5)
    is_in_graph = isinstance(layer, nn.Tanh | nn.Softmax)
    orders = (1,), (0, 0)
    assert agrees(net, x, orders, psqp.derivatives(net, x, orders)) == is_in_graph
    torch.compiler.reset()
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=is_in_graph)
    found = [
        torch.autograd.grad(own(), [*net.parameters()], materialize_grads=True)
        for own in (compiled, loss)
    ]
    torch.testing.assert_close(*found, rtol=1e-10, atol=1e-14)


@pytest.mark.skipif(IS_OLDEST_TORCH, reason="it gives a constant function no module")
@pytest.mark.parametrize("most", [0, 2**15])
def test_compiled_derivatives_share_gradients_and_fuse_products(most, set_sizes):
    set_sizes(FUSED_PRODUCT=most)
    net, x = mlp(3, 4, 2), points(5, 3)
    net[2].bias = None
    orders = [2, (0, 1), (0, -1), (1, 1), 0]
    graphs = []

    def backend(graph, inputs):
        graphs.append(str(graph.graph))
        return graph

    torch.compiler.reset()
    compiled = torch.compile(
        lambda: psqp.derivatives(net, x, orders), backend=backend, fullgraph=True
    )
    torch.testing.assert_close(compiled(), psqp.derivatives(net, x, orders))
    assert ("nn.linear" in graphs[0]) == (most == 0)
