"""Raissi's Burgers benchmark, with no labels: u_t + u·u_x = (0.01/π)·u_xx on [−1, 1] × [0, 1].

u(x, 0) = −sin(πx) and u(±1, t) = 0 hold exactly at 25 points, and by a penalty between them.
--reference takes burgers_shock.mat from github.com/maziarraissi/PINNs (MIT licence).
"""

import argparse

import torch
from scipy.io import loadmat
from torch import nn

import psqp_dist as psqp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=14_000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--reference", help="the path of burgers_shock.mat")
args = parser.parse_args()
torch.manual_seed(args.seed)
torch.set_num_threads(1)  # the tensors are too small to share

hidden = [layer for _ in range(5) for layer in (nn.Linear(24, 24), nn.Tanh())]
model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), *hidden, nn.Linear(24, 1))
with torch.no_grad():
    model[0].weight *= torch.tensor([4.0, 2.0])  # start with features that vary over the domain


def edge(initial, side):
    """Even points (x, t) on t = 0 and on both sides."""
    x, t = torch.linspace(-1, 1, initial), torch.linspace(0, 1, side + 1)[1:]
    sides = torch.cartesian_prod(torch.tensor([-1.0, 1.0]), t)
    return torch.cat([torch.stack([x, 0 * x], 1), sides])


def edge_error(net, points):
    return net(points) + torch.sin(torch.pi * points[:, :1])  # the sine is 0 on both sides


constraints = psqp.PointConstraints(model, edge_error, edge(17, 4))
optimizer = psqp.SQPSoap(model.parameters(), constraints, lr=6e-3, normal_step="full")
schedule = torch.optim.lr_scheduler.LambdaLR(
    optimizer, lambda step: min((step + 1) / 100, 1 - step / args.steps)
)
penalized = edge(128, 32)
for _ in range(args.steps):
    x, t = 2 * torch.rand(1024) - 1, torch.rand(1024)
    x = torch.cat([x[:512], x[512:] ** 5])  # half of the points crowd where the flows meet
    u, u_x, u_t, u_xx = psqp.derivatives(model, torch.stack([x, t], 1), [0, 1, (0, 0)])
    residual = u_t + u * u_x - 0.01 / torch.pi * u_xx
    residual = residual / (1 + 0.1 * u_x.detach().abs())  # or the shock would drown the rest
    loss = residual.square().mean() + 20 * edge_error(model, penalized).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

print(f"loss {loss.item():.2e}\nviolation {optimizer.restore(1e-6):.2e}")
if args.reference:
    data = loadmat(args.reference)
    x, t, true = (torch.tensor(data[key]).float().flatten() for key in ("x", "t", "usol"))
    error = (model(torch.cartesian_prod(x, t))[:, 0] - true).norm() / true.norm()
    print(f"error {error.item():.2e}")
