"""What one pass of a jet through an MLP is given, whichever code runs it."""

from typing import NamedTuple

from torch import Tensor

from psqp_dist.calculus.streams import Streams
from psqp_dist.calculus.tape import Tape
from psqp_dist.calculus.tracing import Chain, Linear


class Pass(NamedTuple):
    chain: Chain  # starts with a linear layer
    layers: list[Linear]  # those in the chain
    streams: Streams
    seeds: Tensor  # (streams − 1, inputs): the input's derivatives, the same at every point
    keep: bool  # save the activations, or compute them again for the backward pass
    tape: Tape | None
