"""A full covariance over the short side of a tall or wide table, learned by EM.

The columns of such a table seldom share a few factors and one noise level, and there are enough
rows to learn how each depends on all the others. The work is a small inverse for each row, of a
size that varies, so it is done on the host and compiles nothing.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.base import Candidate, Contest, Misses, Model
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.models.units import Units, by_line, rms
from jaxsvt._fit.tables.observed import Observed

_CHUNK = 2**18  # Numbers in the blocks that are inverted at one time.
_MOST_STEPS = 200
_TRIAL_STEPS = 40  # Enough to judge the model by.
# It has settled when a step changes the variance of a gap by this share, on average.
_SETTLED = 0.003
# EM creeps where most rows miss what would tell, so its steps are stretched. Below 2 is stable.
_RELAX = 1.6
# Entries' worth of belief that a row varies as much as the others.
_ALIKE = 8.0


Block = tuple[np.ndarray, np.ndarray]


class _Normal(NamedTuple):
    mean: np.ndarray  # (n,)
    cov: np.ndarray  # (n, n)


def _stride(m: int, n: int) -> int:
    """The stride of the rows to learn from. More of them would change the error by under 0.3%."""
    return max(1, m // max(200 * n, 20_000))


def _blocks(gaps: np.ndarray) -> Iterator[Block]:
    """Rows `(k, 1)` that have equally many gaps, and the columns `(k, q)` of those."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for part in np.array_split(rows, min(len(rows), 1 + len(rows) * count**2 // _CHUNK)):
            yield part[:, None], np.nonzero(gaps[part])[1].reshape(len(part), count)


def _condition(
    table: np.ndarray, blocks: Iterable[Block], normal: _Normal
) -> tuple[np.ndarray, ...]:
    """Each row less the mean, gaps filled; the gaps' variances; and their summed covariance."""
    gaps, n = np.isnan(table), table.shape[1]
    precision = np.linalg.inv(normal.cov)
    centred = np.where(gaps, 0, table - normal.mean)
    pull = centred @ precision
    variances, total = np.zeros(table.shape), np.zeros(n * n)
    for rows, cols in blocks:
        pairs = cols[:, :, None] * n + cols[:, None]
        cov = np.linalg.inv(precision.take(pairs))
        centred[rows, cols] = -(cov @ pull[rows, cols, None])[..., 0]
        variances[rows, cols] = np.diagonal(cov, axis1=1, axis2=2)
        total += np.bincount(pairs.ravel(), cov.ravel(), n * n)
    return centred, variances, total.reshape(n, n)


def _steps(table: np.ndarray) -> Iterator[tuple[_Normal, float]]:
    """EM until it settles. Gives each estimate, and the typical deviation of a gap under it."""
    table = table[:: _stride(*table.shape)]
    table = table[~np.isnan(table).all(axis=1)]
    (m, n), gaps, filled = table.shape, np.isnan(table), np.nan_to_num(table)
    # A constant column has to keep some variance, or another value in it would throw its row off.
    floor = np.where(np.fmax.reduce(table) > np.fmin.reduce(table), 1e-6, 1.0)
    normal = _Normal(np.zeros(n), (filled.T @ filled + np.diag(gaps.sum(0) + 1)) / m)
    blocks, logs = list(_blocks(gaps)), np.zeros(gaps.sum())
    for step in itertools.count():
        centred, variances, total = _condition(table, blocks, normal)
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
        normal = _Normal(mean, root @ root.T)
        yield normal, float(np.sqrt(own.mean()))
        before, logs = logs, np.log(variances[gaps])
        # With no gaps, only the prior has to settle.
        if np.abs(logs - before if len(logs) else ratios - 1).mean() < _SETTLED:
            return


def _model(table: np.ndarray, normal: _Normal, units: Units) -> Model:
    """The same distribution as factors: all the eigenvectors but the last, which is the noise."""
    (m, n), gaps = table.shape, np.isnan(table)
    centred, variances, _ = _condition(table, _blocks(gaps), normal)
    sizes, basis = (a[..., ::-1] for a in np.linalg.eigh(normal.cov))
    least, signal = sizes[-1], np.sqrt(sizes - sizes[-1])[:-1]
    scores = centred @ basis
    own = 1 / np.sum(basis**2 / sizes, axis=1)
    # Rows that stray further than others where they are known do so in their gaps too.
    spread = (_ALIKE + np.sum(scores**2 / sizes, axis=1)) / (_ALIKE + n - gaps.sum(axis=1))
    variances = (np.where(gaps, variances, own) * spread[:, None]).astype(np.float32)

    def side(offset: np.ndarray, factors: np.ndarray, prior: np.ndarray) -> Loadings:
        mean = np.column_stack([offset, factors])
        return Loadings(mean, np.zeros(mean.shape), np.ones(len(mean)), np.zeros(n), prior)

    long = side(np.zeros(m), scores[:, :-1] * signal / sizes[:-1], np.append(0.0, np.ones(n - 1)))
    short = side(normal.mean, basis[:, :-1] * signal, np.append(1.0, signal**2 / n))
    if units.axis == 1:
        return Bilinear(long, short, least, units, variances)
    # Here a new row is one more variable, with an unexplained part like those of the others.
    return Bilinear(short, long, own.mean(), units, variances.T)


def _suits(data: Observed) -> bool:
    """Whether the table is long and full enough for this model, and a step affordable."""
    n, m = sorted(data.shape)
    share = len(data.values) / (m * n)
    cost = m / _stride(m, n) * ((n * (1 - share)) ** 3 + n**2 / 4) + n**3
    return data.weights is None and 4 <= 2 * n <= m and share >= 0.25 and cost <= 2**31


def learn_covariance(contest: Contest) -> list[Candidate]:
    """Fit once without each fold."""
    data = contest.layout.data
    if not (contest.folds and _suits(data)):
        return []
    axis = int(data.shape[0] > data.shape[1])
    units = by_line(data, axis)
    values = units.standardize(data)
    long, short = (data.rows, data.cols) if axis else (data.cols, data.rows)
    table = np.full(sorted(data.shape, reverse=True), np.nan)
    table[long, short] = values

    def learn(most: int) -> tuple[_Normal, list[float]]:
        history: list[float] = []
        for found in itertools.islice(_steps(table), most):
            history.append(found[1] * rms(units.scale))
            contest.report(len(history), most, history[-1])
        return found[0], history

    def test(fold: np.ndarray) -> Misses:
        table[long[fold], short[fold]] = np.nan
        normal, _ = learn(_TRIAL_STEPS)
        # Only the rows that were tested need filling.
        tested, index = np.unique(long[fold], return_inverse=True)
        held = data.subset(fold)
        held = held.replace(rows=index) if axis else held.replace(cols=index)
        model = _model(table[tested], normal, units)
        table[long[fold], short[fold]] = values[fold]
        return Misses.of(model, held)

    def finish() -> Model:
        last, history = learn(_MOST_STEPS)
        return _model(table, last, units).noting(
            description=f"full covariance of the {('rows', 'columns')[axis]}",
            converged=len(history) < _MOST_STEPS,
            history=np.array(history),
        )

    return [Candidate([*map(test, contest.folds)], finish, test)]
