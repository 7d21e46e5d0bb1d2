"""A regression that must not fall as its first input rises. The data is synthetic.

The true function is flat in much of the square, so a plain fit of the noisy labels falls there.
"""

import argparse

import torch
from torch import nn

import psqp_dist as psqp


def network():
    return nn.Sequential(
        nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
    )


def grid(side):
    return torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2)


def exact(x):
    return torch.sigmoid(12 * x[:, :1] - 4 * x[:, 1:]) + 0.5 * torch.sin(3 * x[:, 1:])


def labelled(count=400):
    x = 2 * torch.rand(count, 2) - 1
    return x, exact(x) + 0.1 * torch.randn(count, 1)


def slope(net, x):
    return psqp.derivatives(net, x, [0])[1]


def report(net):
    unseen = grid(317)
    error = (net(unseen) - exact(unseen)).norm() / exact(unseen).norm()
    return error.item(), (-slope(net, unseen)).relu().max().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)

    model, (x, y) = network(), labelled()
    rising = psqp.Bounded(psqp.PointConstraints(model, slope, grid(100)), lower=0.0)
    optimizer = psqp.SQPSoap(model.parameters(), rising, lr=5e-2, normal_step="full")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
        schedule.step()

    print(f"violation {optimizer.restore(1e-12):.2e}")
    print("error {:.2e}\nbetween {:.2e}".format(*report(model)))
