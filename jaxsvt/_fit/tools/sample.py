"""Some lines of a long table. They show what its short side is like as well as all of them do."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.tables.observed import Observed


class Part(NamedTuple):
    """Whole lines of a table, as a table of their own."""

    data: Observed
    entries: np.ndarray  # Where its entries are among those of the whole.

    @classmethod
    def of(cls, data: Observed, axis: int, chosen: np.ndarray) -> "Part":
        """`chosen` holds a boolean for each line along `axis`."""
        entries = np.flatnonzero(chosen[data.lines(axis)])
        some, count = data.subset(entries), int(np.count_nonzero(chosen))
        places = (np.cumsum(chosen) - 1)[some.lines(axis)]
        if axis:
            return cls(some.replace(cols=places, shape=(data.shape[0], count)), entries)
        return cls(some.replace(rows=places, shape=(count, data.shape[1])), entries)


def some_lines(data: Observed, count: int, least: float) -> np.ndarray:
    """Whether each line of the longer side is among about `count` that are drawn at random.

    A stride would beat with periodic gaps. More are drawn where a line of the shorter side would
    keep fewer than `least` entries.
    """
    axis = data.long_axis
    lines, other = data.shape[axis], data.lines(1 - axis)
    draws = np.random.default_rng(0).random(lines)
    chosen, chances = draws < count / lines, least / np.maximum(np.bincount(other), 1)
    if (rare := chances > count / lines).any():
        own, other = data.lines(axis)[rare[other]], other[rare[other]]
        chosen[own[draws[own] < chances[other]]] = True
    return chosen


def some_rows(known: np.ndarray, count: int) -> np.ndarray:
    """The same for the rows of a dense table, from where it is known."""
    (m, n), draws = known.shape, np.random.default_rng(0).random(len(known))
    chances = count / (2 * n) / np.maximum(known.sum(axis=0), 1)
    rare = chances > count / m
    return (draws < count / m) | (known[:, rare] & (draws[:, None] < chances[rare])).any(axis=1)
