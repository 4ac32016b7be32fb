"""A model that is a whole table of fills, with no factors behind it."""

from functools import cached_property

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.gaussian import as_factors
from jaxsvt._fit.models.spectrum import trivial_factors
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.conditional import Normal
from jaxsvt._fit.tools.units import Units, rms


class Filled(Model):
    """New rows are filled from the Gaussian that the filled table shows over its shorter side.

    Attributes:
        values: `(m, n)` in standard units, with the known entries as they are.
        variances: That of each cell, given the other known ones.
        gaps: Whether each cell was a gap.
        units: What `values` are measured in.
    """

    values: np.ndarray
    variances: np.ndarray
    gaps: np.ndarray
    units: Units

    @classmethod
    def of(
        cls, table: np.ndarray, fills: np.ndarray, variances: np.ndarray, units: Units, axis: int
    ) -> "Filled":
        """From a table with NaN in its gaps, which `samples` has turned for this `axis`."""
        gaps = np.isnan(table)
        tables = np.where(gaps, fills, table), variances.astype(np.float32), gaps
        values, variances, gaps = (a if axis else a.T for a in tables)
        return cls(values, variances, gaps, units)

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        centre, scale = self.units.at(rows, cols)
        return centre + scale * self.values[rows, cols]

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variances[rows, cols], dtype=float) * self.units.at(rows, cols)[1]

    def dense(self) -> np.ndarray:
        m, n = self.values.shape
        centre, scale = self.units.at(np.arange(m)[:, None], np.arange(n))
        return centre + scale * self.values

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return trivial_factors(self.dense())

    @cached_property
    def _gaussian(self) -> Model:
        axis = int(self.values.shape[0] >= self.values.shape[1])
        values, variances, gaps = (
            a if axis else a.T for a in (self.values, self.variances, self.gaps)
        )
        (m, n), mean = values.shape, values.mean(axis=0)
        centred = values - mean
        # Fills vary less than what they stand for, by their own variance.
        cov = (centred.T @ centred + np.diag(np.sum(variances * gaps, axis=0) + 1e-6)) / m
        cov += np.diag(n / (2 * m) / np.diag(np.linalg.inv(cov)))
        return as_factors(centred, variances, Normal(mean, cov), self.units, axis, denoise=False)

    def fold_in(self, new: Observed) -> np.ndarray:
        return self._gaussian.fold_in(new)

    @property
    def rank(self) -> int:
        return min(self.values.shape)

    @property
    def unit(self) -> float:
        return rms(self.units.scale)
