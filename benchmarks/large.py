"""Larger models: a step over AdamW's with no constraints, and the memory of a rank under FSDP2.

It downloads distilbert/distilgpt2, and needs Linux and 8 GB.
"""

import os
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn

import psqp_dist as psqp
from benchmarks.processes import ranks
from benchmarks.scaling import megabytes
from benchmarks.timing import ratios, row, spread

_step = None


def language(last):
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").train()
    text, prompts = torch.randint(50_000, (8, 64)), torch.randint(50_000, (32, 17))

    def score(net, ids):
        logits, wanted = net(ids[:, :-1]).logits[:, -last:], ids[:, -last:, None]
        return logits.log_softmax(2).gather(2, wanted).mean((1, 2))

    return model, lambda: model(text, labels=text).loss, score, prompts


def images():
    blocks = [
        (nn.Conv2d(a, b, 3, padding=1), nn.BatchNorm2d(b), nn.ReLU(), nn.MaxPool2d(2))
        for a, b in [(3, 32), (32, 64), (64, 128)]
    ]
    model = nn.Sequential(*sum(blocks, ()), nn.Flatten(), nn.Linear(2048, 10))
    x, labels = torch.randn(128, 3, 32, 32), torch.randint(10, (128,))
    return (
        model,
        lambda: nn.functional.cross_entropy(model(x), labels),
        lambda net, x: net(x)[:, 0],
        torch.randn(64, 3, 32, 32),
    )


MODELS = {
    "distilgpt2, the last token of 32 prompts": (language, 1),
    "distilgpt2, all their 16 tokens": (language, 16),
    "convolutions with BatchNorm, m = 64": (images,),
}


def prepare(name, constrained):
    global _step
    torch.manual_seed(0)
    model, loss, value, x = MODELS[name][0](*MODELS[name][1:])
    if constrained:
        with torch.no_grad():
            start = psqp.PointConstraints(model, value, x)()
        held = psqp.PointConstraints(model, lambda net, p: value(net, p[0]) - p[1], (x, start))
        optimizer = psqp.SQPAdam(model.parameters(), held, 1e-5)
    else:
        optimizer = torch.optim.AdamW(model.parameters(), 1e-5)

    def _step():
        began = time.perf_counter()
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        return time.perf_counter() - began

    _step()


def step(seconds):
    times = [_step()]
    while sum(times) < seconds:
        times.append(_step())
    return np.median(times), megabytes("VmHWM")


def sharded(pointwise):
    """The megabytes that 38 million weights, their optimizer and two steps take on this rank."""
    from torch.distributed.fsdp import fully_shard

    def train(width):
        with torch.device("meta"):
            model = nn.Sequential(*(nn.Linear(width, width) for _ in range(16)))
        for module in (*model, model) if torch.distributed.is_initialized() else ():
            fully_shard(module)
        for param in model.to_empty(device="cpu").parameters():
            nn.init.normal_(param, std=width**-0.5)
        x = torch.randn(8, width, generator=torch.Generator().manual_seed(0))
        held = psqp.PointConstraints(model, lambda net, x: net(x)[:, 0], x)
        optimizer = psqp.SQPAdam(model.parameters(), held if pointwise else lambda: model(x)[:, 0])
        for _ in range(2):
            optimizer.zero_grad()
            model(torch.randn(16, width)).square().mean().backward()
            optimizer.step()

    train(8)  # which loads all the code
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    train(1536)
    return round(megabytes("VmHWM") - before)


def main(seconds):
    row("model", "AdamW, s", "our time over that", "AdamW's peak, MB", "our peak over that")
    for name in MODELS:
        with ranks(1) as plain, ranks(1) as ours:
            plain(prepare, name, False), ours(prepare, name, True)
            rounds = [[call(step, seconds / 6)[0] for call in (plain, ours)] for _ in range(3)]
        (base, peaks), (own, own_peaks) = np.transpose(rounds, (1, 2, 0))
        memory = f"{peaks[-1]:,.0f}", f"{own_peaks[-1] / peaks[-1]:.2f}"
        row(name, spread(base), spread(ratios(own, base)), *memory)
    print()
    by_ranks()


# glibc would keep, in pieces, most of what FSDP frees, and hide what the ranks really hold.
@mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="1000000", PYTHONWARNINGS="ignore")
def by_ranks():
    row("ranks", "MB with PointConstraints", "MB with a plain callable")
    for size in (1, 2, 4):
        found = []
        for pointwise in (True, False):
            with ranks(size) as call:
                found.append(max(call(sharded, pointwise)))
        row(size, *found)
