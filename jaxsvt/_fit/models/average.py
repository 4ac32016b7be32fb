"""What a model says about a row or a column that it has never seen.

Such a line is taken for one of the known lines, drawn at random. Its mean is theirs, and its
variance is theirs about that mean. That needs nothing of a model but its entries.
"""

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tables.observed import Observed

# The lines that stand for all. The mean of this many adds 0.1% to the error.
_LINES = 512
# One in this many of them is asked for its `std`, which costs far more and varies far less.
_STRIDE = 8
_CHUNK = 2**19


def _some(index: np.ndarray, size: int) -> np.ndarray:
    """Lines that have an entry, in random order."""
    used = np.flatnonzero(np.bincount(index, minlength=size))
    return np.random.default_rng(0).permutation(used if len(used) else size)[:_LINES]


def _places(index: np.ndarray, chosen: np.ndarray, size: int) -> np.ndarray:
    lookup = np.full(size, -1, np.int32)
    lookup[chosen] = np.arange(len(chosen))
    return lookup[index]


def _new_line(model: Model, data: Observed, axis: int, partners: np.ndarray) -> np.ndarray:
    """The mean and `std`, `(2, partners)`, of a new row (`axis` 0) at distinct columns."""
    index, unit = (data.rows, data.cols), model.unit
    lines = _some(index[axis], data.shape[axis])
    own = _places(index[axis], lines, data.shape[axis])
    own, other, values = own[own >= 0], index[1 - axis][own >= 0], data.values[own >= 0]
    found = []
    for part in np.array_split(partners, 1 + len(partners) * len(lines) // _CHUNK):
        grid = np.array(np.broadcast_arrays(lines[:, None], part))[:: 1 - 2 * axis]
        means = model.mean(*grid.reshape(2, -1)).reshape(grid.shape[1:])
        # A known entry stands for itself: some models give it back with its noise, and some not.
        place, gaps = _places(other, part, data.shape[1 - axis]), np.ones(means.shape, bool)
        known = own[place >= 0], place[place >= 0]
        means[known], gaps[known] = values[place >= 0], False
        few = grid[:, : max(len(lines) // _STRIDE, _STRIDE)].reshape(2, -1)
        noise = np.square(model.std(*few) / unit).reshape(-1, len(part)).mean(axis=0)
        # With few lines, their spread and their mean are both uncertain.
        count, means = len(lines), means / unit
        spread = means.var(axis=0) * (count + 1) / max(count - 1, 1)
        variance = np.maximum(spread + noise * gaps.mean(axis=0), noise)
        found.append([means.mean(axis=0), np.sqrt(variance)])
    return unit * np.concatenate(found, axis=1)


def average(model: Model, data: Observed, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The mean and `std`, `(2, entries)`, at 1-D positions where one or both are -1 for new."""
    found = np.empty((2, len(rows)))
    for axis, (own, other) in enumerate([(rows, cols), (cols, rows)]):
        if (asked := (own < 0) & (other >= 0)).any():
            partners, back = np.unique(other[asked], return_inverse=True)
            found[:, asked] = _new_line(model, data, axis, partners)[:, back]
    if (asked := (rows < 0) & (cols < 0)).any():
        mean, std = _new_line(model, data, 0, _some(data.cols, data.shape[1])) / model.unit
        both = [[mean.mean()], [np.sqrt(mean.var() + np.mean(std**2))]]
        found[:, asked] = model.unit * np.array(both)
    return found
