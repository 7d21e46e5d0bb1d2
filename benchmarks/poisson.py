"""Poisson's equation on the unit square, with u = sin(2πx)·sin(2πy), for the peers' benchmark."""

import numpy as np
import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.problems.mlp import Affine, NetworkOptions, label_error, layers


def solution(points):
    return torch.sin(2 * torch.pi * points).prod(-1, keepdim=True)


def residual(net, points):
    _, u_xx, u_yy = psqp.derivatives(net, points, [(0, 0), (1, 1)])
    return u_xx + u_yy + 8 * torch.pi**2 * solution(points)


class Poisson(psqp.Problem):
    Options = NetworkOptions

    def model(self):
        return nn.Sequential(Affine([2.0], [-1.0]), *layers(self.options, 2, 1))

    def _edge(self, share):
        corners = np.arange(5) / 4
        x, y = (np.interp(share, corners, ends) for ends in ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0]))
        return self.tensor(np.column_stack([x, y])), self.tensor(0 * x[:, None])

    def terms(self):
        return [
            psqp.Term.squared(residual, lambda rng, n: self.tensor(rng.random((n, 2))), 1, 1000),
            psqp.Term.squared(label_error, lambda rng, n: self._edge(rng.random(n)), 1000, 200),
        ]

    def constraints(self, model):
        m = self.options.constraints
        return psqp.PointConstraints(model, label_error, self._edge(np.arange(m) / m))

    def held_out(self, split):
        points = self.tensor(self.rng(split).random((10_000, 2)))
        return points, solution(points)
