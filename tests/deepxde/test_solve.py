"""`solve` against known solutions, with every kind of condition."""

import warnings
from unittest import mock

import deepxde as dde
import numpy as np
import pytest
import torch
from deepxde.geometry import Disk, GeometryXTime, Interval, Rectangle, TimeDomain
from deepxde.icbc import (
    IC,
    DirichletBC,
    Interface2DBC,
    NeumannBC,
    OperatorBC,
    PeriodicBC,
    PointSetBC,
    PointSetOperatorBC,
    RobinBC,
)

from psqp_dist.collocation import judging, plan
from psqp_dist.deepxde import solve
from psqp_dist.deepxde.sampling import Sampler
from psqp_dist.deepxde.translation import Translation
from psqp_dist.parallel.ranks import Ranks
from tests.deepxde.problems import (
    anywhere,
    at,
    cooling,
    error,
    heat,
    model_of,
    on_line,
    poisson,
    sine,
    weights,
)

CPU = torch.device("cpu")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _few_points():
    with mock.patch.object(plan, "_POINTS_ON_LINE", 100):
        yield


def slope(x, u, _):
    return dde.grad.jacobian(u, x)


SECOND_CONDITIONS = {
    "dirichlet": lambda line: DirichletBC(line, sine, at(1)),
    "neumann": lambda line: NeumannBC(line, lambda x: np.pi * np.cos(np.pi * x[:, 0]), at(1)),
    "robin": lambda line: RobinBC(line, lambda x, u: -np.pi - u, at(1)),
    "periodic": lambda line: PeriodicBC(line, 0, at(1)),
    "operator": lambda line: OperatorBC(line, lambda x, u, _: slope(x, u, _) + np.pi, at(1)),
    "point set": lambda line: PointSetBC([[0.5]], 1.0),
    "operator at points": lambda line: PointSetOperatorBC([[0.5]], 0.0, slope),
}


@pytest.mark.parametrize("kind", SECOND_CONDITIONS)
def test_each_kind_of_condition_holds_exactly(kind):
    second = SECOND_CONDITIONS[kind]
    model = model_of(on_line(poisson, lambda line: [DirichletBC(line, sine, at(0)), second(line)]))
    history, state = solve(model, steps=22)
    assert error(model, sine) < 1e-4
    assert abs(model.predict([[0.0]]).item()) < 1e-12
    assert (history.steps[0], history.steps[-1], state.step, state.best_step) == (0, 22, 22, 22)
    assert (dde.config.default_float(), torch.get_default_dtype()) == ("float32", torch.float32)


def test_a_shape_with_a_hole(capsys):
    def solution(x):
        return np.exp(x[:, :1]) * np.sin(x[:, 1:])

    def flux(x):
        gradient = np.hstack([solution(x), np.exp(x[:, :1]) * np.cos(x[:, 1:])])
        return (gradient * domain.boundary_normal(x)).sum(1, keepdims=True)

    hole = Disk([0.5, 0.5], 0.25)
    domain = Rectangle([0, 0], [1, 1]) - hole
    conditions = [
        NeumannBC(domain, flux, lambda x, is_on: is_on and hole.on_boundary(x)),
        DirichletBC(domain, solution, lambda x, is_on: is_on and not hole.on_boundary(x)),
    ]
    laplace = lambda x, u: dde.grad.hessian(u, x) + dde.grad.hessian(u, x, i=1, j=1)
    model = model_of(dde.data.PDE(domain, laplace, conditions, 30, 30, "pseudo"), widths=(10, 10))
    solve(model, steps=40)
    assert error(model, solution) < 1e-4
    said = capsys.readouterr()
    assert "Gauss–Newton steps, with points that are kept" in said.out
    assert "violation" in said.err  # so the penalty has given way to constraints


def test_every_shape_of_a_long_chain_gets_boundary_points():
    centres = [[x, y] for x in range(1, 6) for y in range(1, 5)]
    domain = Rectangle([0, 0], [6, 5])
    for centre in centres:
        domain -= Disk(centre, 0.25)
    sampler = Sampler(domain, None)
    points = sampler.on_boundary(1000)
    assert min(Disk(centre, 0.25).on_boundary(points).sum() for centre in centres) >= 25
    assert domain.inside(sampler.inside(50)).all()


def test_no_point_beside_a_small_boundary_is_taken_for_one_on_it():
    domain = GeometryXTime(Interval(0, 1e-4), TimeDomain(0, 1e-4))
    conditions = [IC(domain, np.sin, anywhere), DirichletBC(domain, np.sin, anywhere)]
    data = dde.data.TimePDE(domain, lambda x, u: u, conditions, 9, 9, 9, "pseudo")
    translation = Translation(data, {}, Ranks(CPU), CPU)
    start, sides = translation.system((0.0, 1e-4), np.random.default_rng(0)).conditions
    assert set(start.pool[0][:, 1].tolist()) == {0}
    assert set(sides.pool[0][:, 0].tolist()) == {0, 1e-4}


