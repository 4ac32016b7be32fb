"""The known entries of a table: what the containers hand to the model."""

from typing import Any

import numpy as np

from jaxsvt._fit.tables.record import Record


class Observed(Record):
    """Entries on the host: in range, distinct, finite and in any order.

    The arrays may be views of the user's own, so nothing may write to them.

    Attributes:
        rows: Row of each entry, integers of shape `(entries,)`.
        cols: Column of each entry, integers of shape `(entries,)`.
        values: float32 or float64, of shape `(entries,)`.
        shape: `(m, n)` of the whole table.
        weights: Positive weight of each entry, or None if all count alike.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]
    weights: np.ndarray | None = None

    def subset(self, index: Any) -> "Observed":
        weights = None if self.weights is None else self.weights[index]
        return Observed(self.rows[index], self.cols[index], self.values[index], self.shape, weights)

    def importance(self) -> np.ndarray:
        """The root of each weight, scaled to a mean square of one."""
        if self.weights is None:
            return np.ones(len(self.values))
        return np.sqrt(self.weights / self.weights.mean(dtype=float))
