"""Find the gross errors of a table, and the scale to fit it on.

A block of bounded size decides whether there are any, so that clean data pay little.
"""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.choice.scatter import FEWEST, scatter
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.logged import Logs
from jaxsvt._fit.models.units import by_line
from jaxsvt._fit.screening.scores import Scores, robust_scores
from jaxsvt._fit.screening.skew import gains, propose
from jaxsvt._fit.screening.structure import foretold, regular
from jaxsvt._fit.screening.tails import FAR, cutoff, robust_units, units_axis
from jaxsvt._fit.tables.observed import Observed

_CELLS, _LINES = 2**15, 1500  # Of the block, and along its longer side.
_EXTREMES = 16  # Entries whose lines it is sure to hold.
_MANY = 20  # Columns. Fewer can be alike as neighbours and yet be of different kinds.
_SAMPLE = 2**18
_EXPLAINED = 0.2  # The share of suspects that the others may predict.
_CONFIRMED = 4.0  # Deviations of the final model.
_VERY_FAR = 20  # Times the range of the sound entries.
_FEW = 0.002  # The share of suspects that could be no more than the end of a tail.
UNSCREENED = 20.0, 20.0  # The `limits` if there is no tail to learn them from.


class Suspects(NamedTuple):
    wild: np.ndarray  # Whether each entry looks like a gross error.
    codes: np.ndarray  # Whether it is one for its value alone, which recurs among those.
    logs: Logs | None
    limits: tuple[float, float]  # The residual and marginal scores that clean entries stay below.

    def misses(self, data: Observed, model: Model) -> np.ndarray:
        """Their deviations from a model that was fitted without them, on its own scale."""
        some, found = data.subset(self.wild), np.zeros(len(self.wild))
        some = self.logs.forward(some) if self.logs else some
        miss = np.abs(some.values - model.mean(some.rows, some.cols))
        with np.errstate(over="ignore"):
            found[self.wild] = miss / np.maximum(model.std(some.rows, some.cols), 1e-300)
        return found

    def confirmed(self, misses: np.ndarray, tail: float) -> np.ndarray:
        """A few suspects could be the end of the model's own `tail`, so must be far past it."""
        few = self.wild.sum() <= 5 + _FEW * len(self.wild)
        return self.codes | (misses > max(_CONFIRMED, few * 2 * tail))


