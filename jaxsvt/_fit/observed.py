"""The known entries of a table: what the containers hand to the model."""

from typing import NamedTuple

import numpy as np


class Observed(NamedTuple):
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
