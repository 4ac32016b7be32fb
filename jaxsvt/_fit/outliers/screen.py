"""Decide which entries get no say in the fill.

A robust fit proposes suspects, but it knows nothing of seasons, runs or groups. So a suspect is
discounted only if no candidate can learn to predict it from the other suspects, and the model that
is chosen without them cannot explain it either.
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
from jaxsvt._fit.tools.robust import quantiles, units_axis

_FOLDS, _TESTED = 3, 30  # Of the suspects, which are held out until this many have been.
_CONFIRMED = 4.0  # Deviations of the chosen model.
_VERY_FAR = 20  # Times the range of the sound entries.
_FEW = 0.002  # The share of suspects that could be no more than the end of a tail.
_ALIKE = 3  # A suspect is of a kind if it is at most this many times as far out as the others.
_SHOWN = 8  # Entries that show the range of a variable.
_MODE = 0.08  # The fraction of a variable from which suspects on one side are a mode of it.
_CHANCE = 0.2  # Samples that may be expected to hold as many suspects by accident.
_THROUGHOUT = 0.2  # The least fraction of a large sample. Its other entries may be rates.
_REFIT = 0.1  # The share of the suspects that must be cleared to be worth a second fit.


class Outcome(NamedTuple):
    """What fitting gives, and screening adds to."""

    model: Model
    scaled: Model  # The same, or for skewed amounts the best model of their logarithms.
    tail: float = 0.0  # The deviations that one held-out entry in two hundred exceeds.
    typical: float = 0.0  # The error on an entry of ordinary difficulty.
    outliers: np.ndarray = np.zeros(0, int)  # The entries that it did not see, the worst first.
    detector: Detector | None = None


def _recurring(gross: Observed) -> np.ndarray:
    """The columns and values, `(2, k)`, that come several times among these errors."""
    pairs, counts = np.unique([gross.cols, gross.values], axis=1, return_counts=True)
    return pairs[:, counts >= _FOLDS]


def _very_far(data: Observed, suspects: np.ndarray) -> np.ndarray:
    """The suspects that lie so far outside the range of all other entries that none is tested."""
    quarters = data.values.astype(float) / 4
    low = quarters[~suspects].min()
    high = quarters[~suspects].max()
    found = suspects & (np.maximum(low - quarters, quarters - high) / _VERY_FAR > high - low)
    # A line that is far out as a whole may be a total.
    for axis in 0, 1:
        line = data.lines(axis)
        found &= (np.bincount(line, suspects) < np.maximum(np.bincount(line) / 2, _FOLDS))[line]
    return found


def _second_modes(data: Observed, suspects: np.ndarray) -> np.ndarray:
    """The suspects on one side of a variable, if they are too many of its entries to be accidents.

    Its missing values are then as likely to be of their kind, so the fill must allow for them.
    """
    axis = units_axis(data)
    line = data.lines(axis)
    lines = data.shape[axis]
    offsets = data.values / 2 - quantiles(line, data.values, lines, 0.5)[0][line] / 2
    side = 2 * line.astype(np.intp) + (offsets > 0)
    counts = np.bincount(side, suspects, 2 * lines)
    entries = np.repeat(data.counts(axis), 2)
    fractions = counts / np.maximum(entries, 1)
    # Errors that are scattered over the whole table make no mode, however many they are.
    usual = np.quantile(
        fractions.reshape(-1, 2).max(axis=1)[entries[::2] > 0], 0.25, method="lower"
    )
    least = max(_MODE, _ALIKE * usual * (lines > 1))
    # An error may still lie far beyond the mode.
    typical = quantiles(side[suspects], np.abs(offsets[suspects]), 2 * lines, 0.5)[0]
    near = np.abs(offsets) / _ALIKE <= typical[side]
    return suspects & near & ((fractions >= least) & (counts >= _SHOWN))[side]


def _large_samples(data: Observed, suspects: np.ndarray) -> np.ndarray:
    """The suspects of a sample that is large throughout, as a capital is among towns.

    They are too many to meet in one sample by chance, and are like multiples of their medians.
    """
    from scipy.special import pdtrc  # JAX requires SciPy, but it is slow to import.

    axis = units_axis(data)
    variable = data.lines(axis)
    samples = data.shape[1 - axis]
    low, median = quantiles(variable, data.values, data.shape[axis], 0.1, 0.5)[:, variable]
    index = np.flatnonzero(suspects & (data.values > median) & (median > 0) & (low >= 0))
    found = np.zeros_like(suspects)
    if not len(index):
        return found
    sample = data.lines(1 - axis)[index]
    logs = np.log(data.values[index]) - np.log(median[index])
    alike = np.abs(logs - quantiles(sample, logs, samples, 0.5)[0][sample]) < np.log(_ALIKE)
    counts = np.bincount(sample, alike, samples)
    rate = (suspects.sum() - counts + 1) / samples
    large = samples * pdtrc(np.maximum(counts - 1, 0), rate) < _CHANCE
    large &= counts >= np.maximum(_THROUGHOUT * data.counts(1 - axis), 2)
    found[index] = alike & large[sample]
    return found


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
    exempt: np.ndarray,
    diagonal: np.ndarray,
) -> Outcome:
    """The fit to a table without its gross errors.

    The `exempt` entries are none. Nor are those of the `diagonal`, if many of them stand out.
    """
    layout, data = task.layout, task.layout.data

    def paired(chosen: np.ndarray) -> np.ndarray:
        return chosen if layout.twins is None else chosen | chosen[layout.twins]

    logs = propose(layout)
    suspects, limits = find_suspects(layout, logs.forward(data) if logs else data)
    exempt = exempt | diagonal & (suspects[diagonal].sum() >= max(4, diagonal.sum() / 4))
    suspects = paired(suspects & ~exempt)
    certain = np.zeros_like(suspects)
    if suspects.any():
        suspects &= ~paired(_unjudged(layout.without(suspects), layout))
    if suspects.any():
        suspects &= ~paired(_second_modes(data, suspects) | _large_samples(data, suspects))
        certain = paired(_very_far(data, suspects))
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
    known = _recurring(data.subset(outliers))
    highest = ceilings(data, ~(certain | suspects))
    return fit._replace(
        outliers=outliers, detector=Detector(model, data.shape, logs, limits, known, highest)
    )
