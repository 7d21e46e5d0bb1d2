"""The one plain reference: J row by row, an explicit P, and the updates as the paper prints them.

It imports nothing from the package.
"""

import math
from contextlib import contextmanager
from unittest import mock

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


def flat(tensors):
    parts = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
    return torch.cat([part.detach().to_dense().reshape(-1).double() for part in parts])


def assign(params, x):
    start = 0
    for param in params:
        view = torch.view_as_real(param.data) if param.is_complex() else param.data
        view.copy_(x[start : start + view.numel()].view(view.shape))
        start += view.numel()


def gradient(value, params):
    return flat(torch.autograd.grad(value, params, retain_graph=True, materialize_grads=True))


def _layer_norm(x, shape, weight=None, bias=None, eps=1e-5):
    variance, mean = torch.var_mean(x, list(range(-len(shape), 0)), correction=0, keepdim=True)
    x = (x - mean) / (variance + eps).sqrt()
    return x * (1 if weight is None else weight) + (0 if bias is None else bias)


def _instance_norm(x, mean, variance, weight, bias, own_statistics, momentum, eps):
    if own_statistics:
        return torch.nn.functional.group_norm(x, x.shape[1], weight, bias, eps)
    return torch.nn.functional.batch_norm(x, mean, variance, weight, bias, eps=eps)


def _batch_norm(x, mean, variance, weight=None, bias=None, training=False, momentum=0.1, eps=1e-5):
    if not training:
        return torch.batch_norm(x, weight, bias, mean, variance, False, momentum, eps, False)
    shape = (-1, *[1] * (x.ndim - 2))
    variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)], correction=0, keepdim=True)
    x = (x - mean) / (variance + eps).sqrt()
    x = x if weight is None else x * weight.view(shape)
    return x if bias is None else x + bias.view(shape)


@contextmanager
def written_out():
    """torch's own norms have wrong third derivatives, and its fused attention has no second."""
    norms = {"layer_norm": _layer_norm, "instance_norm": _instance_norm, "batch_norm": _batch_norm}
    with mock.patch.multiple(torch.nn.functional, **norms), sdpa_kernel(SDPBackend.MATH):
        yield


@written_out()
def linearize(constraints, params):
    c = constraints()
    c = (torch.view_as_real(c) if c.is_complex() else c).reshape(-1)
    rows = [gradient(value, params) for value in c]
    jacobian = torch.stack(rows) if rows else torch.zeros(0, len(flat(params))).double()
    return c.detach().double(), jacobian


def kkt(hessian, jacobian, g, c):
    """d and y of [[H, Jᵀ], [J, 0]]·[d; y] = −[g; c], for H or its diagonal."""
    m = len(c)
    top = torch.cat([torch.diag(hessian) if hessian.ndim == 1 else hessian, jacobian.T], 1)
    bottom = torch.cat([jacobian, torch.zeros(m, m).double()], 1)
    solution = torch.linalg.solve(torch.cat([top, bottom]), -torch.cat([g, c]))
    return solution[: len(g)], solution[len(g) :]


class Reference:
    def __init__(self, name, params, constraints, lr, rho=1.0, h=1.0, full=False):
        self.name, self.params, self.constraints = name, list(params), constraints
        self.lr, self.rho, self.h, self.full = lr, rho, h, full
        self.r = self.s = 0.0
        self.k = 0

    def step(self, loss):
        g = gradient(loss, self.params)
        c, jacobian = linearize(self.constraints, self.params)
        inverse = torch.linalg.pinv(jacobian, rtol=1e-10)
        projector = torch.eye(len(g)).double() - inverse @ jacobian
        v, u = -self.rho * inverse @ c, -projector @ g / self.h
        if self.full:
            v = v / self.lr
        self.k += 1
        if self.name == "sqp":
            d = v + u
        elif self.name == "sqp-heavy-ball":
            self.r = 0.9 * self.r + u
            d = v + projector @ self.r
        elif self.name == "sqp-adam":
            self.r, self.s = 0.9 * self.r + u, 0.999 * self.s + u * u
            eta = 0.1 * math.sqrt(1 - 0.999**self.k) / math.sqrt(1 - 0.999)
            d = v + eta * projector @ (self.r / torch.sqrt(self.s + 1e-7))
        else:
            self.r, self.s = 0.9 * self.r + 0.1 * g, 0.999 * self.s + 0.001 * g * g
            mean, square = self.r / (1 - 0.9**self.k), self.s / (1 - 0.999**self.k)
            d, _ = kkt(self.h * torch.sqrt(square + 1e-7), jacobian, mean, self.rho * c)
        assign(self.params, flat(self.params) + self.lr * d)


@written_out()
def nested_derivative(net, x, order):
    value = net(x)
    for column in order:
        parts = [
            torch.autograd.grad(part.sum(), x, create_graph=True, materialize_grads=True)[0]
            for part in value.unbind(1)
        ]
        value = torch.stack([part[:, column] for part in parts], 1)
    return value
