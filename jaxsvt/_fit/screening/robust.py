"""A factor model that wild entries cannot bend.

A spare component would fit a wild entry, or a whole noisy line, and hide it. So components are
added a few at a time, and each sweep weighs the entries as under Student's noise, with a scale for
each line.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxsvt._fit.models.factors.posterior import (
    Lines,
    Prior,
    factors,
    given_columns,
    moments,
    triangle,
)
from jaxsvt._fit.models.factors.tune import widths
from jaxsvt._fit.models.factors.variational import Belief, alive, sweeps, widen
from jaxsvt._fit.models.host import dots
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.sample import Part
from jaxsvt._fit.screening.tails import (
    FAR,
    cutoff,
    excess,
    pooled,
    robust_units,
    scales,
)
from jaxsvt._fit.tables.observed import Observed

# Student's degrees of freedom, and the deviations beyond which an entry sits a sweep out. The
# model widens under the strict pair. The mild one then lets back what was only unusual.
STRICT, MILD = (2.0, 3.0), (30.0, 4.5)
_SWEEPS, _MOST_SWEEPS = 3, 12  # At one width.
_SHORT = 4  # Entries for each unknown of a line.
# From this width on, a wider model is not tried if the tail reaches this many deviations anyway.
_WIDE, _HEAVY = 16, 15.0
_PRECISE = 2**20  # Cells. Up to here the fit is in float64, as its weights span a wide range.
MIDDLE = 10  # Bands of predictions on each side of the middle one.
_FINEST = 1e-3  # A residual below this share of the spread is no error, whatever the noise is.
_SETTLED, _WORTH = 0.9, 0.85  # What a sweep, and a wider model, must leave of the noise at most.


def _codes(data: Observed, marginal: np.ndarray) -> np.ndarray:
    """Far values that recur. They may fill a whole line, and must not pass for its scale."""
    values, counts = np.unique(data.values[marginal > 2 * FAR], return_counts=True)
    return np.isin(data.values, values[counts >= 3]) & (marginal > 2 * FAR)


def _predictions(
    pair: Sequence[Lines], variance: float, data: Observed
) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each entry, and its variance as a share of the noise's."""
    sides = [Lines(*(np.asarray(a, float) for a in side)) for side in pair]
    i, j, _ = triangle(sides[0].mean.shape[1])
    covs = [side.cov * np.where(i == j, 1, 2) for side in sides]
    squares = [moments(side._replace(cov=side.cov / 2))[1] for side in sides]
    both = np.hstack([covs[0], squares[0]]), np.hstack([squares[1], covs[1]])
    mean = dots(*factors(sides[0].mean, sides[1].mean), data.rows, data.cols)
    return mean, np.maximum(dots(*both, data.rows, data.cols), 0) / variance


class Guide(NamedTuple):
    """What a sample of a long table says about the rest: all but the long side's own part."""

    short: Lines
    prior: Prior  # Of the long side.
    variance: float
    noises: list[np.ndarray | None]  # As `RobustFit.noises`, with None for the long side.
    level: float
    says: np.ndarray  # The mean weight in each line of the short side.


