"""A factor model that wild entries cannot bend, and how far each entry lies from it.

A spare component would fit a wild entry, or a whole noisy line, and hide it. So components are
added a few at a time, and each sweep weighs the entries as under Student's noise, with a scale for
each line.
"""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.bilinear import dots
from jaxsvt._fit.models.factors.posterior import Lines, factors, moments, triangle
from jaxsvt._fit.models.factors.tune import widths
from jaxsvt._fit.models.factors.variational import Belief, alive, sweeps, widen
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.screening.tails import (
    FAR,
    cutoff,
    pooled,
    robust_units,
    scales,
    standardized,
    within_lines,
)
from jaxsvt._fit.tables.observed import Observed

# Student's degrees of freedom, and the deviations beyond which an entry sits a sweep out. The
# model widens under the strict pair. The mild one then lets back what was only unusual.
_STRICT, _MILD = (2.0, 3.0), (30.0, 4.5)
_SWEEPS, _MOST_SWEEPS = 3, 12  # At one width.
_SHORT = 4  # Entries for each unknown of a line.
# From this width on, a wider model is not tried if the tail reaches this many deviations anyway.
_WIDE, _HEAVY = 16, 15.0
_HOST = 2**20  # Cells. NumPy fits as many before JAX has compiled for each width.
_FINEST = 1e-3  # A residual below this share of the spread is no error, whatever the noise is.
_SETTLED, _WORTH = 0.9, 0.85  # What a sweep, and a wider model, must leave of the noise at most.


class Scores(NamedTuple):
    """For each entry. What is left out of the fit is predicted; the rest is fitted."""

    mean: np.ndarray
    std: np.ndarray
    residual: np.ndarray  # Deviations from the fit.
    marginal: np.ndarray  # Deviations from the middle of its line.


def _codes(data: Observed, marginal: np.ndarray) -> np.ndarray:
    """Far values that recur. They may fill a whole line, and must not pass for its scale."""
    values, counts = np.unique(data.values[marginal > 2 * FAR], return_counts=True)
    return np.isin(data.values, values[counts >= 3]) & (marginal > 2 * FAR)


def _predictions(belief: Belief, data: Observed) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each entry, and its variance as a share of the noise's."""
    sides = [Lines(*(np.asarray(a, float) for a in side)) for side in belief.sides]
    i, j, _ = triangle(sides[0].mean.shape[1])
    covs = [side.cov * np.where(i == j, 1, 2) for side in sides]
    squares = [moments(side._replace(cov=side.cov / 2))[1] for side in sides]
    both = np.hstack([covs[0], squares[0]]), np.hstack([squares[1], covs[1]])
    mean = dots(*factors(sides[0].mean, sides[1].mean), data.rows, data.cols)
    return mean, np.maximum(dots(*both, data.rows, data.cols), 0) / belief.variance


