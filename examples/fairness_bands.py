"""A classifier that accepts each of five groups within 0.05 of its overall rate.

The rates are estimated from each mini-batch, and the data is synthetic.
"""

import argparse

import torch
from torch import nn

import psqp_dist as psqp

BAND = 0.05
SHARES = torch.tensor([0.35, 0.25, 0.2, 0.12, 0.08])
SHIFTS = torch.tensor([[0.9, 0.3], [-0.8, 0.0], [0.1, 0.0], [-0.2, -1.1], [0.3, 1.0]])


def draw(count):
    """Features, labels, and a group that shifts two features and so the labels too."""
    group = torch.multinomial(SHARES, count, replacement=True)
    features = torch.randn(count, 8)
    features[:, :2] += SHIFTS[group]
    merit = features[:, :3].sum(1) + features[:, 3] * features[:, 4] + 0.7 * torch.randn(count)
    member = nn.functional.one_hot(group, len(SHARES)).float()
    return torch.cat([features, member], 1), (merit > 0.3).float(), member


def network():
    return nn.Sequential(nn.Linear(13, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))


def batch_of(data, size=512):
    chosen = torch.randint(len(data[0]), (size,))
    return [column[chosen] for column in data]


def gaps(logits, member):
    accepted = logits.sigmoid()
    return accepted @ member / member.sum(0).clamp(min=1) - accepted.mean()


def accuracy(logits, labels):
    return ((logits > 0) == labels).float().mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    steps = parser.parse_args().steps
    torch.manual_seed(0)

    model, data = network(), draw(200_000)
    fair = psqp.Bounded(lambda: gaps(model(features), member), -BAND, BAND)
    # A small ρ averages the gaps over many batches.
    optimizer = psqp.SQPAdam(model.parameters(), fair, lr=1e-2, rho=0.02, normal_step="full")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        features, labels, member = batch_of(data)
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(model(features), labels).backward()
        optimizer.step()
        schedule.step()

    features, labels, member = draw(400_000)
    for group, gap in enumerate(gaps(model(features), member)):
        print(f"gap{group} {gap:.4f}")
    print(f"accuracy {accuracy(model(features), labels):.4f}")