def test_a_system_in_si_units_with_no_transforms():
    """A heated wire of a millimetre: its temperature in kelvins, and the heat flux."""

    def equations(x, y):
        flux = y[:, 1:] + 400 * dde.grad.jacobian(y, x, 0)
        return flux, dde.grad.jacobian(y, x, 1) - 4e9 * torch.sin(1e3 * np.pi * x)

    def solution(x):
        angle = 1e3 * np.pi * x
        return np.hstack([300 + 10 / np.pi**2 * np.sin(angle), -4e6 / np.pi * np.cos(angle)])

    wire = Interval(0, 1e-3)
    ends = DirichletBC(wire, lambda _: 300, anywhere)
    model = model_of(dde.data.PDE(wire, equations, ends, 16, 2), outputs=2)
    solve(model, steps=25)
    assert error(model, solution) < 1e-5


def test_transforms_auxiliary_functions_and_float32_matrices():
    mixing = torch.tensor([[1.0, -2.0]])
    equation = lambda x, u, source: dde.grad.hessian(u, x) + source
    source = lambda x: np.pi**2 * sine(x)
    model = model_of(on_line(equation, lambda _: [], auxiliary_var_function=source), inputs=2)
    model.net.apply_feature_transform(lambda x: x @ mixing)
    model.net.apply_output_transform(lambda x, y: x * (1 - x) * y)
    solve(model, steps=15)
    assert error(model, sine) < 1e-5


def decay(sigma):
    """u′ = −k·u over a microsecond, with k = 2e6 to be found."""
    k = dde.Variable(1e6)
    span = TimeDomain(0, 1e-6)
    times = np.linspace(1e-7, 1e-6, 200)[:, None]
    noise = sigma * np.random.default_rng(0).standard_normal(times.shape)
    measured = PointSetBC(times, np.exp(-2e6 * times) + noise)
    conditions = [PointSetBC([[0.0]], 1.0), measured]
    equation = lambda t, u: dde.grad.jacobian(u, t) + k * u
    return model_of(dde.data.PDE(span, equation, conditions, 16)), k, measured


def test_an_unknown_is_found_saved_and_restored(tmp_path):
    model, k, _ = decay(0.0)
    solve(model, steps=25, variables=[k])
    assert k.item() == pytest.approx(2e6, rel=1e-5)

    other, unknown, _ = decay(0.0)
    solve(other, steps=0, variables=unknown)
    other.restore(model.save(tmp_path / "model"))
    assert unknown.item() == k.item()
    assert torch.equal(weights(other), weights(model))


def test_noisy_measurements_are_not_fitted_below_their_noise():
    model, k, measured = decay(0.02)
    _, state = solve(model, variables=[k], noise={measured: 0.02})
    assert k.item() == pytest.approx(2e6, rel=1e-2)
    assert error(model, lambda t: np.exp(-2e6 * t)) < 5e-3
    assert state.step < 60


def test_windows_hand_on_the_velocity_and_work_as_one_model(tmp_path):
    def wave(x):
        return np.sin(np.pi * x[:, :1]) * np.cos(np.pi * x[:, 1:])

    def equation(x, u):
        return dde.grad.hessian(u, x, i=1, j=1) - dde.grad.hessian(u, x)

    def fresh():
        domain = GeometryXTime(Interval(0, 1), TimeDomain(0, 1))
        at_rest = lambda x, u, _: dde.grad.jacobian(u, x, j=1)
        conditions = [
            IC(domain, wave, anywhere),
            OperatorBC(domain, at_rest, lambda x, _: x[1] == 0),
            DirichletBC(domain, lambda _: 0, anywhere),
        ]
        return model_of(dde.data.TimePDE(domain, equation, conditions, 40, 10, 10, "pseudo"))

    model = fresh()
    history, state = solve(model, steps=70, windows=2)
    assert error(model, wave) < 3e-3
    x = model.data.geom.random_points(20)
    assert np.abs(model.predict(x, operator=equation)).max() < 0.3
    dde.saveplot(history, state, isplot=False, output_dir=str(tmp_path))
    assert len(np.loadtxt(tmp_path / "loss.dat")) == len(history.steps)

    other = fresh()
    solve(other, steps=0, windows=2)
    other.restore(model.save(tmp_path / "model"))
    assert np.array_equal(other.predict(x), model.predict(x))
    with pytest.raises(ValueError, match="give windows=2"):
        solve(other, steps=0)


