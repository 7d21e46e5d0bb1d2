"""Each solver against a solution that shares no code with it."""

import functools
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from scipy.linalg import expm

from psqp_dist.errors import UserError
from psqp_dist.problems import burgers, chemistry, darcy_data, spring
from psqp_dist.training.config.loading import load_config
from psqp_dist.training.learning.building import build
from tests.launching import Bomb, reference_data


def test_spring_against_integration():
    t = np.linspace(0, 1, 50)
    found = solve_ivp(
        lambda _, y: [y[1], -4 * y[1] - 400 * y[0]],
        (0, 1),
        [1, 0],
        t_eval=t,
        rtol=1e-11,
        atol=1e-12,
    )
    np.testing.assert_allclose(spring.solution(t), found.y[0], atol=1e-8)


def test_chemistry_against_the_matrix_exponential():
    rates = np.array(
        [
            [-15.693, 0, 5.743, 1.535],
            [8.566, 0, 0, 0],
            [1.191, 0, -5.743, 0],
            [10.219, 0, 0, -1.535],
        ]
    )
    starts = np.random.default_rng(0).uniform(13, 27, (3, 4))
    expected = np.stack([starts @ expm(rates * t).T for t in np.linspace(0, 10, 64)], 1)
    np.testing.assert_allclose(chemistry.solve(starts), expected, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(chemistry.MASSES @ rates, 0, atol=1e-12)


@pytest.mark.parametrize("phase", [0.0, 0.137])
def test_burgers_against_cole_hopf(phase):
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    x, t = np.arange(32)[:, None, None] / 32, np.linspace(0, 1, 32)[:, None]
    angle = 2 * np.pi * (x - 2 * np.sqrt(0.01 * t) * nodes) + np.pi * phase
    kernel = weights * np.exp(np.cos(angle) / (4 * np.pi * 0.01))
    expected = (np.sin(angle) * kernel).sum(-1) / kernel.sum(-1)
    np.testing.assert_allclose(burgers.solve(np.array([phase]))[0], expected, atol=1e-7)


def classical(name):
    return build(load_config(f"precise/{name}"), torch.device("cpu"))[0]


@pytest.mark.parametrize(
    ("name", "file", "limit"),
    [
        ("shock", "burgers_shock.mat", 1e-10),
        ("allen-cahn", "AC.mat", 1.3e-5),
        ("kdv", "KdV.mat", 1e-8),
    ],
)
def test_the_classical_solutions_against_the_published_files(name, file, limit):
    data, (inputs, found) = loadmat(reference_data(file)), classical(name).held_out("test")
    keys = ("x", "t", "usol") if name == "shock" else ("x", "tt", "uu")
    x, t, u = (data[key].real.ravel() for key in keys)
    np.testing.assert_allclose(inputs, torch.cartesian_prod(*map(torch.tensor, (x, t))), atol=1e-14)
    assert np.linalg.norm(found.numpy().ravel() - u) < limit * np.linalg.norm(u)


@pytest.mark.parametrize("name", ["shock", "allen-cahn", "kdv"])
@pytest.mark.parametrize("split", ["test", "validation"])
def test_the_classical_residuals_vanish_on_their_solutions(name, split):
    """By finite differences, early on, while the solutions are smooth."""
    problem = classical(name)
    inputs, u = (a.view(-1, len(problem.times), a.shape[1]) for a in problem.held_out(split))
    spacing, u = (inputs[1, 1] - inputs[0, 0]).tolist(), u[..., 0]
    torch.testing.assert_close(u[:, 0], torch.tensor(problem.start(inputs[:, 0, 0].numpy())))

    def differences(net, points, orders):
        along = lambda v, axis: torch.gradient(v, spacing=spacing[axis], dim=axis)[0]
        return u, *(functools.reduce(along, np.atleast_1d(order).tolist(), u) for order in orders)

    with mock.patch(f"{type(problem).__module__}.derivatives", differences):
        assert problem.residual(None, None)[20:-20, 1:10].abs().max() < 3e-3


def test_darcy_converges_to_the_fourier_series_at_second_order():
    errors = []
    for n in (16, 32):
        k = np.arange(1, 400, 2)
        sines = np.sin(np.pi * np.outer(np.arange(n) / n, k)) / k
        series = sines @ (16 / (np.pi**4 * (k[:, None] ** 2 + k**2))) @ sines.T
        errors.append(np.abs(darcy_data.solve(np.full((1, n, n), 0.5))[0] - 2 * series).max())
    assert errors[0] < 6e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_darcy_solutions_have_no_residual():
    nu = darcy_data.coefficients(darcy_data.draw_masks(np.random.default_rng(0), 4))
    residual = darcy_data.stencil_residual(torch.tensor(nu), torch.tensor(darcy_data.solve(nu)))
    assert residual.abs().max() < 1e-10


def test_the_gradient_of_darcys_energy_is_the_residual():
    nu = torch.tensor(darcy_data.coefficients(darcy_data.draw_masks(np.random.default_rng(0), 2)))
    u = torch.randn(2, 16, 16, dtype=torch.float64, requires_grad=True)
    darcy_data.energy_terms(nu, u).sum().backward()
    on_boundary_zero = torch.nn.functional.pad(u.detach()[:, 1:, 1:], (1, 0, 1, 0))
    torch.testing.assert_close(u.grad[:, 1:, 1:], darcy_data.stencil_residual(nu, on_boundary_zero))


@pytest.mark.parametrize(
    ("file", "limit"), [("darcy_test_32.pt", 0.035), ("darcy_train_16.pt", 0.1)]
)
def test_darcy_against_neuraloperators_data(file, limit):
    data = torch.load(reference_data(file), weights_only=True)
    masks, expected = data["x"][:50].bool().numpy(), data["y"][:50].numpy()
    found = darcy_data.solve(darcy_data.coefficients(masks))
    assert np.linalg.norm(found - expected) / np.linalg.norm(expected) < limit
    assert darcy_data.read_fields(reference_data(file))[0].shape[1:] == (16, 16)


def test_a_data_file_cannot_run_code(tmp_path):
    torch.save({"x": Bomb(tmp_path / "ran")}, tmp_path / "data.pt")
    with pytest.raises(UserError, match="more than tensors"):
        darcy_data.read_fields(tmp_path / "data.pt")
    assert not (tmp_path / "ran").exists()
