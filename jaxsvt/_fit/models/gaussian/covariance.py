"""A full covariance over the short side of a tall or wide table, learned by EM.

The columns of such a table seldom share a few factors and one noise level, and there are enough
rows to learn how each depends on all the others.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Candidate, Contest, Misses
from jaxsvt._fit.models.gaussian.conditional import (
    Normal,
    as_factors,
    blocks,
    condition,
    posterior,
    samples,
)
from jaxsvt._fit.models.units import by_line, rms
from jaxsvt._fit.tables.observed import Observed

_MOST_STEPS = 200
_TRIAL_STEPS = 40  # Enough to judge the model by.
# It has settled when a step changes the variance of a gap by this share, on average.
_SETTLED = 0.003
# EM creeps where most rows miss what would tell, so its steps are stretched. Below 2 is stable.
_RELAX = 1.6


def _enough(n: int) -> int:
    """The rows to learn from. More of them would change the error by under 0.3%."""
    return max(200 * n, 20_000)


def _some_rows(table: np.ndarray) -> np.ndarray:
    """A random choice, as a stride would beat with periodic gaps. A rare column keeps its rows."""
    m, n = table.shape
    if m < 2 * _enough(n):
        return table
    known = ~np.isnan(table)
    chances = np.maximum(_enough(n) / m, _enough(n) / (2 * n) / np.maximum(known.sum(axis=0), 1))
    chance = np.max(known * chances.astype(np.float32), axis=1)
    return table[np.random.default_rng(0).random(m) < chance]


def _steps(table: np.ndarray) -> Iterator[tuple[Normal, float]]:
    """EM until it settles. Gives each estimate, and the typical deviation of a gap under it."""
    table = _some_rows(table)
    table = table[~np.isnan(table).all(axis=1)]
    (m, n), gaps, filled = table.shape, np.isnan(table), np.nan_to_num(table)
    # A constant column has to keep some variance, or another value in it would throw its row off.
    floor = np.where(np.fmax.reduce(table) > np.fmin.reduce(table), 1e-6, 1.0)
    normal = Normal(np.zeros(n), (filled.T @ filled + np.diag(gaps.sum(0) + 1)) / m)
    parts, logs = list(blocks(gaps)), np.zeros(gaps.sum())
    for step in itertools.count():
        centred, variances, total = condition(table, parts, normal)
        mean = normal.mean + centred.mean(axis=0)
        # The prior is n / 2 rows in which each column is only its own unexplained part. It shrinks
        # partial correlations, so a column that the others determine stays sharp.
        own = 1 / np.diag(np.linalg.inv(normal.cov))
        centred -= centred.mean(axis=0)
        scatter = centred.T @ centred + (total + total.T) / 2 + np.diag(n / 2 * own + floor)
        # The step as ratios of variances, where a stretched one stays positive definite.
        root = np.linalg.cholesky(normal.cov)
        inverse = np.linalg.inv(root)
        ratios, turn = np.linalg.eigh(inverse @ scatter @ inverse.T / (m + n / 2))
        root = root @ turn * ratios ** (_RELAX / 2 if step > 2 else 0.5)
        normal = Normal(mean, root @ root.T)
        yield normal, float(np.sqrt(own.mean()))
        before, logs = logs, np.log(variances[gaps])
        # With no gaps, only the prior has to settle.
        if np.abs(logs - before if len(logs) else ratios - 1).mean() < _SETTLED:
            return


def _suits(data: Observed) -> bool:
    """Whether the table is long and full enough for this model, and a step affordable."""
    n, m = sorted(data.shape)
    share = len(data.values) / (m * n)
    cost = (m if m < 2 * _enough(n) else _enough(n)) * ((n * (1 - share)) ** 3 + n**2 / 4) + n**3
    return data.weights is None and 4 <= 2 * n <= m and share >= 0.25 and cost <= 2**31


def learn_covariance(contest: Contest) -> list[Candidate]:
    """One candidate, if the table suits it."""
    data = contest.layout.data
    if not (contest.folds and _suits(data)):
        return []
    axis = int(data.shape[0] > data.shape[1])

    def fit(known: Observed, most: int, wanted: np.ndarray | slice) -> Model:
        units, history = by_line(known, axis), []
        table = samples(known, units, axis)
        for found in itertools.islice(_steps(table), most):
            history.append(found[1] * rms(units.scale))
            contest.report(len(history), most, history[-1])
        return as_factors(*posterior(table[wanted], found[0]), found[0], units, axis).noting(
            description=f"full covariance of the {('rows', 'columns')[axis]}",
            converged=len(history) < most,
            history=np.array(history),
        )

    def test(fold: np.ndarray) -> Misses:
        # Only the lines that are tested need filling.
        held = data.subset(fold)
        tested, index = np.unique(held.rows if axis else held.cols, return_inverse=True)
        held = held.replace(rows=index) if axis else held.replace(cols=index)
        return Misses.of(fit(data.without(fold), _TRIAL_STEPS, tested), held)

    return [Candidate([test(contest.folds[0])], lambda: fit(data, _MOST_STEPS, slice(None)), test)]
