import pytest
import torch

from psqp_dist.errors import UserError
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems.base import Term
from psqp_dist.training.learning.engines import TorchEngine
from psqp_dist.training.learning.objective import Objective
from psqp_dist.training.learning.terms import sources_of
from tests.reference import flat, gradient
from tests.support import mlp, points


def backward(model, terms):
    objective = Objective(
        sources_of(terms, model), 0, Ranks(torch.device("cpu")), torch.device("cpu")
    )
    loss = TorchEngine(model, None, objective).backward(objective.draw(model))
    return sum(loss.by_term().values())


def test_the_loss_and_its_gradient_are_the_weighted_means():
    model = mlp(2, 5, 3)
    terms = [
        Term(lambda net, x: net(x).square(), points(5000), 0.3),
        Term(lambda net, x: net(x)[:, 0].sin(), points(7), 2.0),
        Term(lambda net, x: x.abs(), points(4), 5.0),  # it has no gradient
    ]
    expected = sum(term.weight * term.loss(model, term.points).mean() for term in terms)
    assert backward(model, terms) == pytest.approx(expected.item(), rel=1e-13)
    params = list(model.parameters())
    torch.testing.assert_close(flat(p.grad for p in params), gradient(expected, params))


def test_a_complex_loss_is_refused():
    with pytest.raises(UserError, match="must be real"):
        backward(mlp(), [Term(lambda net, x: net(x) * 1j, points(3))])


def test_a_loss_with_no_gradient_at_all_is_an_error():
    with pytest.raises(RuntimeError, match="does not require grad"):
        backward(mlp(), [Term(lambda net, x: net(x).detach(), points(3))])
