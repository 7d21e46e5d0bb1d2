"""The numbers in the parameter groups, as a recorded step takes them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from psqp_dist.step.projected import Group

Setting = float | Tensor
Key = tuple[int, str]  # the number of a group, and a name

_NAMES = ("lr", "h", "rho", "weight_decay", "eps", "beta", "momentum")
_BETAS = ("beta1", "beta2")


class DeviceSettings:
    """Those that may change are entries of a vector on the device. The others are constants.

    Args:
        varies: Whether others than lr and tensors may change. That costs the graph some operations.
    """

    def __init__(self, groups: Sequence[Group], varies: bool, device: torch.device) -> None:
        self.varies = varies
        self._groups = groups
        self._known = _settings_of(groups)
        self._inputs = [
            key
            for key, value in self._known.items()
            if varies or key[1] == "lr" or isinstance(value, Tensor)
        ]
        numbers = [float(self._known[key]) for key in self._inputs]
        self.vector = torch.tensor(numbers, dtype=torch.float64, device="cpu").to(device)

    def groups_from(self, vector: Tensor) -> list[Group]:
        """The settings as groups again, with the entries of such a vector."""
        groups: list[Group] = [{} for _ in self._groups]
        values = self._known | dict(zip(self._inputs, vector, strict=True))
        for (number, name), value in values.items():
            groups[number][name] = value
        for group in groups:
            group["betas"] = [group[name] for name in _BETAS if name in group]
        return groups

    def are_new_numbers(self) -> bool:
        """Whether the groups have changed, and hold no tensor that a check would have to read."""
        now = _settings_of(self._groups)
        return not any(map(torch.is_tensor, now.values())) and now != self._known

    def update(self) -> bool:
        """Bring the groups' present settings to the device. False if a constant has changed."""
        now = _settings_of(self._groups)
        if list(now) != list(self._known):
            return False
        for key, value in now.items():
            known = self._known[key]
            if not (isinstance(value, Tensor) or isinstance(known, Tensor) or value != known):
                continue
            if key not in self._inputs:
                return False
            entry = self.vector[self._inputs.index(key)]
            if isinstance(value, Tensor):
                entry.copy_(value.reshape(()), non_blocking=True)
            else:
                entry.fill_(value)
            self._known[key] = value
        return True


def _settings_of(groups: Sequence[Group]) -> dict[Key, Setting]:
    found = {}
    for number, group in enumerate(groups):
        for name in _NAMES:
            if name in group:
                found[number, name] = group[name]
        for name, beta in zip(_BETAS, group.get("betas", ()), strict=False):
            found[number, name] = beta
    return found
