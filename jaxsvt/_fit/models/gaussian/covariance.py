"""A full covariance over the short side of a tall or wide table, learned by EM.

The columns of such a table seldom share a few factors and one noise level, and there are enough
rows to learn how each depends on all the others.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Candidate, Contest, Misses
from jaxsvt._fit.models.gaussian.condensed import condensed
from jaxsvt._fit.models.gaussian.conditional import (
    Normal,
    as_factors,
    blocks,
    condition,
    posterior,
    samples,
)
from jaxsvt._fit.models.sample import shows_covariance, some_lines
from jaxsvt._fit.models.units import Units, by_line, rms
from jaxsvt._fit.tables.observed import Observed

_MOST_STEPS = 200
_TRIAL_STEPS = 40  # Enough to judge the model by.
# It has settled when a step changes the variance of a gap by this share, on average.
_SETTLED = 0.003
# EM creeps where most rows miss what would tell, so its steps are stretched. Below 2 is stable.
_RELAX = 1.6
_PLAIN_STEPS = 3  # The first ones are long enough as they are.
_LONG = 400  # Rows for each column, from which on many rows tend to have the same gaps.
_FLAT = 1e-6  # A range in standard units that is only the rounding of condensed rows.


def _enough(n: int) -> int:
    """The rows for EM to settle on. More of them would change the error by under 0.3%."""
    return max(200 * n, 10_000)


def _some_rows(data: Observed) -> np.ndarray:
    """Whether each row is in the sample. A rare column keeps its rows."""
    n, m = sorted(data.shape)
    return (
        some_lines(data, _enough(n), _enough(n) / (2 * n))
        if m >= 2 * _enough(n)
        else np.ones(m, bool)
    )


class _Rows(NamedTuple):
    """What EM learns from."""

    table: np.ndarray
    weights: np.ndarray
    whole: bool  # Whether they stand for all rows, and are no sample.

    @classmethod
    def of(cls, table: np.ndarray, sample: np.ndarray | None) -> "_Rows":
        """A long table's rows are condensed. If many are left, those in the `sample` do for all."""
        (m, n), stand_ins, weights = table.shape, table[:0], np.zeros(0)
        left = np.ones(m, bool)
        if m >= _LONG * n:
            stand_ins, weights, left = condensed(table)
        count = np.count_nonzero(left)
        whole = sample is None or count < 2 * _enough(n)
        rest = table[left if sample is None or whole else left & sample]
        weights = np.append(weights, np.full(len(rest), count / max(len(rest), 1)))
        table = np.vstack([stand_ins, rest])
        used = ~np.isnan(table).all(axis=1)
        return cls(table[used], weights[used], bool(whole))

    def first_guess(self) -> Normal:
        gaps, filled = np.isnan(self.table), np.nan_to_num(self.table)
        scatter, (m, n) = filled.T * self.weights @ filled, (self.weights.sum(), gaps.shape[1])
        if m < _LONG * n:
            return Normal(np.zeros(n), (scatter + np.diag(self.weights @ gaps + 1)) / m)
        # EM is slow where few rows hold a pair, and here each pair's own rows are enough.
        pairs = np.maximum(~gaps.T * self.weights @ ~gaps, 1)
        sizes, axes = np.linalg.eigh(scatter / pairs)
        return Normal(np.zeros(n), axes * np.maximum(sizes, np.mean(pairs**-0.5)) @ axes.T)


