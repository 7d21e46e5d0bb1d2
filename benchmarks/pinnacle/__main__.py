"""PINNacle's cases by one call of `solve` each, beside DeepXDE's own Adam and L-BFGS."""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "DDE_BACKEND": "pytorch"}  # before torch loads

import deepxde as dde
import numpy as np
from matplotlib.figure import Figure

from benchmarks.pinnacle.cases import OTHERS, PINNACLE
from benchmarks.pinnacle.methods import by_deepxde, by_solve, model_for
from benchmarks.pinnacle.references import boltzmann_solution
from benchmarks.timing import row

CASES = PINNACLE | OTHERS
METHODS = {"solve": by_solve, "deepxde": by_deepxde}


def draw(case, model, path):
    """The first output of a case in the plane, and its error."""
    found = model.predict(case.points)[:, 0]
    errors = np.log10(np.abs(found - case.true[:, 0]) + 1e-300)
    figure = Figure(figsize=(9, 3), layout="constrained")
    panels = [(found, "the solution", "RdBu_r", None), (errors, "log₁₀ of its error", "magma", -10)]
    for axes, (values, title, colours, least) in zip(figure.subplots(1, 2), panels, strict=True):
        x, t = case.points.T
        shown = axes.tripcolor(t, x, values, cmap=colours, vmin=least, shading="gouraud")
        axes.set(title=title, xlabel="t", ylabel="x", xlim=(t.min(), t.max()))
        axes.set(ylim=(x.min(), x.max()))
        figure.colorbar(shown)
    figure.savefig(path, dpi=100)


def measured(name, method, args):
    dde.config.set_random_seed(args.seed)
    case = CASES[name][0](args.data)
    model = model_for(case)
    began = time.perf_counter()
    METHODS[method](model, case, args.seconds)
    spent = f"{model.train_state.step:,} steps in {time.perf_counter() - began:.0f} s"
    if args.out:
        model.save(args.out / f"{name}-{method}")
        if name == "Burgers1d":
            draw(case, model, args.out / f"{name}-{method}.png")
    error = f"{case.error(model):.1e}"
    if name == "KS":
        error = f"{case.error(model, case.points[:, 1] <= 0.5):.1e} up to t = 0.5, {error} to 1"
    if name == "Poisson2d-CG":
        true, bound = boltzmann_solution(case.points)
        own = replace(case, true=true).error(model)
        off = np.linalg.norm(case.true - true) / np.linalg.norm(true)
        error += f"; {own:.1e} from a solution within {bound:.0e}, which the file is {off:.1e} from"
    return f"{error} ({spent})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.pinnacle", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds pinnacle/*.npy")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the weights and a picture")
    args = parser.parse_args()
    dde.config.set_default_float("float64")
    row("case", *args.methods, "published")
    for name in args.cases:
        published = CASES[name][1]
        errors = [measured(name, method, args) for method in args.methods]
        row(name, *errors, f"{published:.1e}" if published else "")