def _block(data: Observed, cells: int) -> np.ndarray:
    """The entries of a few lines: those of the most extreme entries, then full ones at random."""
    (m, n), rng = data.shape, np.random.default_rng(0)
    short = min(m, n, int(cells**0.5))
    long = min(max(m, n), cells // short, _LINES)
    if short * long == m * n:
        return np.arange(len(data.values))
    far = np.abs(by_line(data, units_axis(data)).standardize(data))
    worst = np.argpartition(-far, min(_EXTREMES, len(far) - 1))[:_EXTREMES]
    worst = np.append(worst, [data.values.argmin(), data.values.argmax()])
    inside = np.ones(len(far), bool)
    for index, lines, count in zip(
        (data.rows, data.cols), data.shape, (long, short) if m >= n else (short, long), strict=True
    ):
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


def _wild(data: Observed, scores: Scores) -> np.ndarray:
    """Past the tail of the residuals. Or far from the fit, and past the tail of the values.

    If no sound entry of a column is negative, zero is where its values end.
    """
    far, negative, n = scores.residual > FAR, data.values < 0, data.shape[1]
    sound = np.bincount(data.cols, ~far, n), np.bincount(data.cols, negative & ~far, n)
    amounts = (sound[1] == 0) & ((sound[0] >= FEWEST) | (sound[1].sum() == 0))
    stray = negative & amounts[data.cols] | (scores.marginal > cutoff(scores.marginal)[0])
    return far & stray | (scores.residual > cutoff(scores.residual)[0])


def _gross(data: Observed) -> tuple[np.ndarray, Scores]:
    """The wild entries, unless they predict one another: real extremes do, and errors do not.

    Outside the range of the sound entries, a value that recurs or is very far is an error anyway.
    """
    scores = robust_scores(data, np.zeros(len(data.values), bool))
    wild = _wild(data, scores)
    if not wild.any() or wild.all():
        return wild & False, scores
    sound = data.values[~wild].astype(float)
    low, high = sound.min() / 4, sound.max() / 4
    outside = np.maximum(low - data.values / 4, data.values / 4 - high)
    wild &= ~regular(data, wild, scores.mean)
    sure = wild & ((outside / _VERY_FAR > high - low) | (outside > 0) & _codes(data, wild))
    wild &= sure | ~foretold(data, wild)
    if len(rest := np.flatnonzero(wild & ~sure)) < 2:
        return wild, scores
    asked, held = np.random.default_rng(0).permutation(rest)[::3], sure.copy()
    held[asked] = True
    means = scores.mean, robust_scores(data, held, wild & ~held).mean
    before, after = (np.abs(data.values - mean)[asked] for mean in means)
    return (sure if np.mean(after < before / 2) > _EXPLAINED else wild), scores


def _stray_values(data: Observed) -> bool:
    """Whether some values lie outside the whole table's range. A sparse block could miss that."""
    sample = np.random.default_rng(0).integers(len(data.values), size=_SAMPLE)
    values = data.values[np.union1d(sample, [data.values.argmin(), data.values.argmax()])]
    column = Observed(np.arange(len(values)), np.zeros(len(values), int), values, (len(values), 1))
    return cutoff(np.abs(robust_units(column).bounded(column)))[0] < np.inf


def _codes(data: Observed, wild: np.ndarray) -> np.ndarray:
    """Every entry with a value that, in its column, is wild three times and more often than not."""
    index = np.flatnonzero(np.isin(data.values, data.values[wild]))
    pairs = np.column_stack([data.cols[index], data.values[index]])
    kinds, found = np.unique(pairs, axis=0, return_inverse=True)[1].ravel(), np.zeros_like(wild)
    times, total = np.bincount(kinds, wild[index]), np.bincount(kinds)
    found[index] = ((times >= 3) & (2 * times > total))[kinds]
    return found


def _scale_of(layout: Layout) -> Logs | None:
    """The logarithms, if held-out entries of a small block bear them out."""
    data = layout.data
    logs = propose(data)
    # Columns that follow one another, as in an image or over time, are of one kind.
    if logs is None or not logs.chosen.all() and len(logs.chosen) > _MANY and layout.orders[1]:
        return None
    part = data.subset(block := _block(data, _CELLS // 2))
    if len(block) < FEWEST:
        return None
    held = np.isin(np.arange(len(block)), np.concatenate(scatter(part, 1)))
    logged = robust_scores(_compact(logs.forward(part)), held, widest=8)
    wild = _wild(part, logged) | logs.refuses(part)
    # A robust fit of the amounts themselves would shun their real extremes.
    plain = robust_scores(_compact(part), held | wild, ~wild, widest=8)
    held &= ~wild
    plain, logged = (Scores(*(a[held] for a in scores)) for scores in (plain, logged))
    return logs if held.any() and gains(logs, part.subset(held), plain, logged) else None


def screen(layout: Layout, may_log: bool) -> Suspects:
    data, none = layout.data, np.zeros(len(layout.data.values), bool)
    if len(data.values) < FEWEST:
        return Suspects(none, none, None, UNSCREENED)
    block = _block(data, _CELLS)
    may_log &= data.weights is None and layout.drawable
    logs = _scale_of(layout) if may_log else None
    scaled = logs.forward(data) if logs else data
    whole = len(block) == len(none)
    wild, scores = _gross(_compact(scaled.subset(block)))
    if not whole:
        if wild.any() or not layout.drawable and _stray_values(data):
            wild, scores = _gross(scaled)
        else:
            wild = none
    if logs:
        wild = wild | logs.refuses(data)
    codes = _codes(data, wild) if wild.any() else none
    return Suspects(
        wild | codes, codes, logs, (cutoff(scores.residual)[1], cutoff(scores.marginal)[1])
    )
