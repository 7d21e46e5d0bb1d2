"""Leaves a `dde.Model` as `compile` and `train` would: ready to predict, save, restore and plot."""

import copy
import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import deepxde as dde
import torch
from deepxde.nn.pytorch.nn import NN
from torch import Tensor, nn
from tqdm import tqdm

from psqp_dist.collocation.solver import Solver
from psqp_dist.collocation.windows import Span, Windowed
from psqp_dist.deepxde.precision import keep_in_float64, widen

_RATE = 1e-3  # of the Adam that `train` would go on with
_VARIABLES = "psqp_variables"  # their key in the optimizer's part of a checkpoint
_HISTORY_SHARE = 0.02  # of the time, that DeepXDE's own losses may take
_DENSE_HISTORY = 10  # steps between its rows, if time allows


class WindowedNet(Windowed, NN):  # type: ignore[misc]
    """A copy of DeepXDE's network for each window.

    Attributes:
        begun: The number of windows that have had some training.
    """

    begun: Tensor

    def __init__(self, net: nn.Module, count: int, span: Span) -> None:
        super().__init__([copy.deepcopy(net) for _ in range(count)], span)
        self.register_buffer("begun", torch.zeros((), dtype=torch.int64))


def window_count(model: dde.Model) -> int:
    """Into how many an earlier call has divided it."""
    return len(model.net.nets) if isinstance(model.net, WindowedNet) else 1


def prepare(
    model: dde.Model,
    variables: Sequence[Tensor],
    windows: int,
    span: Span | None,
    device: torch.device,
) -> None:
    """Give the model its float64 networks, and compile it."""
    if windows > window_count(model):
        assert span
        vars(model).pop("predict", None)
        model.net = WindowedNet(model.net, windows, span)
    model.net.to(device, torch.float64)
    for variable in variables:
        widen(variable, device)
    keep_in_float64(model)

    external = list(variables)
    model.compile(
        "adam", _RATE, metrics=model.metrics, external_trainable_variables=external, verbose=0
    )
    model.opt.register_state_dict_post_hook(partial(_save_variables, external))
    model.opt.register_load_state_dict_pre_hook(partial(_restore_variables, external))


def _save_variables(variables: Sequence[Tensor], optimizer: object, state: dict[str, Any]) -> None:
    state[_VARIABLES] = [variable.detach().clone() for variable in variables]


def _restore_variables(
    variables: Sequence[Tensor], optimizer: object, state: dict[str, Any]
) -> None:
    saved = state.get(_VARIABLES)
    if saved is None:
        return
    if [tensor.shape for tensor in saved] != [variable.shape for variable in variables]:
        raise ValueError(
            f"the checkpoint has {len(saved)} variables, which are not those that solve was given"
        )
    for variable, value in zip(variables, saved, strict=True):
        variable.detach().copy_(value)


class Progress:
    """Shows a bar, and fills DeepXDE's history with its own losses at its own points."""

    def __init__(self, model: dde.Model, windows: int, speaks: bool) -> None:
        self._model = model
        self._windows = windows
        self._speaks = speaks
        self._window = -1
        self._bar: tqdm[Any] | None = None
        self._next_row = 0.0  # the time from which the history may have another
        for set_data, arrays in [
            (model.train_state.set_data_train, model.data.train_next_batch()),
            (model.train_state.set_data_test, model.data.test()),
        ]:
            set_data(*(None if array is None else array.astype(float) for array in arrays))

    def begin(self, solver: Solver) -> None:
        """Before a window's first step."""
        self._window += 1
        if self._window:
            return
        self.record()
        if self._speaks:
            rows = solver.condition_points
            each = f", in each of {self._windows} windows" if self._windows > 1 else ""
            print(f"solve: in float64, {solver.plan}, and conditions at {rows:,}{each}", flush=True)
            interval = 0.2 if sys.stderr.isatty() else 10  # seconds
            form = "{l_bar}{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=form, mininterval=interval, miniters=0)

    def after_step(self, solver: Solver, progress: float) -> None:
        """When that share of the window's budget is spent."""
        state = self._model.train_state
        state.step += 1
        state.iteration += 1
        is_due = solver.steps < _DENSE_HISTORY or solver.steps % _DENSE_HISTORY == 0
        if is_due and time.perf_counter() >= self._next_row:
            self.record()
        if self._bar is not None:
            words = f"step {state.step}, loss {solver.loss:.1e}"
            if solver.optimizer.info and not solver.is_far:
                words += f", violation {solver.optimizer.info.violation:.1e}"
            self._bar.set_postfix_str(words, refresh=False)
            self._bar.update(min((self._window + progress) / self._windows, 1.0) - self._bar.n)

    def record(self) -> None:
        """Add a row to the history. It takes the place of any other for this step."""
        model = self._model
        history = model.losshistory
        if history.steps[-1:] == [model.train_state.step]:
            for column in vars(history).values():
                column.pop()
        began = time.perf_counter()
        frozen = [param for param in model.net.parameters() if not param.requires_grad]
        try:
            model._test(verbose=0)
        finally:
            model.net.requires_grad_()
            for param in frozen:
                param.requires_grad_(False)
        self._next_row = began + (time.perf_counter() - began) / _HISTORY_SHARE

    def finish(self) -> None:
        """Record the final weights, as the best, which DeepXDE's plots then show."""
        self._model.train_state.disregard_best()
        self.record()

    def close(self) -> None:
        """Take the bar down."""
        if self._bar is not None:
            self._bar.close()
