"""How large the error is, and how wide the intervals are, from the errors on held-out entries."""

from typing import Any

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.selection.profile import Depths
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.robust import quantiles
from jaxsvt._fit.tools.units import Units, magnitude, rms

_ASKED = 1500  # Entries at which a model is asked for its own opinion.
_BAND = 60  # Independent errors that it takes to place a 90% interval.
_ALIKE = 10  # Independent errors' worth of belief that a variable's mean square is as the others'.
_FEWEST = 3  # Independent errors in a typical line, for lines to get factors of their own.
_TAIL = 4.0  # How far an error is extrapolated: to other variables, or to less sure gaps.


class Calibrated(Wrapper):
    """A model whose `std` is multiplied by what made it right on held-out entries.

    Attributes:
        factor: One for all entries.
        by_line: One for each row and one for each column, if they differ.
        depths: Those of the gaps, if the factor rises with them.
        knots: Logarithms of depths.
        by_depth: The factor at each of those.
        ceiling: The factors raise no `std` above these scales.
    """

    factor: float = 1.0
    by_line: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    depths: Depths | None = None
    knots: np.ndarray | None = None
    by_depth: np.ndarray | None = None
    ceiling: Units | None = None

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        found = self.factor * (own := self.model.std(rows, cols))
        for factors, lines in zip(self.by_line, (rows, cols), strict=True):
            found *= 1 if factors is None else factors[lines]
        if self.depths and self.knots is not None and self.by_depth is not None:
            found *= np.interp(np.log(self.depths.at(rows, cols)), self.knots, self.by_depth)
        if self.ceiling is not None:
            found = np.minimum(found, np.maximum(own, self.ceiling.at(rows, cols)[1]))
        return found

    def dense(self) -> np.ndarray:
        return self.model.dense()


def relative_uncertainty(errors: np.ndarray, groups: np.ndarray) -> float:
    """The standard error of `rms(errors)`, as a share of it, if only groups are independent."""
    if not errors.any():
        return 0.0
    excess = np.bincount(groups, np.square(errors / rms(errors)) - 1)
    return float(np.linalg.norm(excess) / (2 * len(errors)))


def _factor(scores: np.ndarray, independent: int) -> float:
    """What puts 90% of these errors, each over its `std`, inside their interval."""
    # One independent error's worth of caution, as in conformal prediction.
    level = min(1.0, 0.9 * (1 + 1 / independent))
    return max(float(np.quantile(scores, level)) / 1.645, 1e-3)


