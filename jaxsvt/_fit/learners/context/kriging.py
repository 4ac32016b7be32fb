"""Interpolation in time as it was recorded, within each unit: ordinary kriging from near samples.

Half the squared change over a time `h` is taken to be `nugget + h^power`. With no nugget, a power
of one gives straight lines, and one near two smooth curves. A large nugget gives the local mean.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import SIDES
from jaxsvt._fit.learners.context.base import Placed
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tables.timeline import Timeline
from jaxsvt._fit.tools import stacks
from jaxsvt._fit.tools.budget import BUDGET
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.units import by_line, rms

# Powers and nuggets, in units of the usual step. Straight lines come first, and win a tie.
_LINES = 1.0, 1e-6
_VARIOGRAMS = [_LINES, *itertools.product((1.0, 1.6, 1.95), (1e-3, 0.05, 0.5, 4.0, 40.0))]
_SIDE = 5  # The most known samples that are used on each side.
_TESTED, _EACH = 4000, 100  # Entries on which variograms are tried: in all, and for each variable.
_ALIKE = 30  # Entries' worth of belief that a variable has the variogram of the others.
_FAR = 1e6  # Steps. Longer lags would only cost digits.
_CHUNK = 2**12


def _cost(side: int) -> float:
    """That of one cell, as `budget.py` counts."""
    return 150.0 + 100 * side**2


class _Near(NamedTuple):
    """Known samples of the same unit before and after some cells, `(cells, 2 side)`."""

    lags: np.ndarray
    values: np.ndarray
    real: np.ndarray

    def krige(self, power: float, nugget: float) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their variances, up to one factor. NaN for a cell with no sample."""
        lags, real = self.lags.T, self.real.T
        own, eye = np.abs(lags) ** power + nugget, np.eye(len(lags))[..., None]
        # The covariance of the differences from the cell itself.
        cov = own + own[:, None] - np.abs(lags - lags[:, None]) ** power - nugget * (1 - eye)
        cov = np.where(real & real[:, None], cov * (1 + 1e-9 * eye), eye).transpose(2, 0, 1)
        weights = stacks.times(stacks.invert(cov), self.real.astype(float))
        total = np.where(self.real.any(axis=1), weights.sum(axis=1), np.nan)
        return np.sum(weights * self.values, axis=1) / total, 1 / total


class Interpolator:
    """For `(samples, variables)` tables in standard units. The first one sets its variograms."""

    def __init__(self, timeline: Timeline, cells: int) -> None:
        self.order = timeline.order()
        ranked = timeline.take(self.order)
        times, units = ranked.times, ranked.units
        units = np.zeros(len(times), int) if units is None else units
        self.units = np.where(np.isnan(times), -1, units)
        steps = np.diff(times)[np.diff(self.units) == 0]
        self.times = np.nan_to_num(times) / (
            np.median(steps[steps > 0]) if (steps > 0).any() else 1
        )
        self.side = 1 + sum(cells * _cost(k) < BUDGET / 2 for k in range(2, _SIDE + 1))
        self.variograms: list[tuple[float, float, float]] = []

    def _near(self, column: np.ndarray, known: np.ndarray, cells: np.ndarray) -> _Near:
        """A known cell is not among its own samples."""
        before, after = np.searchsorted(known, cells), np.searchsorted(known, cells, "right")
        steps = np.arange(self.side)
        places = np.hstack([before[:, None] - 1 - steps, after[:, None] + steps])
        at, units = known.take(places, mode="clip"), self.units[cells, None]
        real = (places >= 0) & (places < len(known)) & (self.units[at] == units) & (units >= 0)
        lags = (self.times[at] - self.times[cells, None]).clip(-_FAR, _FAR)
        return _Near(lags * real, column[at], real)

    def _tune(self, table: np.ndarray) -> None:
        """By leaving out one entry at a time. Each variable gets a power, a nugget and a factor."""
        rng, n = np.random.default_rng(0), table.shape[1]
        found = np.zeros((2, len(_VARIOGRAMS), n))
        parts, truth = [], []
        for column in table.T:
            known = np.flatnonzero(~np.isnan(column))
            cells = rng.permutation(known)[: max(_TESTED // n, _EACH)]
            parts.append(self._near(column, known, cells))
            truth.append(column[cells])
        near = _Near(*map(np.concatenate, zip(*parts, strict=True)))
        which = np.repeat(np.arange(n), [len(values) for values in truth])
        for k, variogram in enumerate(_VARIOGRAMS):
            means, variances = near.krige(*variogram)
            squares = np.square(means - np.concatenate(truth))
            counts = np.bincount(which, ~np.isnan(squares), n)
            found[:, k] = [
                np.bincount(which, np.nan_to_num(a), n) for a in (squares, squares / variances)
            ]
        losses = np.log(found[0] / np.maximum(counts, 1) + 1e-12)
        best = np.argmin(counts * losses + _ALIKE * losses.mean(axis=1, keepdims=True), axis=0)
        factors = (found[1, best, np.arange(n)] + 1e-12) / np.maximum(counts, 1)
        self.variograms = [(*_VARIOGRAMS[k], f) for k, f in zip(best, factors, strict=True)]

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """The estimate and the variance of each cell, from the others of its variable."""
        table, found = table[self.order], np.full((2, *table.shape), np.nan)
        if not self.variograms:
            self._tune(table)
        for j, (column, (power, nugget, factor)) in enumerate(
            zip(table.T, self.variograms, strict=True)
        ):
            known = np.flatnonzero(~np.isnan(column))
            for start in range(0, len(column) if len(known) else 0, _CHUNK):
                cells = np.arange(start, min(start + _CHUNK, len(column)))
                means, variances = self._near(column, known, cells).krige(power, nugget)
                found[:, self.order[cells], j] = means, variances * factor
        return found


@dataclasses.dataclass(frozen=True, eq=False)
class Kriging(Placed):
    """The samples are the times. A cell with no sample gets its variable's mean."""

    interpolator: Interpolator

    def cost(self, samples: int, variables: int) -> float:
        return samples * variables * _cost(self.interpolator.side)

    def fit(self, held: np.ndarray) -> Model:
        data, across = self.data.without(held), 1 - self.axis
        table = samples(data, units := by_line(data, across), across)
        fills, variances = self.interpolator(table)
        variances = np.where(variances > 0, variances, 1)
        return Filled.of(table, np.nan_to_num(fills), variances, units, across).noting(
            description=f"kriging in the times of the {SIDES[self.axis]}",
            history=np.array([rms(units.scale) * variances.mean() ** 0.5]),
        )
