"""Poisson's equation on the unit square, with hard Dirichlet and Neumann conditions.

−Δu = 2π²·u*, where u* = sin(πx)·cos(πy): u = 0 at x = 0 and 1, and ∂u/∂y = 0 at y = 0 and 1.
"""

import argparse

import torch
from torch import nn, pi

import psqp_dist as psqp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1500)
steps = parser.parse_args().steps
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)


def exact(points):
    return torch.sin(pi * points[:, :1]) * torch.cos(pi * points[:, 1:])


def condition(net, boundary):
    points, is_dirichlet = boundary
    u, u_y = psqp.derivatives(net, points, [1])
    return torch.where(is_dirichlet, u, u_y)


model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
with torch.no_grad():
    model[0].weight *= 3  # varied features keep the rows of J independent
sides = torch.cartesian_prod(torch.tensor([0.0, 1.0]), torch.linspace(0.05, 0.95, 7))
boundary = torch.cat([sides, sides.flip(1)]), (torch.arange(28) < 14)[:, None]

constraints = psqp.PointConstraints(model, condition, boundary)
optimizer = psqp.SQPSoap(model.parameters(), constraints, lr=3e-3, normal_step="full")
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
for _ in range(steps):
    points = torch.rand(256, 2)
    _, u_xx, u_yy = psqp.derivatives(model, points, [(0, 0), (1, 1)])
    optimizer.zero_grad()
    (u_xx + u_yy + 2 * pi**2 * exact(points)).square().mean().backward()
    optimizer.step()
    schedule.step()

print(f"violation {optimizer.restore(1e-12):.2e}")
unseen = torch.rand(10_000, 2)
print(f"error {(model(unseen) - exact(unseen)).norm() / exact(unseen).norm():.2e}")