class RobustFit:
    """The fit between sweeps, in robust units. With a `guide` it fits the long side alone."""

    def __init__(self, data: Observed, held: np.ndarray, trusted: np.ndarray) -> None:
        self.data, self.held, self.trusted, self.units = data, held, trusted, robust_units(data)
        self.values, self.axis = self.units.bounded(data), self.units.axis or 0
        self.layout, self.weights, self.long = Layout(data), data.importance() ** 2, data.long_axis
        self.layout.precise |= data.shape[0] * data.shape[1] <= _PRECISE
        self.codes = _codes(data, np.abs(self.values))
        # Where many entries share one value, as in counts, the others are no errors for differing.
        own, lines = data.lines(self.axis), data.shape[self.axis]
        ties = np.bincount(own, self.values == 0, lines) - 1
        counts = np.maximum(np.bincount(own, minlength=lines), 1)
        self.least = np.maximum(0.7 * ties / counts, _FINEST)
        self.belief: Belief | None = None
        self.guide: Guide | None = None
        self.rank, self.wild, self.linked = 0, held & False, True
        self._judge(np.zeros(len(own)), np.ones(len(own)), None)

    def part(self, chosen: np.ndarray) -> tuple[Self, np.ndarray]:
        """The same on some lines of the long side, and where their entries are in the whole."""
        other, (data, entries) = copy.copy(self), Part.of(self.data, self.long, chosen)
        for name in "held trusted values weights codes wild mean std scores say".split():
            setattr(other, name, getattr(self, name)[entries])
        other.data, other.layout, other.linked = data, Layout(data), False
        other.least = self.least[chosen] if self.axis == self.long else self.least
        other.layout.precise = True
        return other, entries

    def _judge(self, mean: np.ndarray, reach: np.ndarray, variance: float | None) -> None:
        """The noise is that of each line, and more far from the middle, as with counts."""
        data, axis = self.data, self.axis
        misses = np.abs(self.values - mean) / reach
        sizes, band = misses * ~self.codes, np.rint(2 * np.arcsinh(mean.clip(-70, 70)) + MIDDLE)
        index = data.lines(axis), band.astype(int), data.lines(1 - axis)
        lines, bands, others = self.guide.noises if self.guide else (None,) * 3
        if lines is None:
            lines = pooled(*scales(index[0], sizes, data.shape[axis]))
            # A line that the model fits too closely is no quieter for that.
            least = 0.3 * np.median(lines) if variance is None else variance**0.5
            lines = np.maximum(lines, np.maximum(least, self.least))
        noise = lines[index[0]]
        if bands is None:
            bands = excess(index[1], sizes / noise, 2 * MIDDLE + 1, 4)
        noise *= bands[index[1]]
        if others is None:
            others = excess(index[2], sizes / noise, data.shape[1 - axis], self.rank)
        noise *= others[index[2]]
        self.mean, self.std, self.scores = mean, reach * noise, misses / noise
        self.noises = lines, bands, others
        self.level = self.guide.level if self.guide else float(np.median(noise))
        self.say = np.minimum(self.level / noise, 1) ** 2 * self.weights

    def _worst(self, far: float) -> tuple[np.ndarray, np.ndarray]:
        """The entries to leave out, and those that may look wild only through one of these.

        An error drags the fit of a short line, so such a line gives up one entry at a time.
        """
        data, found = self.data, (self.scores > far) & ~self.trusted & ~self.held
        line, lines = data.lines(self.long), data.shape[self.long]
        counts, before = np.bincount(line, minlength=lines), np.bincount(line, self.wild, lines)
        short = (counts < _SHORT * (self.rank + 1))[line] & (self.rank > 0)
        index = np.flatnonzero(found & short)
        index = index[np.lexsort((-self.scores[index], line[index]))]
        place = np.arange(len(index)) - np.searchsorted(line[index], line[index])
        allowed = np.minimum(before + 1, np.maximum((counts - self.rank) // 2, 1))[line[index]]
        found[index] = (place < allowed) | (np.abs(self.values[index]) > 4 * FAR)
        return found, short & (np.bincount(line, found & ~self.wild, lines) > 0)[line]

    def sweep(self, tails: float, far: float, width: int | None = None) -> bool:
        self.wild, echoes = self._worst(far)
        out = self.held | self.wild
        if out.all():
            return False
        share = np.where(self.trusted | out | echoes, 1, (tails + 1) / (tails + self.scores**2))
        say, gone = self.say * share, np.flatnonzero(out)
        problem = self.layout.reweighed(say).for_sweeps(self.values * ~out, gone)
        if guide := self.guide:
            problem, variance = problem.transposed() if self.long else problem, guide.variance
            sides = given_columns(problem, guide.short, guide.prior, variance), guide.short
            sides = sides[::-1] if self.long else sides
        else:
            start = widen(problem, self.data, self.belief, width) if width else self.belief
            # Without summaries a sweep does not overshoot, which new weights would not even out.
            start = start and start._replace(summaries=())
            counts = self.layout.counts(gone)
            if not (belief := start and next(sweeps(problem, counts, start, self.linked), None)):
                return False
            self.belief, self.rank = belief, alive(belief)
            sides, variance = belief.sides, belief.variance
        mean, doubt = _predictions(sides, variance, self.data)
        # An entry's own pull on the fit shrinks its residual.
        reach = np.where(out, 1 + doubt * say, np.maximum(1 - doubt * say, 0.1))
        self._judge(mean, np.sqrt(reach / self.weights), variance)
        return True

    def settle(self, tails: float, far: float, width: int | None = None) -> None:
        """Sweep until the noise stops falling, after widening the model to `width`."""
        for step in range(_MOST_SWEEPS):
            before = self.level
            if not self.sweep(tails, far, None if step else width):
                return
            if step + 1 >= _SWEEPS and self.level > _SETTLED * before:
                return

    def grow(self, widest: int) -> None:
        """Add components while they lower the noise."""
        most = min(widths(self.data.shape, len(self.values))[-1], widest)
        for width in sorted({min(2**k, most) for k in range(1, 7)}):
            before = self.level
            self.settle(*STRICT, width)
            if self.rank < width:
                break
            if width >= _WIDE and (self.level > _WORTH * before or cutoff(self.scores)[1] > _HEAVY):
                break
        self.settle(*MILD)
