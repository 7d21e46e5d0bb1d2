"""Random numbers that come out the same each time."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from psqp_dist.runtime.deployment import Deployment


def scrambled(count: int, device: torch.device) -> Tensor:
    """Float32 numbers in [−1, 1] with no pattern. They are always the same."""
    return torch.arange(count, dtype=torch.float32, device=device).pow_(1.5).cos_()


class Randomness:
    """The state of torch's generators, on the host and on one device."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = torch.get_device_module(device)
        self._states = [torch.get_rng_state()]
        if hasattr(self._module, "get_rng_state"):
            self._states.append(self._module.get_rng_state(device))

    def has_moved(self) -> bool:
        """Whether anything has been drawn since."""
        return not all(map(torch.equal, self._states, Randomness(self._device)._states))

    def restore(self) -> None:
        """Put the generators back into this state."""
        torch.set_rng_state(self._states[0])
        for state in self._states[1:]:
            self._module.set_rng_state(state, self._device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """The block draws from this state, and leaves the generators as it found them."""
        present = Randomness(self._device)
        self.restore()
        try:
            yield
        finally:
            present.restore()


class Draws:
    """The random numbers of a function's first evaluation, which its later ones get again.

    All threads share the generators, so they are set only for a function that was seen to draw.

    Args:
        consumes: If false, the first evaluation too leaves the generators as it found them.
    """

    def __init__(self, consumes: bool = True) -> None:
        self._consumes = consumes
        self._is_first = True
        self._start: Randomness | None = None

    @property
    def happened(self) -> bool:
        """Whether the first evaluation drew any."""
        return self._start is not None

    @contextmanager
    def repeated(self, deployment: Deployment) -> Iterator[None]:
        """For one evaluation, which `deployment` watches."""
        if self._start:
            with self._start.replayed():
                yield
        elif self._is_first:
            start = Randomness(deployment.device)
            seen = deployment.random_operations
            yield
            self._is_first = False
            if deployment.random_operations > seen and start.has_moved():
                self._start = start
                if not self._consumes:
                    start.restore()
        else:
            yield
