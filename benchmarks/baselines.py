"""The steps that ours is timed against. They share only the data and the network with it.

"Plain" is `torch.optim.Adam` with nested `autograd.grad`. "Textbook" adds one backward pass for
each constraint and a dense solve.
"""

import contextlib
from unittest import mock

import torch

from psqp_dist.problems import burgers, chemistry, mlp, spring
from psqp_dist.training.learning.learner import Learner


def nested_autograd(net, points, orders):
    """`derivatives` the way a tutorial writes it."""
    if not orders:
        return (net(points),)
    x = points if points.requires_grad else points.detach().requires_grad_()
    found = {(): net(x)}
    orders = [(order,) if isinstance(order, int) else order for order in orders]
    gradients = {}
    for order in sorted({o[:i] for o in orders for i in range(1, len(o) + 1)}, key=len):
        lower = order[:-1]
        if lower not in gradients:
            columns = found[lower].unbind(1) if found[lower].shape[1] > 1 else [found[lower]]
            gradients[lower] = [
                torch.autograd.grad(column.sum(), x, create_graph=True)[0] for column in columns
            ]
        column = slice(order[-1], order[-1] + 1)
        parts = [
            gradient[:, column] if x.shape[1] > 1 else gradient for gradient in gradients[lower]
        ]
        found[order] = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
    return found[()], *(found[order] for order in orders)


@contextlib.contextmanager
def without_jets():
    with contextlib.ExitStack() as stack:
        for module in (spring, chemistry, burgers, mlp):
            stack.enter_context(mock.patch.object(module, "derivatives", nested_autograd))
        yield


def _backward(learner, rng):
    """The same objective and batch size, each term in one piece."""
    for param in learner.params:
        param.grad = None
    losses = []
    for term in learner.terms:
        tensors = term.points if isinstance(term.points, tuple) else (term.points,)
        if term.batch:
            rows = torch.from_numpy(rng.choice(len(tensors[0]), term.batch, False, shuffle=False))
            tensors = tuple(tensor.index_select(0, rows) for tensor in tensors)
        batch = tensors if isinstance(term.points, tuple) else tensors[0]
        mean = term.loss(learner.model, batch).mean()
        losses.append(mean if term.weight == 1 else term.weight * mean)
    sum(losses[1:], losses[0]).backward(inputs=learner.params)


def _learner(config):
    learner = Learner(config, torch.device("cpu"))
    learner.terms, learner.params = learner.problem.terms(), list(learner.model.parameters())
    return learner


def ours(config):
    learner = _learner(config)

    def step():
        learner.backward()
        learner.update()

    for _ in range(12):  # after which the trainer has recorded the step, if it does
        step()
    return step


def plain(config):
    learner = _learner(config)
    adam = torch.optim.Adam(learner.model.parameters(), config.optimizer.lr)

    def step():
        _backward(learner, learner.objective.rng)
        adam.step()

    step.context = without_jets
    return step


def textbook(config):
    learner = _learner(config)
    params = list(learner.model.parameters())
    views = [torch.view_as_real(p.data) if p.is_complex() else p.data for p in params]
    r, s = torch.zeros(2, sum(view.numel() for view in views))
    lr, rho = config.optimizer.lr, config.optimizer.rho
    taken = 0

    def flat(grads):
        grads = [
            torch.zeros_like(p) if g is None else g for p, g in zip(params, grads, strict=True)
        ]
        return torch.cat(
            [(torch.view_as_real(g) if g.is_complex() else g).flatten() for g in grads]
        )

    def step():
        nonlocal taken
        taken += 1
        _backward(learner, learner.objective.rng)
        c = learner.constraints()
        rows = [torch.autograd.grad(v, params, retain_graph=True, allow_unused=True) for v in c]
        jacobian = torch.stack([flat(row) for row in rows]).double()
        factors = torch.linalg.lu_factor(jacobian @ jacobian.T)

        def lift(b):
            return (torch.linalg.lu_solve(*factors, b[:, None])[:, 0] @ jacobian).float()

        g = flat([param.grad for param in params])
        u = lift(jacobian @ g.double()) - g
        r.mul_(0.9).add_(u)
        s.mul_(0.999).addcmul_(u, u)
        w = 0.1 * ((1 - 0.999**taken) / 0.001) ** 0.5 * r / (s + 1e-7).sqrt()
        d = w - lift(jacobian @ w.double() + rho * c.detach())
        # Where J is singular this solve gives garbage. It is only timed, so keep the weights sane.
        d = d.nan_to_num_().clamp_(-1, 1)
        for view, part in zip(views, d.split([view.numel() for view in views]), strict=True):
            view.add_(part.view_as(view), alpha=lr)

    step.context = without_jets
    return step