class _RobustFit:
    """The fit between sweeps, in robust units."""

    def __init__(self, data: Observed, held: np.ndarray, trusted: np.ndarray) -> None:
        self.data, self.held, self.trusted, self.units = data, held, trusted, robust_units(data)
        self.values, self.axis = standardized(data, self.units), self.units.axis or 0
        self.layout, self.weights = Layout(data), data.importance() ** 2
        self.layout.small |= data.shape[0] * data.shape[1] <= _HOST
        self.codes = _codes(data, np.abs(self.values))
        # Where many entries share one value, as in counts, the others are no errors for differing.
        own, lines = (data.rows, data.cols)[self.axis], data.shape[self.axis]
        ties = np.bincount(own, self.values == 0, lines) - 1
        counts = np.maximum(np.bincount(own, minlength=lines), 1)
        self.least = np.maximum(0.7 * ties / counts, _FINEST)
        self.belief: Belief | None = None
        self.rank, self.wild = 0, held & False
        self._judge(np.zeros(len(own)), np.ones(len(own)))

    def _judge(self, mean: np.ndarray, reach: np.ndarray) -> None:
        """The noise is that of each line, and more far from the middle, as with counts."""
        index, shape, axis = (self.data.rows, self.data.cols), self.data.shape, self.axis
        misses = np.abs(self.values - mean) / reach
        sizes, band = misses * ~self.codes, np.rint(2 * np.arcsinh(mean.clip(-70, 70)) + 10)
        lines = pooled(*scales(index[axis], sizes, shape[axis]))
        # A line that the model fits too closely is no quieter for that.
        least = 0.3 * np.median(lines) if self.belief is None else self.belief.variance**0.5
        noise = np.maximum(lines, np.maximum(least, self.least))[index[axis]]
        noise *= within_lines(band.astype(int), sizes / noise, 21, 4)
        noise *= within_lines(index[1 - axis], sizes / noise, shape[1 - axis], self.rank)
        self.mean, self.std, self.scores = mean, reach * noise, misses / noise
        self.level = float(np.median(noise))
        self.say = np.minimum(self.level / noise, 1) ** 2 * self.weights

    def _worst(self, far: float) -> tuple[np.ndarray, np.ndarray]:
        """The entries to leave out, and those that may look wild only through one of these.

        An error drags the fit of a short line, so such a line gives up one entry at a time.
        """
        data, found = self.data, (self.scores > far) & ~self.trusted & ~self.held
        axis = int(data.shape[1] > data.shape[0])
        line, lines = (data.rows, data.cols)[axis], data.shape[axis]
        counts, before = np.bincount(line, minlength=lines), np.bincount(line, self.wild, lines)
        short = (counts < _SHORT * (self.rank + 1))[line] & (self.rank > 0)
        index = np.flatnonzero(found & short)
        index = index[np.lexsort((-self.scores[index], line[index]))]
        place = np.arange(len(index)) - np.searchsorted(line[index], line[index])
        allowed = np.minimum(before + 1, np.maximum((counts - self.rank) // 2, 1))[line[index]]
        found[index] = (place < allowed) | (np.abs(self.values[index]) > 4 * FAR)
        return found, short & (np.bincount(line, found & ~self.wild, lines) > 0)[line]

    def _sweep(self, tails: float, far: float, width: int | None) -> bool:
        self.wild, echoes = self._worst(far)
        out = self.held | self.wild
        if out.all():
            return False
        share = np.where(self.trusted | out | echoes, 1, (tails + 1) / (tails + self.scores**2))
        say, gone = self.say * share, np.flatnonzero(out)
        problem = self.layout.reweighed(say).for_sweeps(self.values * ~out, gone)
        start = widen(problem, self.data, self.belief, width) if width else self.belief
        # Without summaries a sweep does not overshoot, which under new weights would not even out.
        start = start and start._replace(summaries=())
        belief = start and next(sweeps(problem, self.layout.counts(gone), start, True), None)
        if belief is None:
            return False
        self.belief, self.rank = belief, alive(belief)
        mean, doubt = _predictions(belief, self.data)
        # An entry's own pull on the fit shrinks its residual.
        reach = np.where(out, 1 + doubt * say, np.maximum(1 - doubt * say, 0.1))
        self._judge(mean, np.sqrt(reach / self.weights))
        return True

    def settle(self, tails: float, far: float, width: int | None = None) -> None:
        """Sweep until the noise stops falling, after widening the model to `width`."""
        for step in range(_MOST_SWEEPS):
            before = self.level
            if not self._sweep(tails, far, None if step else width):
                return
            if step + 1 >= _SWEEPS and self.level > _SETTLED * before:
                return


def robust_scores(
    data: Observed, held: np.ndarray, trusted: np.ndarray | None = None, widest: int = 64
) -> Scores:
    """Fit all entries but those `held` out. Those that prove wild have no say, unless `trusted`."""
    fit = _RobustFit(data, held, held & False if trusted is None else trusted)
    marginal, most = fit.scores, min(widths(data.shape, len(data.values))[-1], widest)
    for width in sorted({min(2**k, most) for k in range(1, 7)}):
        before = fit.level
        fit.settle(*_STRICT, width)
        if fit.rank < width:
            break
        if width >= _WIDE and (fit.level > _WORTH * before or cutoff(fit.scores)[1] > _HEAVY):
            break
    fit.settle(*_MILD)
    centre, scale = fit.units.at(data.rows, data.cols)
    return Scores(centre + scale * fit.mean, scale * fit.std, fit.scores, marginal)