def test_an_oscillator_over_three_windows():
    span = TimeDomain(0, 6)
    start = lambda t, is_on: is_on and t[0] == 0
    conditions = [IC(span, lambda _: 1, anywhere), OperatorBC(span, slope, start)]
    model = model_of(dde.data.PDE(span, lambda t, u: dde.grad.hessian(u, t) + u, conditions, 9, 2))
    solve(model, steps=60, windows=3)
    assert error(model, np.cos) < 1e-3


def test_a_second_call_goes_on_and_deepxde_can_too(tmp_path):
    model = model_of(on_line())
    net = model.net
    solve(model, steps=12)
    first = error(model, sine)
    solve(model, steps=2)
    assert error(model, sine) < 3 * first < 1e-3
    assert model.net is net

    plain = model_of(on_line())
    plain.compile("adam", lr=1e-9, verbose=0)
    plain.restore(model.save(tmp_path / "model"))
    assert error(plain, sine) < 1e-3
    model.train(iterations=1, verbose=0)
    assert model.train_state.step == 15


def test_a_large_network_gets_small_batches(capsys):
    model = model_of(heat(), widths=(24, 24))
    with mock.patch.multiple(plan, _SMALL_NETWORK=100, _LEAST_POINTS=10):
        solve(model, steps=40)
    assert "small batches" in capsys.readouterr().out
    assert error(model, cooling) < 1e-3


def test_with_no_limit_it_stops_when_it_gains_no_more():
    model = model_of(on_line(), widths=(2,))
    with mock.patch.object(judging, "_PATIENCE", 10), warnings.catch_warnings(action="ignore"):
        _, state = solve(model)
    assert 20 <= state.step <= 150


def test_seconds_end_the_run():
    ticks = iter(range(10**6))
    with mock.patch("psqp_dist.collocation.course.time") as clock:
        clock.perf_counter = lambda: next(ticks)
        with mock.patch("psqp_dist.deepxde.solving.time", clock):
            _, state = solve(model_of(on_line()), seconds=12)
    assert state.step == 5  # each reads the clock twice


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_an_interruption_keeps_the_best_weights(fault):
    def equation(x, u):
        if model.train_state.step == 14 and not (faults and fault is KeyboardInterrupt):
            faults.append(fault)
            raise fault
        return poisson(x, u)

    faults = []
    model = model_of(on_line(equation))
    is_error = fault is OSError
    with pytest.raises(OSError) if is_error else pytest.warns(RuntimeWarning, match="interrupted"):  # noqa: PT011
        solve(model, steps=100)
    assert error(model, sine) < 1e-4


def test_a_flat_solution_is_named():
    eigenproblem = lambda x, u: dde.grad.hessian(u, x) + 2 * u
    with pytest.warns(RuntimeWarning, match="flat"):
        solve(model_of(on_line(eigenproblem)), steps=10)


def test_a_residual_that_only_the_training_points_miss_is_named():
    line = Interval(0, 1)
    ends = DirichletBC(line, lambda _: 0, anywhere)
    model = model_of(dde.data.PDE(line, poisson, ends, anchors=np.array([[0.1], [0.2], [0.3]])))
    with pytest.warns(RuntimeWarning, match="as large on fresh points"):
        solve(model, steps=15)


def test_an_interface_ties_two_sides_of_a_rectangle():
    square = Rectangle([0, 0], [1, 1])
    left, right = (lambda x, on, side=side: on and x[0] == side and 0 < x[1] < 1 for side in (0, 1))
    conditions = [
        Interface2DBC(square, lambda x: 2 + 0 * x[:, :1], left, right),
        PointSetBC([[0.5, 0.5]], [[1.0, 0.0]], [0, 1]),
    ]

    def equations(x, y):  # y = (a·x + b, c), so the jump of 2 gives a
        slopes = [dde.grad.jacobian(y, x, *pair) for pair in ((0, 1), (1, 0), (1, 1))]
        return [dde.grad.hessian(y, x), *slopes]

    data = dde.data.PDE(square, equations, conditions, 9, 12, "uniform")
    model = model_of(data, outputs=2, widths=(5,))
    solve(model, steps=25)
    assert model.predict([[0.9, 0.2]])[0] == pytest.approx([1.8, 0], abs=1e-3)


def test_a_problem_that_is_not_solved_is_named():
    model = model_of(on_line(lambda x, u: dde.grad.jacobian(u, x) - 1))  # with u = 0 at both ends
    with pytest.warns(RuntimeWarning, match="far from solved, least of all the equations"):
        solve(model, steps=3)


def test_a_derivative_that_is_used_only_at_large_values_is_not_lost():
    def equation(x, u):
        late = torch.where(
            u > 3.5, (u - 3.5) ** 3 * (dde.grad.jacobian(u, x) - 16 * (1 - 2 * x)), 0.0
        )
        return dde.grad.hessian(u, x) + 32 + late

    model = model_of(on_line(equation))
    solve(model, steps=50)
    assert error(model, lambda x: 16 * x * (1 - x)) < 1e-5
