"""`solve` itself."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from psqp_dist.collocation.continuity import continuity, time_order
from psqp_dist.collocation.course import Budget, Course
from psqp_dist.collocation.system import System
from psqp_dist.collocation.windows import start_from
from psqp_dist.deepxde import refusals
from psqp_dist.deepxde.models import Progress, WindowedNet, prepare, window_count
from psqp_dist.deepxde.precision import in_float64, widen
from psqp_dist.deepxde.residuals import BC
from psqp_dist.deepxde.translation import Translation, whole_span
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.training.processes import StopRequest, choose_device, process_group

_RANGE_POINTS = 2000
_FIRST = 1.5  # the first window's part of the budget, over another's


def solve(
    model: dde.Model,
    *,
    steps: int | None = None,
    seconds: float | None = None,
    variables: Tensor | Sequence[Tensor] = (),
    windows: int = 1,
    noise: Mapping[BC, float] | None = None,
) -> tuple[dde.model.LossHistory, dde.model.TrainState]:
    """Train a DeepXDE model of a `PDE` or a `TimePDE`, in the place of `compile` and `train`.

    Its equations become residuals with automatic weights, and its conditions become constraints.
    It takes Gauss–Newton steps in float64, at points of its own choice, and warns of a result that
    is not to be trusted. Ctrl-C ends it early, with the best weights so far. A second call goes on
    from the first. Under torchrun the ranks divide the points.

    Example::

        model = dde.Model(data, net)
        solve(model, seconds=60)
        model.predict(x)

    Args:
        steps: The most steps, over all the windows. With 0 it only prepares the model, so that
            `model.restore` can follow.
        seconds: The most time. With neither limit it runs until it stops gaining.
        variables: The unknown `dde.Variable`s.
        windows: The number of equal spans of time, each with its own copy of the network.
        noise: From a `PointSetBC` to the standard deviation of its values, which are then
            measurements and no constraints.

    Returns:
        The loss history and the train state, as `train` does.
    """
    began = time.perf_counter()
    refusals.require_solvable(model)
    refusals.require_limits(steps, seconds, windows)
    budget = Budget(steps, None if seconds is None else began + seconds)
    unknowns = refusals.checked_variables(variables) or model.external_trainable_variables
    own = {id(param) for param in model.net.parameters()}
    unknowns = [variable for variable in unknowns if id(variable) not in own]
    noises = refusals.checked_noises(model.data, noise)
    if window_count(model) not in (1, windows):
        raise ValueError(f"this model has been divided, so give windows={window_count(model)}")
    if windows > 1:
        refusals.require_windows(model.data)

    device = _device_of(model)
    with in_float64(), process_group(device), torch.random.fork_rng([]), torch.enable_grad():
        ranks = Ranks(device)
        with ranks.together():
            # DeepXDE's users seed NumPy, so the run follows that seed.
            rng = np.random.default_rng(ranks.broadcast_object(int(np.random.randint(2**31))))
            translation = Translation(model.data, noises, ranks, device)
            whole = translation.system(whole_span(model.data), rng, is_whole=True)
            narrow = refusals.rehearse(model.net, whole, unknowns, rng)

        for tensor in narrow:
            widen(tensor)
        prepare(model, unknowns, windows, whole_span(model.data), device)
        if steps != 0:
            ranks.copy_from_first([*model.net.state_dict().values(), *unknowns])
            _train(model, unknowns, translation, whole, budget, rng, ranks)
    return model.losshistory, model.train_state


def _device_of(model: dde.Model) -> torch.device:
    """That of its weights. Under torchrun a GPU is this rank's own."""
    device = next(model.net.parameters()).device
    is_launched = "LOCAL_RANK" in os.environ
    return choose_device(device.type) if is_launched or device.type == "mps" else device


def _train(
    model: dde.Model,
    unknowns: Sequence[Tensor],
    translation: Translation,
    whole: System,
    budget: Budget,
    rng: np.random.Generator,
    ranks: Ranks,
) -> None:
    net = model.net
    stop = StopRequest()
    progress = Progress(model, window_count(model), speaks=ranks.rank == 0)
    course = Course(rng, ranks, progress, lambda: bool(stop.signal))
    is_trained = model.train_state.step > 0
    with closing(progress), stop.listening(), ranks.together():
        if isinstance(net, WindowedNet):
            remarks = _train_windows(net, unknowns, translation, whole, budget, course, is_trained)
        else:
            ending = course.train(net, unknowns, whole, budget, is_trained)
            remarks = ending.doubts
            if ending.is_interrupted:
                remarks.insert(0, _interruption(ending.steps))
        progress.finish()
    for remark in remarks if ranks.rank == 0 else []:
        warnings.warn(remark, RuntimeWarning, stacklevel=3)


def _interruption(steps: int) -> str:
    return f"solve was interrupted after {steps} steps, and has kept the best weights so far"


def _train_windows(
    windowed: WindowedNet,
    unknowns: Sequence[Tensor],
    translation: Translation,
    whole: System,
    budget: Budget,
    course: Course,
    is_trained: bool,
) -> list[str]:
    """Returns what the user should be warned of."""
    rng = course.rng
    nets = windowed.nets
    order = time_order(whole.equations, nets[0], rng)
    x = torch.empty(0)  # points of the last window
    remarks = []
    steps = 0
    for number, (net, span) in enumerate(zip(nets, windowed.spans, strict=True)):
        equations, conditions = translation.system(span, rng)
        # Only measurements tell of the unknowns, so a window with none leaves them as they are.
        has_data = not number or any(condition.is_given for condition in conditions)
        if number:
            earlier = nets[number - 1]
            conditions = [*conditions, continuity(earlier, equations, order, span[0], rng)]
            if number >= windowed.begun:
                start_from(earlier, net, x, span[1] - span[0])
        is_trained = is_trained or number > 0 or bool(windowed.begun)
        windowed.begun.clamp_(min=number + 1)
        x = equations.draw(rng, _RANGE_POINTS)[0]

        # A window that starts from nothing needs longer.
        parts = len(nets) - number
        own = budget.less(steps).share(1 / parts if is_trained else _FIRST / (parts - 1 + _FIRST))
        system = System(equations, conditions)
        ending = course.train(net, unknowns if has_data else [], system, own, is_trained)
        steps += ending.steps
        remarks += [f"from t = {span[0]:g} to {span[1]:g}, {doubt}" for doubt in ending.doubts]
        if ending.is_interrupted:
            reached = windowed.spans[int(windowed.begun) - 1][1]
            return [f"{_interruption(steps)}. It has trained up to t = {reached:g}", *remarks]
    return remarks
