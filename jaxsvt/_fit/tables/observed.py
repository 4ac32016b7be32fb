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

    def without(self, index: np.ndarray) -> "Observed":
        return self.subset(np.delete(np.arange(len(self.values)), index))

    def joined(self, other: "Observed") -> "Observed":
        """With more entries. Neither has weights."""
        rows, cols = np.append(self.rows, other.rows), np.append(self.cols, other.cols)
        return Observed(rows, cols, np.append(self.values, other.values), self.shape)

    def dense(self) -> np.ndarray:
        """The `(m, n)` table in float64, with NaN in its gaps."""
        table = np.full(self.shape, np.nan)
        table[self.rows, self.cols] = self.values
        return table

    def importance(self) -> np.ndarray:
        """The root of each weight, scaled to a mean square of one."""
        if self.weights is None:
            return np.ones(len(self.values))
        return np.sqrt(self.weights / self.weights.mean(dtype=float))
