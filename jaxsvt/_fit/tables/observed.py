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

    @property
    def long_axis(self) -> int:
        """That of the longer side: 0, unless there are more columns than rows."""
        return int(self.shape[1] > self.shape[0])

    @property
    def cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def density(self) -> float:
        return len(self.values) / self.cells

    def lines(self, axis: int) -> np.ndarray:
        return self.cols if axis else self.rows

    def counts(self, axis: int) -> np.ndarray:
        """The number of entries in each row (`axis` 0) or column."""
        return np.bincount(self.lines(axis), minlength=self.shape[axis])

    def subset(self, index: Any) -> "Observed":
        weights = None if self.weights is None else self.weights[index]
        return Observed(self.rows[index], self.cols[index], self.values[index], self.shape, weights)

    def without(self, index: np.ndarray) -> "Observed":
        kept = np.ones(len(self.values), bool)
        kept[index] = False
        return self.subset(kept)

    def transposed(self) -> "Observed":
        return Observed(self.cols, self.rows, self.values, self.shape[::-1], self.weights)

    def joined(self, other: "Observed") -> "Observed":
        """With more entries. Neither has weights."""
        rows, cols = np.append(self.rows, other.rows), np.append(self.cols, other.cols)
        return Observed(rows, cols, np.append(self.values, other.values), self.shape)

    def positions(self) -> np.ndarray:
        """The entries' places in the flattened table, which index faster than pairs do."""
        found = np.multiply(self.rows, self.shape[1], dtype=np.intp)
        found += self.cols
        return found

    def dense(self) -> np.ndarray:
        """The `(m, n)` table in float64, with NaN in its gaps."""
        table = np.full(self.shape, np.nan)
        table.ravel()[self.positions()] = self.values
        return table

    def importance(self) -> np.ndarray:
        """The root of each weight, scaled to a mean square of one."""
        if self.weights is None:
            return np.ones(len(self.values))
        return np.sqrt(self.weights / self.weights.mean(dtype=float))
