"""Warns of a model whose output at one point depends on other points.

Autograd then gives the derivative of the outputs' sum, which is seldom what was meant. A model that
has rules for all it does is pointwise, so only the others are tested.
"""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import chain

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from psqp_dist.calculus.recording import Recording
from psqp_dist.jacobian.pointwise import output_mixes
from psqp_dist.runtime.autograd_graph import leaves_behind

logger = logging.getLogger("psqp_dist")

# Calls of one model from one test to the next. A test costs two backward passes and a wait for the
# device. It is repeated since a coupling may come with other data, or grow from a weight of 0.
_TESTED_EVERY = 100


@dataclass
class _History:
    calls: int = 0
    warned: bool = False


# For each model that is alive, a history for each way in which it has been called.
_histories = WeakIdKeyDictionary()


def warn_if_coupled(
    net: object, recording: Recording, obstacle: str, x: Tensor, outputs: Sequence[Tensor]
) -> None:
    """Test a model at its first call and now and then, and warn once if it couples its points.

    Args:
        net: The model, as the user gave it.
        recording: Of the call that computed `outputs` from x.
        obstacle: What had no rule in that call.
    """
    if len(x) < 2 or x.is_meta:
        return
    history = _history(net, recording, obstacle, outputs)
    turn, rest = divmod(history.calls, _TESTED_EVERY)
    history.calls += 1
    if rest or history.warned:
        return
    if any(output_mixes(x, output, turn) for output in outputs if output.requires_grad):
        history.warned = True
        logger.warning(
            "derivatives: an output of %s depends on other points than its own. As with autograd, "
            "row i of a result is then the derivative, by point i, of the sum of the outputs over "
            "all rows. For each row's own derivative, detach what comes from the other points, or "
            "put the points on the output's first axis.",
            getattr(net, "__name__", type(net).__name__),
        )


def _history(
    net: object, recording: Recording, obstacle: str, outputs: Sequence[Tensor]
) -> _History:
    """A model is known by a parameter of its own, since a lambda around it is new at each call."""
    tensors = chain(recording.tensors, leaves_behind(outputs))
    owner: object = next((t for t in tensors if isinstance(t, nn.Parameter)), None)
    if owner is None:
        owner = getattr(net, "__self__", None) or net
    histories: dict[Hashable, _History]
    try:
        histories = _histories.setdefault(owner, {})
    except TypeError:  # it allows no weak reference
        histories = _histories.setdefault(type(owner), {})
    code = getattr(net, "__code__", None)
    return histories.setdefault((code, obstacle, recording.outline()), _History())
