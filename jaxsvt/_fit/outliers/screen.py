"""Decide which entries get no say in the fill.

Sentinels go at once. A robust fit proposes other suspects, but it knows nothing of seasons, runs or
groups. So a suspect is discounted only if no candidate can learn to predict it from the other
suspects, and the model that is chosen without them cannot explain it either.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners import catalogue
from jaxsvt._fit.learners.base import Task
from jaxsvt._fit.learners.logarithms import propose
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.logged import Logged, Logs
from jaxsvt._fit.outliers.detector import Detector, ceilings
from jaxsvt._fit.outliers.suspects import find_suspects
from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.selection.scatter import with_twins
from jaxsvt._fit.selection.validation import first_round
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout

_FOLDS, _TESTED = 3, 30  # Of the suspects, which are held out until this many have been.
_CONFIRMED = 4.0  # Deviations of the chosen model.
_VERY_FAR = 20  # Times the range of the sound entries.
_FEW = 0.002  # The share of suspects that could be no more than the end of a tail.
_ALIKE = 3  # A suspect is of a kind if it is at most this many times as far out as the others.
_SHOWN = 8  # Entries that show the range of a variable.
_REFIT = 0.1  # The share of the suspects that must be cleared to be worth a second fit.


class Outcome(NamedTuple):
    """What fitting gives, and screening adds to."""

    model: Model
    scaled: Model  # The same, or for skewed amounts the best model of their logarithms.
    tail: float = 0.0  # The deviations that one held-out entry in two hundred exceeds.
    typical: float = 0.0  # The error on an entry of ordinary difficulty.
    outliers: np.ndarray = np.zeros(0, int)  # The entries that it did not see, the worst first.
    detector: Detector | None = None


def _recurring(data: Observed, suspects: np.ndarray) -> np.ndarray:
    """Every entry whose value, in its column, is a suspect thrice and more often than not."""
    index = np.flatnonzero(np.isin(data.values, data.values[suspects]))
    pairs = data.cols[index] + 1j * data.values[index].astype(float)
    kinds, found = np.unique(pairs, return_inverse=True)[1], np.zeros_like(suspects)
    times, total = np.bincount(kinds, suspects[index]), np.bincount(kinds)
    found[index] = ((times >= 3) & (2 * times > total))[kinds]
    return found


def _beyond_doubt(data: Observed, suspects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Suspects outside their column's sound range: those that recur, and those very far out."""
    low, high = np.full((2, data.shape[1]), [[np.inf], [-np.inf]])
    quarters = data.values.astype(float) / 4
    np.minimum.at(low, data.cols[~suspects], quarters[~suspects])
    np.maximum.at(high, data.cols[~suspects], quarters[~suspects])
    outside = (quarters < low[data.cols]) | (quarters > high[data.cols])
    distance = np.maximum(low.min() - quarters, quarters - high.max())
    very_far = suspects & (distance / _VERY_FAR > high.max() - low.min())
    # A line that is far out as a whole may be a total.
    for axis in 0, 1:
        line = data.lines(axis)
        very_far &= (np.bincount(line, suspects) < np.maximum(np.bincount(line) / 2, _FOLDS))[line]
    return _recurring(data, suspects) & outside, very_far


def _unjudged(sound: Layout, layout: Layout) -> np.ndarray:
    """Entries of variables that may have their own units, and too few sound ones to show them.

    A variable may if the others do, or if half of it looks wrong.
    """
    data, own = layout.data, sound.units[0].axis
    axis = layout.variables if own is None else own
    left, given = sound.data.counts(axis), data.counts(axis)
    apart = (own is not None) | (given - left >= np.maximum(left, 2))
    return (apart & (left < _SHOWN))[data.lines(axis)]


