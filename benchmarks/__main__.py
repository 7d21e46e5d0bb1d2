"""The figures of docs/performance.md. Run it on an idle machine: `python -m benchmarks`."""

import argparse
import importlib
import os

PARTS = (
    "steps",
    "tiny",
    "models",
    "threads",
    "scaling",
    "ceiling",
    "sharding",
    "device",
    "gauss_newton",
    "bounds",
    "large",
    "operators",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seconds", type=float, default=10, help="for each comparison, at least")
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # before torch and NumPy load
    for part in [args.only] if args.only else PARTS:
        importlib.import_module(f"benchmarks.{part}").main(args.seconds)
        print()
