"""A fresh FNO on Darcy's flow, with the boundary of two fields pinned to 0.

`python -m benchmarks.fresh_fno FOLDER`, where the folder holds darcy_train_16.pt. That file is in
the wheel of neuraloperator 0.3.0, and the model needs the `darcy` extra.
"""

import argparse
from pathlib import Path

import torch
from neuralop.models import FNO

import psqp_dist as psqp
from benchmarks.timing import row, spread

STEPS = 150
BATCH = 16
RATE = 5e-3
TRAINING_FIELDS = 800
PINNED_FIELDS = 2

METHODS = {
    "Adam, no constraints": lambda params, pinned: torch.optim.Adam(params, RATE),
    "SQPAdam": lambda params, pinned: psqp.SQPAdam(params, pinned, RATE, normal_step="full"),
    "SQPSoap": lambda params, pinned: psqp.SQPSoap(params, pinned, RATE, normal_step="full"),
}


def load(folder):
    """The coefficients and the solutions, each of shape (1000, 1, 16, 16)."""
    data = torch.load(Path(folder) / "darcy_train_16.pt", weights_only=True)
    return data["x"][:, None].float(), data["y"][:, None].float()


def boundary(net, fields):
    """The first row and column of each solution: 31 values."""
    u = net(fields)[:, 0]
    return torch.cat([u[:, 0], u[:, 1:, 0]], 1)


def train(method, x, y, seed):
    """The relative test error, max |c|, and the greatest boundary value of the test fields."""
    torch.manual_seed(seed)
    model = FNO((8, 8), 1, 1, hidden_channels=16, n_layers=3)
    pinned = psqp.PointConstraints(model, boundary, x[:PINNED_FIELDS])
    optimizer = method(model.parameters(), pinned)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, 2 - 2 * k / STEPS))
    for batch in torch.randint(TRAINING_FIELDS, (STEPS, BATCH)):
        optimizer.zero_grad()
        (model(x[batch]) - y[batch]).square().mean().backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        x, y = x[TRAINING_FIELDS:], y[TRAINING_FIELDS:]
        error = (model(x) - y).norm() / y.norm()
        return error.item(), pinned().abs().max().item(), boundary(model, x).abs().max().item()


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.fresh_fno", description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    x, y = load(args.folder)
    row("method", "error", "max |c|", "greatest boundary value of a test field")
    for name, method in METHODS.items():
        results = [train(method, x, y, seed) for seed in range(args.seeds)]
        row(name, *map(spread, zip(*results, strict=True)))


if __name__ == "__main__":
    main()