def _predictable(task: Task, suspects: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The suspects that are of a kind which some candidate predicts, once it has seen others.

    A weekly peak, a step or a total is. `expected` is the fill of a model that saw none of them.
    """
    layout, data = task.layout, task.layout.data
    index = np.random.default_rng(0).permutation(np.flatnonzero(suspects))
    sizes, cleared = np.abs(data.values - expected), np.zeros_like(suspects)
    if len(index) < _FOLDS:
        return cleared
    folds = [index[k::_FOLDS] for k in range(min(_FOLDS, -(-_TESTED * _FOLDS // len(index))))]
    folds = with_twins(layout, folds)
    candidates = first_round(task, Holdout(folds), catalogue.learners(task, None, None))
    for fold in folds[1:]:
        candidates = [candidate.test(fold) for candidate in candidates]
    tested = np.concatenate(folds)
    for candidate in candidates:
        hits = np.abs(candidate.errors) < sizes[tested] / 2
        # A kind is the suspects of one row, of one column, or all of them.
        for kind in data.rows, data.cols, np.zeros(len(sizes), int):
            count, right, total = (
                np.bincount(kind[tested], weights, kind.max() + 1)
                for weights in (None, hits, hits * sizes[tested])
            )
            regular = (right >= 2) & (2 * right > count)
            cleared |= regular[kind] & (sizes <= _ALIKE * (total / np.maximum(right, 1))[kind])
    return cleared & suspects


def _on_scale(fit: Outcome, data: Observed) -> tuple[Model, Observed, Logs | None]:
    """The model on the scale that makes errors symmetric, these entries on it, and that scale."""
    if isinstance(fit.scaled, Logged):
        return fit.scaled.model, fit.scaled.logs.forward(data), fit.scaled.logs
    return fit.scaled, data, None


def _scores(fit: Outcome, data: Observed) -> np.ndarray:
    """The deviations of entries from a model that did not see them. The smaller scale counts."""
    found = []
    for model, entries in (fit.model, data), _on_scale(fit, data)[:2]:
        miss = np.abs(entries.values - model.mean(data.rows, data.cols))
        with np.errstate(over="ignore"):
            found.append(miss / np.maximum(model.std(data.rows, data.cols), 1e-300))
    return np.minimum(*found)


def screened(
    task: Task,
    fit_to: Callable[[Layout], Outcome],
    sentinels: np.ndarray,
    exempt: np.ndarray,
    diagonal: np.ndarray,
) -> Outcome:
    """The fit to a table without its `sentinels` and gross errors.

    The `exempt` entries are none. Nor are those of the `diagonal`, if many of them stand out.
    """
    layout, data = task.layout, task.layout.data

    def paired(chosen: np.ndarray) -> np.ndarray:
        return chosen if layout.twins is None else chosen | chosen[layout.twins]

    sentinels = paired(sentinels)
    rest, suspects = layout.without(sentinels), np.zeros_like(sentinels)
    logs = propose(rest)
    suspects[~sentinels], limits = find_suspects(
        rest, logs.forward(rest.data) if logs else rest.data
    )
    exempt = exempt | diagonal & (suspects[diagonal].sum() >= max(4, diagonal.sum() / 4))
    suspects, certain = paired(suspects & ~exempt), sentinels
    if suspects.any():
        suspects &= ~paired(_unjudged(layout.without(suspects | sentinels), layout))
    if suspects.any():
        recurring, very_far = _beyond_doubt(data, suspects | sentinels)
        sentinels = sentinels | paired(recurring)
        certain = sentinels | paired(very_far)
        suspects &= ~certain
    fit = fit_to(layout.without(certain | suspects))

    if before := suspects.sum():
        # A few suspects could be the end of the model's own tail, so must lie far past it.
        few = before <= 5 + _FEW * len(suspects)
        doubted = suspects.copy()
        doubted[suspects] = _scores(fit, data.subset(suspects)) > max(
            _CONFIRMED, few * 2 * fit.tail
        )
        expected, at = np.zeros(len(suspects)), data.subset(suspects)
        expected[suspects] = fit.model.mean(at.rows, at.cols)
        including = task._replace(layout=layout.without(certain), pilot=True)
        doubted[~certain] &= ~_predictable(including, doubted[~certain], expected[~certain])
        if paired(doubted).sum() < (1 - _REFIT) * before:
            suspects = paired(doubted)
            fit = fit_to(layout.without(certain | suspects))

    outliers = np.flatnonzero(certain | suspects)
    if len(outliers):
        outliers = outliers[np.argsort(-_scores(fit, data.subset(outliers)), kind="stable")]
    model, _, logs = _on_scale(fit, data.subset(slice(0)))
    known = np.unique([data.cols[sentinels], data.values[sentinels]], axis=1)
    highest = ceilings(data, ~(certain | suspects))
    return fit._replace(
        outliers=outliers, detector=Detector(model, data.shape, logs, limits, known, highest)
    )
