"""From the user's lines to the model's.

A table that is mostly empty lines, such as one indexed by raw identifiers, is fitted at its true
size: the model sees the lines in use and one spare line, which stands for all the empty ones.
Other lines are put in the order of their dates or, if they have none, in one that follows from
what they hold.
"""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record

# Fewer empty lines than this cost the model next to nothing.
_FEW = 1000
# With a smaller share known, empty lines are taken for unused identifiers. With a larger one they
# are gaps like any other, such as the times at which no sensor was read.
THIN = 0.01


class Axis(Record):
    """Maps the user's `size` lines to the model's. With neither array, they are the same."""

    size: int
    used: np.ndarray | None = None  # The lines that the model has, rising.
    places: np.ndarray | None = None  # Or else each line's place in a new order.

    @classmethod
    def of(cls, size: int, used: np.ndarray) -> "Axis":
        """Squeeze out the empty lines if they are many and outnumber the rest."""
        return cls(size, used if size - len(used) > max(len(used), _FEW) else None)

    @property
    def plain(self) -> bool:
        return self.used is None and self.places is None

    @property
    def length(self) -> int:
        """The number of lines that the model has."""
        return self.size if self.used is None else len(self.used) + 1

    def inward(self, positions: np.ndarray) -> np.ndarray:
        """The model's line for each of these."""
        if self.used is None:
            return positions if self.places is None else self.places[positions]
        spare = len(self.used)
        if self.size <= positions.size:
            lookup = np.full(self.size, spare)
            lookup[self.used] = np.arange(spare)
            return lookup[positions]
        found = np.searchsorted(self.used, positions)
        return np.where(self.used.take(found, mode="clip") == positions, found, spare)

    def outward(self, array: np.ndarray, axis: int) -> np.ndarray:
        """An array over the model's lines, spread over the user's."""
        return array if self.plain else array.take(self.inward(np.arange(self.size)), axis)


def squeeze(observed: Observed, down: Axis, across: Axis) -> Observed:
    """The entries at the model's positions."""
    rows, cols = down.inward(observed.rows), across.inward(observed.cols)
    values, weights = observed.values, observed.weights
    if across.used is not None and not (kept := cols < len(across.used)).all():
        # A new row may fill a column that the model never saw, which tells it nothing.
        rows, cols, values = rows[kept], cols[kept], values[kept]
        weights = None if weights is None else weights[kept]
    return Observed(rows, cols, values, (down.length, across.length), weights)
