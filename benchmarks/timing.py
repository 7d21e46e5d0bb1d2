"""Times steps in alternation, so that a noisy machine slows them all alike."""

import contextlib
import statistics
import time


def time_steps(steps, seconds, rounds=7):
    """For each step function, its median milliseconds in each round."""
    medians = [[] for _ in steps]
    for turn in range(rounds + 1):
        for step, found in zip(steps, medians, strict=True):
            times = []
            with getattr(step, "context", contextlib.nullcontext)():
                while sum(times) < seconds / rounds / len(steps):
                    start = time.perf_counter()
                    step()
                    times.append(time.perf_counter() - start)
            if turn:  # the first round warms up
                found.append(1e3 * statistics.median(times))
    return medians


def spread(values):
    """The median, with the least and the greatest."""
    low, middle, high = (
        f"{v:.3g}" if v < 1000 else f"{v:,.0f}"
        for v in (min(values), statistics.median(values), max(values))
    )
    return f"{middle} ({low}–{high})"


def ratios(numerators, denominators):
    return [a / b for a, b in zip(numerators, denominators, strict=True)]


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
