"""What may serve in place of constraints: an output transform, or replayed examples.

Time is one thread's processor time, and figures are medians over the seeds. `replay` needs
`pip install transformers`.
"""

import argparse
import copy
import time

import torch
from torch import nn

import psqp_dist as psqp
from benchmarks.boundary_problems import Helmholtz
from benchmarks.conditions import Run, medians
from benchmarks.timing import row

SECONDS = 15
WORDS = 200
PINNED = 200
BATCH = 16
STEPS = 100
RATE = 5e-3
# How many answers a step replays, and the weight of their squared drift.
REPLAYS = [(16, 0.01), (16, 0.1), (16, 1), (PINNED, 0.1), (PINNED, 1), (PINNED, 10)]


class ZeroOnTheSquare(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return (1 - x[:, :1] ** 2) * (1 - x[:, 1:] ** 2) * self.net(x)


def transform_race(seed):
    runs = {"constraints": Run(Helmholtz(), seed), "an output transform": Run(Helmholtz(), seed)}
    transformed = runs["an output transform"]
    transformed.net = ZeroOnTheSquare(transformed.net)
    transformed.optimizer = psqp.SQPGaussNewton(transformed.net.parameters(), None)
    for turn in range(1, SECONDS + 1):
        for run in runs.values():
            run.until(turn)
    return {name: run.figures()[:2] for name, run in runs.items()}


def transform(seeds):
    row("Helmholtz's boundary by", "error", "greatest error at fresh points of the boundary")
    for name, figures in medians([transform_race(seed) for seed in seeds]).items():
        row(name, *(f"{figure:.1e}" for figure in figures))


def language():
    """A function that draws text in which each word has four likely followers."""
    followers = torch.randint(WORDS, (WORDS, 4))

    def text(lines, length):
        words = [torch.randint(WORDS, (lines,))]
        while len(words) < length:
            words.append(followers[words[-1], torch.randint(4, (lines,))])
        return torch.stack(words, 1)

    return text


def drift(net, points):
    """The change in the log-probability of each line's last word."""
    lines, before = points
    logits = net(lines[:, :-1]).logits[:, -1]
    return logits.log_softmax(1).gather(1, lines[:, -1:]) - before


def fine_tune(model, optimizer, batches, penalty=lambda: 0.0):
    """The milliseconds of a step."""
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, len(batches))
    start = time.process_time()
    for batch in batches:
        optimizer.zero_grad()
        (model(batch, labels=batch).loss + penalty()).backward()
        optimizer.step()
        schedule.step()
    return 1e3 * (time.process_time() - start) / len(batches)


def replay_race(seed):
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(seed)
    sizes = {"vocab_size": WORDS, "n_positions": 32, "n_embd": 64, "n_layer": 2, "n_head": 2}
    first = GPT2LMHeadModel(GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)).eval()
    old, new = language(), language()
    adam = torch.optim.Adam(first.parameters(), RATE)
    fine_tune(first, adam, [old(BATCH, 32) for _ in range(STEPS)])
    lines = old(PINNED, 8)
    answers = lines, drift(first, (lines, 0.0)).detach()
    batches = [new(BATCH, 32) for _ in range(STEPS)]
    unseen = new(256, 32)

    def tuned(replayed=0, weight=0.0, pinned=False):
        model = copy.deepcopy(first)
        optimizer = torch.optim.Adam(model.parameters(), RATE)
        if pinned:
            held = psqp.PointConstraints(model, drift, answers)
            optimizer = psqp.SQPAdam(model.parameters(), held, RATE, normal_step="full")

        def penalty():
            if not replayed:
                return 0.0
            some = torch.randperm(PINNED)[:replayed]
            return weight * drift(model, [own[some] for own in answers]).square().mean()

        step = fine_tune(model, optimizer, batches, penalty)
        with torch.no_grad():
            return step, model(unseen, labels=unseen).loss, drift(model, answers).abs().max()

    found = {"Adam alone": tuned(), "SQPAdam": tuned(pinned=True)}
    for replayed, weight in REPLAYS:
        found[f"Adam, replaying {replayed} with the weight {weight:g}"] = tuned(replayed, weight)
    return found


def replay(seeds):
    row("method", "ms a step", "loss on the new text", "greatest drift of a log-probability")
    for name, (step, loss, moved) in medians([replay_race(seed) for seed in seeds]).items():
        row(name, f"{step:.0f}", f"{loss:.2f}", f"{moved:.1e}")


PARTS = {"transform": transform, "replay": replay}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.alternatives", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    PARTS[args.part](range(args.seeds))
