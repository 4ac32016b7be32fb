"""The entries that a robust fit cannot explain. A block decides whether there are any to find."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.outliers.detector import UNSCREENED, Detector, below, ceilings
from jaxsvt._fit.outliers.robust import robust_fit
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.packed import factors
from jaxsvt._fit.tools.robust import FAR, cutoff, quantiles, robust_units, units_axis
from jaxsvt._fit.tools.sample import Part, some_lines
from jaxsvt._fit.tools.units import by_line

_FEWEST = 30  # Entries. Fewer have no tail for an outlier to lie beyond.
_CELLS, _LINES = 2**15, 1500  # Of the block, and along its longer side.
_EXTREMES = 16  # Entries whose lines it is sure to hold.
# A long table is scored from a fit to this many lines, or this many for each of the short side.
_SAMPLE, _EACH = 3000, 40


class Suspects(NamedTuple):
    found: np.ndarray  # For each entry.
    limits: tuple[float, float] = UNSCREENED  # See `Detector`.


def _block(data: Observed) -> np.ndarray:
    """The entries of a few lines: those of the most extreme entries, then full ones at random."""
    (m, n), rng = data.shape, np.random.default_rng(0)
    short = min(m, n, int(_CELLS**0.5))
    long = min(max(m, n), _CELLS // short, _LINES)
    if short * long == m * n:
        return np.arange(len(data.values))
    far = np.abs(by_line(data, units_axis(data)).standardize(data))
    worst = np.argpartition(-far, min(_EXTREMES, len(far) - 1))[:_EXTREMES]
    worst = np.append(worst, [data.values.argmin(), data.values.argmax()])
    inside = np.ones(len(far), bool)
    for axis, count in enumerate((long, short) if m >= n else (short, long)):
        index, lines = data.lines(axis), data.shape[axis]
        keys = np.bincount(index[inside], minlength=lines) ** 2.0 / rng.exponential(size=lines)
        keys[index[worst]] = np.inf
        chosen = np.zeros(lines, bool)
        chosen[np.argpartition(-keys, count - 1)[:count]] = True
        inside &= chosen[index]
    return np.flatnonzero(inside)


def _compact(data: Observed) -> Observed:
    (down, rows), (across, cols) = (
        np.unique(i, return_inverse=True) for i in (data.rows, data.cols)
    )
    return data.replace(rows=rows, cols=cols, shape=(len(down), len(across)))


def _beyond_the_tails(data: Observed, residual: np.ndarray, marginal: np.ndarray) -> Suspects:
    """Past the tail of the residuals. Or far from the fit, and past the tail of the values.

    If no sound entry of a column is negative, zero is where its values end.
    """
    far, negative, n = residual > FAR, data.values < 0, data.shape[1]
    sound = np.bincount(data.cols, ~far, n), np.bincount(data.cols, negative & ~far, n)
    amounts = (sound[1] == 0) & ((sound[0] >= _FEWEST) | (sound[1].sum() == 0))
    ends, limits = zip(cutoff(residual), cutoff(marginal), strict=True)
    stray = negative & amounts[data.cols] | (marginal > ends[1])
    return Suspects(far & stray | (residual > ends[0]), (limits[0], limits[1]))


def _by_fit(data: Observed) -> Suspects:
    fit, marginal, _ = robust_fit(data)
    return _beyond_the_tails(data, fit.scores, marginal)


def _by_sample(data: Observed, count: int) -> Suspects:
    """The rows of a tall table, each judged as a new row of a fit to `count` of them."""
    sample = Part.of(data, 0, some_lines(data, count, count / 10)).data
    fit, marginal, units = robust_fit(sample)
    if fit.posterior is None:
        return _by_fit(data)
    found, limits = _beyond_the_tails(sample, fit.scores, marginal)
    left, right = factors(*(np.asarray(side.mean, float) for side in fit.posterior.sides))
    noise = quantiles(sample.cols, fit.noise, data.shape[1], 0.5)[0]
    variances = np.broadcast_to(np.square(noise), sample.shape)
    model = Filled(left @ right.T, variances, np.zeros(sample.shape, bool), units)
    detector = Detector(
        model, sample.shape, None, limits, np.zeros((2, 0)), ceilings(sample, ~found)
    )
    return Suspects(detector.flag(data), limits)


def _has_stray_values(data: Observed) -> bool:
    """Whether some values lie outside the whole table's range. A sparse block could miss that."""
    chosen = np.random.default_rng(0).random(len(data.values)) < 8 * _CELLS / len(data.values)
    chosen[[data.values.argmin(), data.values.argmax()]] = True
    values = data.values[chosen]
    column = Observed(np.arange(len(values)), np.zeros(len(values), int), values, (len(values), 1))
    return cutoff(np.abs(robust_units(column).bounded(column)))[0] < np.inf


def find_suspects(layout: Layout, scaled: Observed) -> Suspects:
    """Those among a table's entries, which are `scaled` so that their errors are symmetric."""
    data, none = layout.data, np.zeros(len(scaled.values), bool)
    if len(none) < _FEWEST:
        return Suspects(none)

    def unusual(found: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
        some = data.subset(index)
        return found & ~below(some, ceilings(some, ~found)) if not found.all() else ~found

    block = _block(scaled)
    found, limits = _by_fit(_compact(scaled.subset(block)))
    if len(block) < len(none):
        if not (unusual(found, block).any() or not layout.dense and _has_stray_values(scaled)):
            return Suspects(none, limits)
        count = max(_SAMPLE, _EACH * min(data.shape))
        if layout.dense and max(data.shape) >= 4 * count:
            found, limits = _by_sample(scaled.transposed() if data.long_axis else scaled, count)
        else:
            found, limits = _by_fit(scaled)
    return Suspects(unusual(found, slice(None)), limits)