def _steps(rows: _Rows, normal: Normal, plain: int) -> Iterator[Normal]:
    """EM until it settles. The first `plain` steps are not stretched."""
    (table, weights, _), gaps = rows, np.isnan(rows.table)
    m, n = weights.sum(), table.shape[1]
    # A constant column has to keep some variance, or another value in it would throw its row off.
    floor = np.where(np.fmax.reduce(table) - np.fmin.reduce(table) > _FLAT, 1e-6, 1.0)
    parts, logs, roots = list(blocks(gaps)), np.zeros(gaps.sum()), np.sqrt(weights)[:, None]
    shares = np.concatenate([[], *(np.repeat(weights[b.rows], b.cells.shape[1]) for b in parts)])
    for step in itertools.count():
        centred, variances, total = condition(table, parts, normal, weights)
        shift = weights @ centred / m
        centred -= shift
        centred *= roots
        # The prior is n / 2 rows in which each column is only its own unexplained part. It shrinks
        # partial correlations, so a column that the others determine stays sharp.
        prior = np.diag(n / 2 * normal.unexplained + floor)
        scatter = centred.T @ centred + (total + total.T) / 2 + prior
        # The step as ratios of variances, where a stretched one stays positive definite.
        root = np.linalg.cholesky(normal.cov)
        inverse = np.linalg.inv(root)
        ratios, turn = np.linalg.eigh(inverse @ scatter @ inverse.T / (m + n / 2))
        root = root @ turn * ratios ** (0.5 if step < plain else _RELAX / 2)
        yield (normal := Normal(normal.mean + shift, root @ root.T))
        before, logs = logs, np.log(variances)
        # With no gaps, only the prior has to settle.
        change = (
            np.average(np.abs(logs - before), weights=shares)
            if parts
            else np.abs(ratios - 1).mean()
        )
        if change < _SETTLED:
            return


def _converted(normal: Normal, old: Units, new: Units) -> Normal:
    ratio = old.scale / new.scale
    mean = normal.mean * ratio + (old.centre - new.centre) / new.scale
    return Normal(mean, normal.cov * np.outer(ratio, ratio))


def _suits(data: Observed) -> bool:
    """Whether the table is long and full enough for this model, and a step affordable."""
    n, m = sorted(data.shape)
    share = len(data.values) / (m * n)
    cost = (m if m < 2 * _enough(n) else _enough(n)) * ((n * (1 - share)) ** 3 + n**2 / 4) + n**3
    full = share >= 0.25 or shows_covariance(data)
    return data.weights is None and 4 <= 2 * n <= m and full and cost <= 2**31


def learn_covariance(contest: Contest) -> list[Candidate]:
    """One candidate, if the table suits it."""
    data = contest.layout.data
    if not (contest.folds and _suits(data)):
        return []
    axis, some = int(data.shape[0] > data.shape[1]), _some_rows(data)
    tried: list[tuple[Normal, Units]] = []

    def settle(
        rows: _Rows, units: Units, start: Normal | None, most: int
    ) -> tuple[Normal, list[float]]:
        steps, history = _steps(rows, start or rows.first_guess(), 0 if start else _PLAIN_STEPS), []
        for normal in itertools.islice(steps, most):
            history.append(normal.unexplained.mean() ** 0.5 * rms(units.scale))
            contest.report(len(history), most, history[-1])
        return normal, history

    def test(fold: np.ndarray) -> Misses:
        known, held = data.without(fold), data.subset(fold)
        table = samples(known, units := by_line(known, axis), axis)
        normal = settle(_Rows.of(table, some), units, None, _TRIAL_STEPS)[0]
        tried.append((normal, units))
        # Only the lines that are tested need filling.
        tested, index = np.unique(held.lines(1 - axis), return_inverse=True)
        model = as_factors(*posterior(table[tested], normal), normal, units, axis)
        return Misses.of(model, held.replace(rows=index) if axis else held.replace(cols=index))

    def finish() -> Model:
        table = samples(data, units := by_line(data, axis), axis)
        # A long table's trial lacked so few entries that it is nearly the answer.
        start = _converted(*tried[0], units) if len(table) >= _LONG * table.shape[1] else None
        normal, history = settle(rows := _Rows.of(table, some), units, start, _MOST_STEPS)
        if not rows.whole:
            normal = next(_steps(_Rows.of(table, None), normal, 1))
        return as_factors(*posterior(table, normal), normal, units, axis).noting(
            description=f"full covariance of the {('rows', 'columns')[axis]}",
            converged=len(history) < _MOST_STEPS,
            history=np.array(history),
        )

    return [Candidate([test(contest.folds[0])], finish, test)]
