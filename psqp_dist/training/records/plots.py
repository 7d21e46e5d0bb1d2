"""The pictures of a run."""

import io
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import nn

from psqp_dist.problems.base import Problem
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.learning.learner import predict
from psqp_dist.training.records.run_folder import CURVES, read_metrics


def new_figure(width: float = 9, height: float = 3.8) -> Figure:
    return Figure((width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())


def log_scale(axes: Any, values: Any) -> None:
    if any(value > 0 for value in values):
        axes.set_yscale("log")


def plot_curves(run_dir: Path) -> None:
    metrics, figure = read_metrics(run_dir), new_figure()
    labels = {"loss": "mini-batch loss", "violation": "max |c|"}
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot(metrics["step"], metrics[column], linewidth=0.8)
        axes.set(xlabel="step", ylabel=label)
        log_scale(axes, metrics[column])
    save_figure(figure, run_dir / CURVES)


def draw_prediction(figure: Any, problem: Problem, model: nn.Module) -> None:
    inputs, true = problem.held_out("test")
    tensors: list[torch.Tensor] = [inputs, true, predict(model, inputs.cpu())]
    problem.plot(figure, *(tensor.detach().cpu().numpy() for tensor in tensors))
