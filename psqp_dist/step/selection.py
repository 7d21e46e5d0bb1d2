"""Chooses a working set from the values of all the rows of a bound.

It is in NumPy, on the host: the search for regions is a loop of hundreds of small operations.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from psqp_dist.constraints.bounds import Floats

Index = NDArray[np.int64]
# From the numbers of some candidates to a row of coordinates for each.
Locator = Callable[[Index], NDArray[np.floating] | Index]

MOST_ACTIVE = 512  # rows that are carried over. As many new ones join, and the cost is cubic
_NEARBY = 32  # candidates for each one that is taken for being near its bound
_VIOLATED_SHARE = 0.75  # of the new ones. The rest are for bounds that the step may cross


def select(
    values: Floats,
    lower: Floats,
    upper: Floats,
    active: Index,
    width: int,
    fresh: int,
    locate: Locator,
) -> Index:
    """The equalities, the `active` rows, the worst of each region, and some that are nearly active.

    Args:
        width: So many consecutive rows are one candidate, and are taken together.
        fresh: The least number of rows beside those that were active.

    Returns:
        The numbers of the candidates.
    """
    with np.errstate(invalid="ignore"):
        excess = np.maximum(values - upper, lower - values)
    excess[~np.isfinite(values)] = np.inf  # which the step will then name
    excess = excess.reshape(-1, width).max(1)
    taken = (lower == upper).reshape(-1, width).any(1)

    active = np.unique(active[(active >= 0) & (active < len(values))] // width)
    active = active[np.argsort(-excess[active], kind="stable")[: MOST_ACTIVE // width]]
    taken[active] = True

    # The total is a multiple of `unit`, since each new number of points is audited.
    unit = max(fresh // 2 // width, 2)
    room = max(2 * unit, len(active))
    room += -(room + len(active)) % unit
    violated = np.flatnonzero((excess > 0) & ~taken)
    worst = _worst_by_region(violated, excess, int(_VIOLATED_SHARE * room), locate)
    taken[worst] = True

    room -= len(worst)
    nearby = np.flatnonzero((excess > -np.inf) & ~taken)
    most = _NEARBY * room
    if len(nearby) > most:
        nearby = np.sort(nearby[np.argpartition(-excess[nearby], most)[:most]])
    taken[_worst_by_region(nearby, excess, room, locate)] = True
    taken[0] |= not taken.any()
    return np.flatnonzero(taken)


def _worst_by_region(candidates: Index, excess: Floats, count: int, locate: Locator) -> Index:
    """The worst candidate of each of `count` regions, whose centres lie far apart.

    The worst overall would be neighbours, whose rows say nearly the same.
    """
    if len(candidates) <= count:
        return candidates
    x = np.nan_to_num(np.ascontiguousarray(locate(candidates).T, np.float32), posinf=0, neginf=0)
    x = (x - x.mean(1, keepdims=True)) / (x.std(1, keepdims=True) + np.float32(1e-30))
    distance = np.full(len(candidates), np.inf, np.float32)
    region = np.zeros(len(candidates), np.int32)
    for number in range(count):
        centre = distance.argmax()
        to_centre = np.square(x - x[:, centre, None]).sum(0)
        to_centre[centre] = -1  # so that it is nobody else's, even among equal points
        np.putmask(region, to_centre < distance, number)
        np.minimum(distance, to_centre, out=distance)
    excess = excess[candidates]
    worst = np.full(count, -np.inf)
    np.maximum.at(worst, region, excess)
    best = np.flatnonzero(excess == worst[region])
    return candidates[best[np.unique(region[best], return_index=True)[1]]]
