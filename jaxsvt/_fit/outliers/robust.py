"""A factor model that outliers cannot bend, by iteratively reweighted least squares.

Each step weighs the entries by their last residuals, as under Student's t noise, and takes one
sweep of the factor model. A spare component would fit an outlier and hide it, so the model starts
with two components and doubles them only while that lowers the noise.
"""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.factors.tune import widths
from jaxsvt._fit.learners.factors.variational import Posterior, alive, sweeps, widen
from jaxsvt._fit.outliers.noise import least_noise, noise_scales
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.host import dots
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.packed import Lines, factors, moments, triangle
from jaxsvt._fit.tools.robust import FAR, cutoff, robust_units
from jaxsvt._fit.tools.units import Units


class Weighting(NamedTuple):
    freedom: float  # Student's degrees of freedom.
    rejection: float  # The score beyond which an entry gets no weight at all.


# The model grows under the strict loss. The mild one then lets back what was only unusual.
_STRICT, _MILD = Weighting(2.0, 3.0), Weighting(30.0, 4.5)
_FEWEST_STEPS, _MOST_STEPS = 3, 12  # At one width.
_SHORT = 4  # A line with fewer entries than this for each unknown is dragged by one outlier.
# From this width on, a wider model is not tried if the tail reaches this many deviations anyway.
_WIDE, _HEAVY = 16, 15.0
_SETTLED, _WORTH = 0.9, 0.85  # What a step, and a wider model, must leave of the noise at most.
_PRECISE = 2**20  # Cells. Up to here the fit is in float64, as its weights span a wide range.


class RobustFit(NamedTuple):
    """The state between steps. Arrays have a number for each entry, in robust units."""

    posterior: Posterior | None
    mean: np.ndarray
    noise: np.ndarray  # The expected size of the residual.
    scores: np.ndarray  # The residual, over its expected size.
    rejected: np.ndarray  # Whether the last step gave the entry no weight.

    @property
    def rank(self) -> int:
        return alive(self.posterior) if self.posterior else 0

    @property
    def level(self) -> float:
        return float(np.median(self.noise))


def _predictions(posterior: Posterior, data: Observed) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each entry, and its variance as a share of the noise's."""
    sides = [Lines(*(np.asarray(a, float) for a in side)) for side in posterior.sides]
    i, j, _ = triangle(sides[0].mean.shape[1])
    covs = [side.cov * np.where(i == j, 1, 2) for side in sides]
    squares = [moments(side._replace(cov=side.cov / 2))[1] for side in sides]
    both = np.hstack([covs[0], squares[0]]), np.hstack([squares[1], covs[1]])
    mean = dots(*factors(sides[0].mean, sides[1].mean), data.rows, data.cols)
    return mean, np.maximum(dots(*both, data.rows, data.cols), 0) / posterior.variance


def _rejections(data: Observed, fit: RobustFit, loss: Weighting) -> tuple[np.ndarray, np.ndarray]:
    """The entries to reject, and those whose score may be high only because of one of these.

    An outlier drags the fit of a short line, so such a line gives up one more entry at each step.
    """
    found, rank = fit.scores > loss.rejection, fit.rank
    line, counts = data.lines(data.long_axis), data.counts(data.long_axis)
    short = (counts < _SHORT * (rank + 1))[line] & (rank > 0)
    index = np.flatnonzero(found & short)
    index = index[np.lexsort((-fit.scores[index], line[index]))]
    place = np.arange(len(index)) - np.searchsorted(line[index], line[index])
    before = np.bincount(line, fit.rejected, len(counts))
    allowed = np.minimum(before + 1, np.maximum((counts - rank) // 2, 1))
    found[index] = (place < allowed[line[index]]) | (np.abs(data.values[index]) > 4 * FAR)
    dragged = np.bincount(line, found & ~fit.rejected, len(counts)) > 0
    return found, short & dragged[line]


class _Problem:
    """The entries in robust units, and the steps on them."""

    def __init__(self, given: Observed) -> None:
        self.units = robust_units(given)
        self.data = given.replace(values=self.units.bounded(given))
        self.axis, self.weights = self.units.axis or 0, given.importance() ** 2
        self.floor, self.layout = least_noise(self.data, self.axis), Layout(given)
        self.layout.precise |= given.cells <= _PRECISE

    def start(self) -> RobustFit:
        """Every entry is predicted by the median of its variable."""
        sizes, zeros = np.abs(self.data.values), np.zeros(len(self.weights))
        noise = noise_scales(self.data, self.axis, zeros, sizes, np.maximum(self.floor, 0.3), 0)
        return RobustFit(None, zeros, noise, sizes / noise, zeros > 0)

    def step(self, fit: RobustFit, loss: Weighting, width: int | None) -> RobustFit | None:
        """Reweigh, sweep, and score again. None if nothing is left to fit."""
        data, (rejected, dragged) = self.data, _rejections(self.data, fit, loss)
        if rejected.all():
            return None
        student = (loss.freedom + 1) / (loss.freedom + fit.scores**2)
        weights = self.weights * np.minimum(fit.level / fit.noise, 1) ** 2
        weights *= np.where(rejected | dragged, 1, student)
        out = np.flatnonzero(rejected)
        problem = self.layout.reweighed(weights).for_sweeps(data.values * ~rejected, out)
        start = widen(problem, data, fit.posterior, width) if width else fit.posterior
        assert start is not None
        # Without summaries a sweep does not over-relax, which new weights would not even out.
        found = sweeps(problem, self.layout.counts(out), start._replace(summaries=()), (True, True))
        if (posterior := next(found, None)) is None:
            return None
        mean, variance = _predictions(posterior, data)
        # Studentised residuals: an entry's leverage shrinks its own, unless it was left out.
        leverage = variance * weights
        spread = np.where(rejected, 1 + leverage, np.maximum(1 - leverage, 0.1)) / self.weights
        sizes = np.abs(data.values - mean) / np.sqrt(spread)
        # A variable that the model fits too closely is no quieter for that.
        floor = np.maximum(self.floor, posterior.variance**0.5)
        noise = noise_scales(data, self.axis, mean, sizes, floor, alive(posterior))
        return RobustFit(posterior, mean, noise, sizes / noise, rejected)

    def settle(self, fit: RobustFit, loss: Weighting, width: int | None = None) -> RobustFit:
        """Widen the model to `width`, and step until the noise stops falling."""
        for count in range(1, _MOST_STEPS + 1):
            if (new := self.step(fit, loss, width if count == 1 else None)) is None:
                break
            fit, before = new, fit
            if count >= _FEWEST_STEPS and fit.level > _SETTLED * before.level:
                break
        return fit


def robust_fit(data: Observed) -> tuple[RobustFit, np.ndarray, Units]:
    """The fit; each entry's score from the middle of its variable alone; and the robust units."""
    problem = _Problem(data)
    fit = start = problem.start()
    most = min(widths(data.shape, len(data.values))[-1], 4 * _WIDE)
    for width in sorted({min(2**k, most) for k in range(1, 7)}):
        fit, before = problem.settle(fit, _STRICT, width), fit
        stalled = fit.level > _WORTH * before.level or cutoff(fit.scores)[1] > _HEAVY
        if fit.rank < width or (width >= _WIDE and stalled):
            break
    return problem.settle(fit, _MILD) if fit.posterior else fit, start.scores, problem.units
