"""A Gaussian for the rows of any fitted model, which tells how sure a new row's entries are."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools import stacks
from jaxsvt._fit.tools.packed import triangle
from jaxsvt._fit.tools.units import Units

_ROWS, _ASKED, _WIDTH = 1000, 24, 32  # To learn from, to ask for their `std`; and the components.
_LEAST_NOISE = 0.02  # As a share of a column's spread. New rows are seldom as exact as a fit.
_CHUNK = 2**20


class RowLaw(NamedTuple):
    """`x = centre + scale (loadings z + noise e)`, with `z` and `e` standard normal."""

    units: Units  # `centre` and `scale`, by column.
    loadings: np.ndarray  # (n, k)
    noise: np.ndarray
    varies: np.ndarray  # A column that is constant in the fit says nothing of its range.

    @classmethod
    def of(cls, model: Model, shape: tuple[int, int], share: float) -> "RowLaw":
        """The noise of a column is the `std` that this `share` of its entries stay below."""
        (m, n), (left, right), unit = shape, model.factors(), model.unit
        rows = np.random.default_rng(0).choice(m, min(m, _ROWS, 8 + 2**24 // n), replace=False)
        table, grid = left[rows] @ (right.T / unit), np.meshgrid(np.arange(n), rows[:_ASKED])
        noise = model.std(grid[1].ravel(), grid[0].ravel()).reshape(-1, n) / unit
        centre, noise = table.mean(axis=0), np.quantile(noise, share, axis=0)
        varies = np.ptp(table, axis=0) > 1e-12 * np.abs(centre)
        scale = np.hypot(table.std(axis=0), noise)
        scale[scale == 0] = scale.max() or 1
        _, s, vt = np.linalg.svd((table - centre) / scale / len(rows) ** 0.5, full_matrices=False)
        loadings, rest = np.split(vt.T * s, [_WIDTH], axis=1)
        noise = np.sqrt(np.square(noise / scale) + np.sum(rest**2, axis=1) + _LEAST_NOISE**2)
        return cls(Units(centre * unit, scale * unit, 1), loadings, noise, varies)

    def _given(self, new: Observed) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """A few rows at a time: the mean and variance of their signal, in units of the noise."""
        from scipy import sparse  # JAX requires it, but it is slow to import.

        f, at = self.loadings / self.noise[:, None], (new.rows, new.cols)
        i, j, place = triangle(f.shape[1])
        second, values = f[:, i] * f[:, j], self.units.bounded(new) / self.noise[new.cols]
        w, wx = (sparse.csr_array((v, at), new.shape) for v in (np.ones(len(values)), values))
        step = max(1, _CHUNK // max(len(f), place.size))
        for start in range(0, new.shape[0], step):
            part = slice(start, start + step)
            cov = stacks.invert(np.asfortranarray(w[part] @ second + (i == j))[:, place])
            mean = stacks.times(cov, wx[part] @ f) @ f.T
            yield part, mean, cov[:, i, j] * np.where(i == j, 1, 2) @ second.T

    def deviations(self, new: Observed) -> np.ndarray:
        """The standard deviation of every entry of these rows, given their known ones."""
        found = np.empty(new.shape)
        for part, _, variance in self._given(new):
            found[part] = np.sqrt(1 + variance) * (self.noise * self.units.scale)
        return found

    def surprises(self, new: Observed) -> np.ndarray:
        """How many deviations each entry lies from what the rest of its row predicts."""
        signal, leverage = np.empty((2, *new.shape))
        for part, mean, variance in self._given(new):
            signal[part], leverage[part] = mean, variance
        at = new.rows, new.cols
        residual = self.units.bounded(new) / self.noise[new.cols] - signal[at]
        return np.abs(residual) / np.sqrt(np.maximum(1 - leverage[at], 1e-9))


_LAWS: WeakKeyDictionary[Model, dict[float, RowLaw]] = WeakKeyDictionary()


def law_of(model: Model, shape: tuple[int, int], share: float = 0.25) -> RowLaw:
    """Built when first asked for, and kept as long as the model is."""
    laws = _LAWS.setdefault(model, {})
    if share not in laws:
        laws[share] = RowLaw.of(model, shape, share)
    return laws[share]
