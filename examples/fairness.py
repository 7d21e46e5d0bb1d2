"""A classifier under demographic parity, estimated from each mini-batch. The data is synthetic.

torchrun --nproc-per-node 2 examples/fairness.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
steps = parser.parse_args().steps
rank = int(os.environ.get("RANK", 0))
if "RANK" in os.environ:
    dist.init_process_group("gloo")
torch.manual_seed(rank)  # each rank draws its own batches; the optimizer shares rank 0's weights


def draw(count):
    """Features, labels, and a group that shifts one feature and so the labels too."""
    group = torch.rand(count) < 0.4
    features = torch.randn(count, 4)
    features[:, 0] += 1.5 * group
    return features, (features[:, :3].sum(1) + 0.5 * torch.randn(count) > 0.6).float(), group


def gap(features, group):
    accepted = model(features)[:, 0].sigmoid()
    return accepted[group].mean() - accepted[~group].mean()


model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))
# The constraint reads the present batch, and c is the mean over the ranks. A small ρ averages it
# over many batches.
optimizer = psqp.SQPAdam(
    model.parameters(), lambda: gap(features, group), lr=3e-3, rho=0.05, normal_step="full"
)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
for _ in range(steps):
    features, labels, group = draw(1024)
    optimizer.zero_grad()
    nn.functional.binary_cross_entropy_with_logits(model(features)[:, 0], labels).backward()
    optimizer.step()
    schedule.step()

if rank == 0:
    features, labels, group = draw(400_000)
    print(f"gap {gap(features, group).abs():.4f}")
    print(f"accuracy {((model(features)[:, 0] > 0) == labels).float().mean():.3f}")
if dist.is_initialized():
    dist.destroy_process_group()
