"""A membrane over a ball: the least ∫|∇u|² on a disk, with u = 0 on its rim and u ≥ ψ inside.

The solution touches the ball out to a radius that is not given, and is harmonic beyond it.
"""

import argparse

import torch
from torch import nn

import psqp_dist as psqp

CONTACT = 0.697965148223374  # the root of a²·(1 − ln(a/2)) = 1


class Membrane(nn.Module):
    """It is 0 where |x| = 2."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
        )

    def forward(self, x):
        return (1 - x.square().sum(1, keepdim=True) / 4) * self.body(x)


def disk(count, shift=(0.5, 0.0)):
    """Even points on a sunflower's spiral."""
    number = torch.arange(count)
    radius, angle = 2 * ((number + shift[0]) / count).sqrt(), 2.399963 * number + 7 * shift[1]
    return radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1)


def ball(r):
    """ψ: the unit sphere, and beyond r = 0.9 its tangent."""
    near = r.clamp(max=0.9)
    return (1 - near * r) / (1 - near**2).sqrt()


def exact(x):
    r = x.norm(dim=1, keepdim=True)
    return torch.where(r < CONTACT, ball(r), (2 / r).log() * CONTACT**2 / (1 - CONTACT**2) ** 0.5)


def clearance(net, x):
    return net(x) - ball(x.norm(dim=1, keepdim=True))


def slopes(net, x):
    _, u_x, u_y = psqp.derivatives(net, x, [0, 1])
    return torch.cat([u_x, u_y], 1)


def batch():
    return disk(1024, torch.rand(2))


def loss(net):
    """The mean of |∇u|² at new points."""
    return slopes(net, batch()).square().sum(1).mean()


def report(net):
    unseen = disk(100_003)
    error = (net(unseen) - exact(unseen)).norm() / exact(unseen).norm()
    return error.item(), (-clearance(net, unseen)).relu().max().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)

    model = Membrane()
    above = psqp.Bounded(psqp.PointConstraints(model, clearance, disk(10_000)), lower=0.0)
    optimizer = psqp.SQPSoap(model.parameters(), above, lr=5e-2, normal_step="full")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()
        schedule.step()

    print(f"violation {optimizer.restore(1e-12):.2e}")
    print("error {:.2e}\nbetween {:.2e}".format(*report(model)))
