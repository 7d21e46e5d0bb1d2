"""The second-order methods that peers.py compares, on the same networks and the same draws.

scimba asks for JAX, which its torch half does not use: `pip install --no-deps scimba==1.4.1`.
"""

import itertools

import torch

import psqp_dist as psqp
from benchmarks import peer_methods, poisson
from psqp_dist.problems import shock

# Each equation at one point, from u, its gradient and its Hessian, for scimba's Jacobians.
_AT_A_POINT = {
    "Shock": lambda x, u, slope, curve: slope[1] + u * slope[0] - shock.VISCOSITY * curve[0, 0],
    "Poisson": lambda x, u, slope, curve: curve.trace() + 8 * torch.pi**2 * poisson.solution(x)[0],
}


def gauss_newton(learner):
    def step(progress):
        peer_methods.lower_rate(learner.optimizer, progress)
        learner.engine.backward(learner.objective.draw(learner.model))
        learner.engine.step()

    return step


def all_the_points(learner):
    """The edge as constraints with no weight, at as many even points as the others draw."""
    inside, edge = learner.objective.sources
    problem, model = learner.problem, learner.model
    problem.options = problem.options.model_copy(update={"constraints": edge.term.batch})
    learner.constraints = problem.constraints(model)
    optimizer = psqp.SQPGaussNewton(model.parameters(), learner.constraints)
    learner.objective.sources = [inside]

    def step(progress):
        peer_methods.lower_rate(optimizer, progress)
        optimizer.step(learner.objective.residuals(learner.objective.draw(model), model))

    return step


def ssbroyden(learner, batches, renew):
    """Adam for a twentieth of the time, then SSBroyden with new points every `renew` steps."""
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    torch.set_default_device(None)  # scimba sets one, which slows every operation of every method
    params, count, loss = list(learner.model.parameters()), itertools.count(), None
    adam = torch.optim.Adam(params, 3e-3)
    warm = peer_methods.descent(adam, peer_methods.penalized(learner, 1))
    optimizer = SSBroyden(params, tolerance_grad=1e-300, method="ssbroyden")

    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value.detach()

    def step(progress):
        nonlocal loss
        if progress < 0.05:
            return warm()
        if next(count) % renew == 0:
            loss = peer_methods.penalized(learner, 1, peer_methods.fixed_chunks(learner, batches))
        optimizer.step(closure)

    return step


def natural_gradient(learner, **options):
    """scimba's energy natural gradient, with its line search."""
    from scimba_torch.approximation_space.nn_space import NNxSpace
    from scimba_torch.domain.meshless_domain.domain_2d import Square2D
    from scimba_torch.integration.monte_carlo import DomainSampler, TensorizedSampler
    from scimba_torch.integration.monte_carlo_parameters import UniformParametricSampler
    from scimba_torch.neural_nets.coordinates_based_nets.scimba_module import ScimbaModule
    from scimba_torch.numerical_solvers.elliptic_pde.pinns import NaturalGradientPinnsElliptic
    from scimba_torch.physical_models.elliptic_pde.laplacians import Laplacian2DDirichletStrongForm
    from scimba_torch.utils.scimba_tensors import LabelTensor

    torch.set_default_device(None)
    inside, edge = (source.term for source in learner.objective.sources)
    at_a_point, labels = _AT_A_POINT[type(learner.problem).__name__], None

    class Network(ScimbaModule):
        def __init__(self, in_size, out_size, **_):
            super().__init__(in_size, out_size)
            self.model = learner.model

        def forward(self, x, with_last_layer=True):
            return self.model(x)

    class Equation(Laplacian2DDirichletStrongForm):
        def rhs(self, w, x, mu):
            return torch.zeros(len(x.x), 1)

        def operator(self, w, x, mu):
            return inside.loss.residual(learner.model, x.x)

        def bc_rhs(self, w, x, n, mu):
            return labels

        def functional_operator(self, func, x, mu, theta):
            slope = torch.func.jacrev(lambda x: func(x, mu, theta)[0])
            return at_a_point(x, func(x, mu, theta)[0], slope(x), torch.func.jacrev(slope)(x))[None]

    class Solver(NaturalGradientPinnsElliptic):
        def sample_all_vars(self, **_):
            nonlocal labels
            drawn = learner.objective.draw(learner.model)
            (x,), (on_edge, labels) = (batch.rows(slice(0, batch.size)).tensors for batch in drawn)
            return tuple(map(LabelTensor, (x, x[:, :0], on_edge, 0 * on_edge, on_edge[:, :0])))

    square = Square2D([(0, 1), (0, 1)], is_main_domain=True)  # for its labels; the draws are ours
    sampler = TensorizedSampler([DomainSampler(square), UniformParametricSampler([])])
    space = NNxSpace(1, 0, Network, square, sampler)
    space.load_from_best_approx = lambda: None  # it would undo steps between our marks
    solver = Solver(Equation(space), "weak", bc_weight=float(edge.weight), **options)
    first = itertools.chain([True], itertools.repeat(False))
    return lambda progress: solver.solve_nnstep(epochs=3, silent=True, first_call=next(first))


METHODS = {
    "ours, all the points": (all_the_points, [{}]),
    "ours, a few points and a penalty": (gauss_newton, [{}]),
    "scimba's natural gradient": (
        natural_gradient,
        [
            {"matrix_regularization": 1e-6},
            {"matrix_regularization": 1e-9},
            {"matrix_regularization": 1e-4, "adaptive_matrix_regularization": True},
        ],
    ),
    "scimba's SSBroyden": (
        ssbroyden,
        [{"batches": b, "renew": r} for b, r in [(1, 100), (1, 500), (2, 500)]],
    ),
    "Adam, then L-BFGS": (
        peer_methods.penalty_adam_lbfgs,
        [{"lr": lr, "mu": 1, "batches": b} for lr, b in [(3e-3, 1), (1e-2, 1), (1e-2, 2)]],
    ),
}
