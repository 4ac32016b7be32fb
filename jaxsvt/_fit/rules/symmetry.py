"""A model of a symmetric table."""

from functools import cached_property

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.models.spectrum import trivial_factors
from jaxsvt._fit.tables.observed import Observed

# A copied entry is sure up to rounding. This share of its `std` stays, for those who divide by it.
_ROUNDING = 1e-6
# Beyond this many lines the factors leave the copies out, which would take them to full rank.
_MOST_LINES = 4096


class Mirrored(Wrapper):
    """The mean of a model and its transpose, except at `copies` and their mirror images."""

    copies: Observed

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self._keys(self.copies.rows, self.copies.cols)
        order = np.argsort(keys)
        last = np.iinfo(np.int64).max
        return np.append(keys[order], [last]), np.append(self.copies.values[order], [0.0])

    def _keys(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.minimum(rows, cols).astype(np.int64) * self.copies.shape[1] + np.maximum(
            rows, cols
        )

    def _copied(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these entries are copies, and the values of those."""
        (keys, values), wanted = self._sorted, self._keys(rows, cols)
        place = np.searchsorted(keys, wanted)
        return keys[place] == wanted, values[place]

    @property
    def faint(self) -> float:
        return 0.0  # What this adds to the model is no faint offset.

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        both = self.model.mean(rows, cols) / 2 + self.model.mean(cols, rows) / 2
        return np.where(*self._copied(rows, cols), both)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        both = self.model.std(rows, cols) / 2 + self.model.std(cols, rows) / 2
        return np.where(self._copied(rows, cols)[0], _ROUNDING * both, both)

    def dense(self) -> np.ndarray:
        half, copies = self.model.dense() / 2, self.copies
        both = half + half.T
        both[copies.rows, copies.cols] = both[copies.cols, copies.rows] = copies.values
        return both

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self.copies.values) and self.copies.shape[0] <= _MOST_LINES:
            return trivial_factors(self.dense())
        left, right = self.model.factors()
        # Balanced, because each of the two will stand on both sides.
        balance = np.sqrt((np.abs(left).max() + 1e-300) / (np.abs(right).max() + 1e-300))
        left, right = left / balance, right * balance
        return np.hstack([left, right]) / 2, np.hstack([right, left])


def mirrored(model: Model, copies: Observed, gaps: int) -> Model:
    """Wrap a model that was fitted with the `copies`, and so had this many gaps left."""
    share = gaps / (gaps + len(copies.values)) if gaps else 1
    error, words = (
        model.diagnostics.error * share**0.5,
        f"symmetric, {model.diagnostics.description}",
    )
    return Mirrored(
        model, copies, diagnostics=model.diagnostics.replace(description=words, error=error)
    )