def _by_depth(scores: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log depths and their factors. Octaves are pooled until each is ample and above the last."""
    octaves = np.ceil(np.log2(depths))
    bands: list[np.ndarray] = []

    def factor(band: np.ndarray) -> float:
        return _factor(scores[band], band.sum())

    for octave in np.unique(octaves):
        band, last = octaves == octave, octave == octaves.max()
        while bands and (
            bands[-1].sum() < _BAND
            or (last and band.sum() < _BAND)
            or factor(band) <= factor(bands[-1])
        ):
            band |= bands.pop()
        bands.append(band)
    knots, factors = [np.log(depths[band]).mean() for band in bands], [*map(factor, bands)]
    return np.array(knots), np.array(factors)


def _ceiling(errors: np.ndarray, held: HeldOut, depths: Depths) -> Units:
    """The error of knowing nothing: a variable's spread, or more if its deepest gaps drift off.

    A model that is too sure where it knows much need not be so where it knows nothing.
    """
    deep = held.depths >= np.median(held.depths)
    drift = _TAIL * rms((errors / held.scales)[deep])
    # A few entries may show little of the spread.
    unseen = 1 + _BAND / np.maximum(depths.known.mask.sum(axis=1 - held.axis), 1)
    return held.units.replace(scale=held.units.scale * unseen * max(drift, 1))


def _by_line(
    scores: np.ndarray, groups: np.ndarray, line: np.ndarray, lines: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """A factor for each line, by empirical Bayes; and for each score, that from the others."""
    pairs, which = np.unique(groups.astype(np.int64) * lines + line, return_inverse=True)
    sizes, own = np.bincount(which, scores) / np.bincount(which), pairs % lines
    counts, sums = np.bincount(own, minlength=lines), np.bincount(own, sizes, lines)
    if (seen := counts >= _FEWEST).sum() < 2 or np.median(counts[counts > 0]) < _FEWEST:
        return None, np.ones(len(scores))
    means = sums / np.maximum(counts, 1) + 1e-3 * sizes.mean() + 1e-300
    # The variance of one group's log size within a line is at least about that of a normal error.
    within = max(np.mean(np.square(sizes / means[own] - 1)[seen[own]]), 0.5)
    centre = np.average(np.log(means[seen]), weights=counts[seen])
    between = np.mean(np.square(np.log(means) - centre)[seen] - 1.5 * within / counts[seen])

    def shrunk(means: np.ndarray, counts: np.ndarray) -> np.ndarray:
        logs, noise = np.log(means) - centre, within / np.maximum(counts, 1)
        # One line far above many alike is no accident, whatever the variance among them.
        prior = np.maximum(max(between, 0), np.square(np.maximum(logs, 0)) - 6 * noise)
        return np.exp(logs * prior / (prior + noise) * (counts >= 2))

    others = (means[own] * counts[own] - sizes) / np.maximum(counts[own] - 1, 1) + 1e-3 * means[own]
    return shrunk(means, counts), shrunk(others, counts[own] - 1)[which]


def _by_tail(scores: np.ndarray, groups: np.ndarray, line: np.ndarray, lines: int) -> np.ndarray:
    """Errors of one mean size can have any tail. A line with many shows its own 90% point."""
    counts = np.bincount(np.unique(groups.astype(np.int64) * lines + line) % lines, minlength=lines)
    ratios = quantiles(line, scores, lines, 0.9)[0] / (np.quantile(scores, 0.9) + 1e-300)
    return np.clip(ratios, 0.1, 10) ** (counts**2.0 / (counts**2.0 + _BAND**2) * (counts >= _ALIKE))


def _error(
    scores: np.ndarray, std: np.ndarray, held: HeldOut, there: np.ndarray, where: np.ndarray
) -> float:
    """The root mean square in gaps that have the `std` `there`, in the variables `where`.

    The real gaps may lie deeper than those held out, or in lines with larger units.
    """
    line, lines = held.entries.lines(held.axis), held.entries.shape[held.axis]
    sizes = std / held.scales
    weights = np.minimum(sizes, np.quantile(sizes, 0.99))

    def means(values: np.ndarray, lines_: np.ndarray, weights: Any = None) -> np.ndarray:
        totals = np.bincount(lines_, weights, lines)
        return np.bincount(lines_, values * (1 if weights is None else weights), lines) / (
            totals + 1e-300
        )

    # One variable may be far off for its `std`, which says nothing about the others.
    typical = np.square(np.minimum(scores, _TAIL * np.quantile(scores, 0.9)))
    overall, own = np.average(typical, weights=weights), means(np.square(scores), line, weights)
    unit = magnitude(there)
    measured, expected = (
        means(np.square(scores * std / unit), line),
        means(np.square(there / unit), where),
    )
    own = np.minimum(own, _TAIL**2 * measured / (expected + 1e-100))
    counts, prior = np.bincount(line, minlength=lines), _ALIKE * len(line) / held.group_count
    ratios = (counts * own + prior * overall) / (counts + prior)
    return rms(there * np.sqrt(ratios)[where])


def unchecked(model: Model, data: Observed) -> Model:
    """With nothing held out, all there is is the model's own opinion about the gaps."""
    m, n = data.shape
    rows, cols = np.divmod(np.linspace(0, m * n - 1, min(m * n, _ASKED)).astype(int), n)
    gaps = ~np.isin(rows * n + cols, data.rows.astype(int) * n + data.cols)
    gaps |= not gaps.any()
    return model.noting(error=rms(model.std(rows[gaps], cols[gaps])), checked=False)


def calibrate(
    model: Model, errors: np.ndarray, std: np.ndarray, holdout: Holdout, held: HeldOut
) -> tuple[Model, float]:
    """Set the model's error, and scale its `std` until 90% intervals hold 90% of the `errors`.

    `std` is what the model gave for those. Also returns the scaled deviations that one error in
    two hundred exceeds.
    """
    diagnostics = model.diagnostics.replace(
        error=rms(errors),
        uncertainty=relative_uncertainty(errors, held.groups),
        gaps=holdout.kind,
        checked=holdout.alike,
    )
    errors, open_ = np.abs(errors), held.unfixed(errors, std)
    if not open_.any():
        return Calibrated(model, diagnostics=diagnostics), 0.0
    held, errors, std = held.subset(open_), errors[open_], std[open_]

    found, scores = Calibrated(model), np.minimum(errors / std, 1e50)
    if holdout.depths:
        knots, factors = _by_depth(scores, held.depths)
        found = found.replace(depths=holdout.depths, knots=knots, by_depth=factors)
        found = found.replace(ceiling=_ceiling(errors, held, holdout.depths))
        std = std * np.interp(np.log(held.depths), knots, factors)
        scores = np.minimum(errors / std, 1e50)
    if holdout.gaps:
        size = _error(scores, std, held, found.std(*holdout.gaps), holdout.gaps[held.axis])
        diagnostics = diagnostics.replace(error=size)
    by_line: list[np.ndarray | None] = [None, None]
    for axis in held.axis, 1 - held.axis:
        where = held.groups, held.entries.lines(axis), held.entries.shape[axis]
        by_line[axis], own = _by_line(scores, *where)
        scores /= own
        if by_line[axis] is not None:
            by_line[axis] = by_line[axis] * (tails := _by_tail(scores, *where))
            scores /= tails[where[1]]
    scores /= (factor := _factor(scores, held.group_count))
    return found.replace(factor=factor, by_line=tuple(by_line), diagnostics=diagnostics), float(
        np.quantile(scores, 0.995)
    )
