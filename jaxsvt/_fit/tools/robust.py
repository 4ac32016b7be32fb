"""Scales that outliers do not move, and where a tail stops being that of the data."""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.units import Units, magnitude, pool

FAR = 5.0  # Deviations. Nothing nearer is a gross error.
_STEP = 1.5  # Between the edges of the bands, from 2 deviations on, in which a tail is counted.
_FALSE = 0.02  # The share of entries past a cutoff that may belong to the tail.
_LONG = 100  # Lines with this many entries are sorted faster one by one than all together.
_FEW = 10  # A line needs this many entries to have a centre of its own.


def scales(index: np.ndarray, sizes: np.ndarray, lines: int) -> tuple[np.ndarray, np.ndarray]:
    """How many of each line's `sizes` are not zero, and their deviation if they were normal."""
    if not (positive := sizes > 0).all():
        index, sizes = index[positive], sizes[positive]
    counts = np.bincount(index, minlength=lines)
    # The geometric mean of a normal's magnitudes is 0.53 of its deviation.
    found = np.exp(np.bincount(index, np.log(sizes), lines) / np.maximum(counts, 1)) / 0.53
    for _ in range(3):
        shares = np.minimum(sizes, 4 * (own := found[index])) / own
        far = np.flatnonzero(shares >= 3.5)
        shares[far] = 0
        squares = np.bincount(index, np.square(shares, out=shares), lines)
        kept = counts - np.bincount(index[far], minlength=lines)
        found *= np.sqrt((squares + 1e-3) / (kept + 1e-3))
    return counts, np.where(counts > 0, found, 0)


def pooled(counts: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Those `scales`, each pulled towards the others the more, the fewer entries it has."""
    sure = counts >= min(_FEW, max(counts.max(), 1))
    return pool(counts, found, np.log(found[sure]) if sure.any() else np.zeros(1))


def quantiles(index: np.ndarray, values: np.ndarray, lines: int, *shares: float) -> np.ndarray:
    """`(shares, lines)`. Each is one of the line's values, or zero if it is empty."""
    counts = np.bincount(index, minlength=lines)
    ends = np.cumsum(counts)
    index = index.astype(np.min_scalar_type(lines))  # A short type is sorted by its digits.
    if len(values) < _LONG * lines:
        order = np.argsort(values)
        ranked = values[order[np.argsort(index[order], kind="stable")]]
    else:
        ranked = values[np.argsort(index, kind="stable")]
        for line in np.split(ranked, ends[:-1]):
            line.sort()
    places = ends - counts + np.outer(shares, np.maximum(counts - 1, 0)).astype(int)
    return np.where(counts > 0, ranked.take(places, mode="clip"), 0)


def units_axis(data: Observed) -> int:
    """Columns are the usual place for units, unless they are too short to show any."""
    return int(len(data.values) >= 2 * _FEW * data.shape[1] or data.shape[0] >= data.shape[1])


def robust_units(data: Observed) -> Units:
    axis, unit = units_axis(data), magnitude(data.values)
    index, lines = (data.rows, data.cols)[axis], data.shape[axis]
    values = np.divide(data.values, unit, dtype=float)
    counts, centre = np.bincount(index, minlength=lines), quantiles(index, values, lines, 0.5)[0]
    # Where most lines are thin, as in ratings, they share one scale and need no centre each.
    fewest = 3 if np.median(counts[counts > 0]) >= _FEW else _FEW
    centre[counts < fewest] = np.median(values)
    scale = pooled(*scales(index, np.abs(values - centre[index]), lines))
    return Units(centre * unit, scale * unit, axis)


def excess(index: np.ndarray, scores: np.ndarray, lines: int, rank: int) -> np.ndarray:
    """By how much each line is noisier than the others, as far as its entries can tell."""
    counts, found = scales(index, scores, lines)
    spare = np.maximum(counts - rank - 2, 0)
    return np.maximum(found, 1) ** (spare / (spare + 4))


def cutoff(scores: np.ndarray) -> tuple[float, float]:
    """The score beyond which entries are far more than the tail explains, or inf if there is none.

    Also the score that the tail alone would seldom reach. The tail is continued as a power law
    from where it begins, so real extremes, which thin out gradually, are part of it.
    """
    inner, outer = np.histogram(scores, 2 * _STEP ** np.arange(3))[0]
    ratio = min((outer + 1) / (inner + 2), 0.9)
    power, beyond = -np.log(ratio) / np.log(_STEP), (outer + 1) * ratio / (1 - ratio)
    ranked = -np.sort(-scores[scores > FAR])
    limits = 2 * _STEP**2 * (beyond / _FALSE / np.arange(1, len(ranked) + 2)) ** (1 / power)
    passed = np.flatnonzero(ranked > limits[:-1])
    found = max(limits[passed[-1]], FAR) if len(passed) else np.inf
    return float(found), float(max(limits[0], FAR))
