"""An inverse problem: find the diffusivity κ in u_t = κ·u_xx from 60 noisy measurements.

κ is a parameter in a group of its own, and the equation that holds it is a hard constraint.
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

TRUE_KAPPA = 0.1
measured = torch.rand(60, 2)  # (x, t)
values = torch.sin(pi * measured[:, :1]) * torch.exp(-TRUE_KAPPA * pi**2 * measured[:, 1:])
values += 0.005 * torch.randn_like(values)

model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
with torch.no_grad():
    model[0].weight *= 3  # a nearly linear network would meet the equation for any κ
kappa = nn.Parameter(torch.tensor(0.0))


def heat(net, points):
    _, u_t, u_xx = psqp.derivatives(net, points, [1, (0, 0)])
    return u_t - kappa * u_xx


constraints = psqp.PointConstraints(model, heat, torch.rand(6, 2))
groups = [{"params": model.parameters()}, {"params": [kappa], "lr": 1e-2}]
optimizer = psqp.SQPSoap(groups, constraints, lr=3e-3, normal_step="full")
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
for _ in range(steps):
    misfit = (model(measured) - values).square().mean()
    optimizer.zero_grad()
    (misfit + 0.1 * heat(model, torch.rand(128, 2)).square().mean()).backward()
    optimizer.step()
    schedule.step()

print(f"violation {optimizer.restore(1e-12):.2e}\nkappa {kappa.item():.4f}")
