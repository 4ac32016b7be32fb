"""A model with some of its entries overruled."""

from functools import cached_property

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.tables.observed import Observed


class Corrected(Wrapper):
    """`entries` take the place of the model's, and keep these `shares` of its `std`.

    The factors are the model's own, which a few entries would take to full rank.
    """

    entries: Observed
    shares: np.ndarray

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.entries.positions()
        return np.sort(keys), np.argsort(keys)

    def _find(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these positions are overruled, and by which entry."""
        (keys, order), wanted = self._sorted, rows.astype(np.intp) * self.entries.shape[1] + cols
        place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return keys[place] == wanted, order[place]

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        found, index = self._find(rows, cols)
        return np.where(found, self.entries.values[index], self.model.mean(rows, cols))

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        found, index = self._find(rows, cols)
        return np.where(found, self.shares[index], 1) * self.model.std(rows, cols)

    def dense(self) -> np.ndarray:
        table = self.model.dense()
        table[self.entries.rows, self.entries.cols] = self.entries.values
        return table


def corrected(model: Model, entries: Observed, shares: np.ndarray | None = None) -> Model:
    if not len(entries.values):
        return model
    shares = np.ones(len(entries.values)) if shares is None else shares
    return Corrected(model, entries, shares, diagnostics=model.diagnostics)
