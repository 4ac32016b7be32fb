"""Gaps in samples of one Gaussian. The work is a small inverse for each sample, on the host."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.models.units import Units
from jaxsvt._fit.tables.observed import Observed

_CHUNK = 2**18  # Numbers in the blocks that are inverted at one time.
# Entries' worth of belief that a sample varies as much as the others.
_ALIKE = 8.0

Block = tuple[np.ndarray, np.ndarray]


class Normal(NamedTuple):
    mean: np.ndarray  # (n,)
    cov: np.ndarray  # (n, n)


def samples(data: Observed, units: Units, axis: int) -> np.ndarray:
    """The table in these units, with NaN in its gaps, turned so that `axis` runs along a row."""
    table = data.replace(values=units.standardize(data)).dense()
    return table if axis else np.ascontiguousarray(table.T)


def blocks(gaps: np.ndarray) -> Iterator[Block]:
    """Rows `(k, 1)` that have equally many gaps, and the columns `(k, q)` of those."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for part in np.array_split(rows, min(len(rows), 1 + len(rows) * count**2 // _CHUNK)):
            yield part[:, None], np.nonzero(gaps[part])[1].reshape(len(part), count)


def condition(table: np.ndarray, parts: Iterable[Block], normal: Normal) -> tuple[np.ndarray, ...]:
    """Each row less the mean, gaps filled; the gaps' variances; and their summed covariance."""
    gaps, n = np.isnan(table), table.shape[1]
    precision = np.linalg.inv(normal.cov)
    centred = np.where(gaps, 0, table - normal.mean)
    pull = centred @ precision
    variances, total = np.zeros(table.shape), np.zeros(n * n)
    for rows, cols in parts:
        pairs = cols[:, :, None] * n + cols[:, None]
        cov = np.linalg.inv(precision.take(pairs))
        centred[rows, cols] = -(cov @ pull[rows, cols, None])[..., 0]
        variances[rows, cols] = np.diagonal(cov, axis1=1, axis2=2)
        total += np.bincount(pairs.ravel(), cov.ravel(), n * n)
    return centred, variances, total.reshape(n, n)


def posterior(table: np.ndarray, normal: Normal) -> tuple[np.ndarray, np.ndarray]:
    """Each row less the mean, gaps filled, and the variance of each entry given the other known."""
    gaps, precision = np.isnan(table), np.linalg.inv(normal.cov)
    centred, variances, _ = condition(table, blocks(gaps), normal)
    # Rows that stray further than others where they are known do so in their gaps too.
    strays = np.sum(centred @ precision * centred, axis=1)
    spread = (_ALIKE + strays) / (_ALIKE + np.sum(~gaps, axis=1))
    return centred, np.where(gaps, variances, 1 / np.diag(precision)) * spread[:, None]


def as_factors(
    centred: np.ndarray,
    variances: np.ndarray,
    normal: Normal,
    units: Units,
    axis: int,
    denoise: bool = True,
) -> Bilinear:
    """The distribution and its filled samples as factors, one for each eigenvector.

    With `denoise` the least eigenvalue counts as noise, which leaves conditional means as they
    are. Without it every entry of `centred` is kept.
    """
    m, n = centred.shape
    sizes, basis = (a[..., ::-1] for a in np.linalg.eigh(normal.cov))
    least, k = (sizes[-1], n - 1) if denoise else (sizes[-1] / 2, n)
    signal = np.sqrt(sizes - least)[:k]
    scores = centred @ basis[:, :k] * (signal / sizes[:k] if denoise else 1 / signal)

    def side(offset: np.ndarray, factors: np.ndarray, prior: np.ndarray) -> Loadings:
        mean = np.column_stack([offset, factors])
        return Loadings(mean, np.zeros(mean.shape), np.ones(len(mean)), np.zeros(k + 1), prior)

    long = side(np.zeros(m), scores, np.append(0.0, np.ones(k)))
    short = side(normal.mean, basis[:, :k] * signal, np.append(1.0, signal**2 / n))
    variances = variances.astype(np.float32)
    if axis:
        return Bilinear(long, short, least, units, variances, spare_offsets=False)
    # Here a new row is one more variable, with an unexplained part like those of the others.
    unexplained = np.mean(1 / np.sum(basis**2 / sizes, axis=1))
    return Bilinear(short, long, unexplained, units, variances.T, spare_offsets=False)


def from_filled(
    filled: np.ndarray, variances: np.ndarray, doubts: np.ndarray, units: Units, axis: int
) -> Bilinear:
    """Rows that another model has filled, with the Gaussian of one row alone to fill new ones.

    `doubts` is the variance that the filled values lack, summed down each column.
    """
    (m, n), mean = filled.shape, filled.mean(axis=0)
    centred = filled - mean
    cov = (centred.T @ centred + np.diag(doubts + 1e-6)) / m
    cov += np.diag(n / (2 * m) / np.diag(np.linalg.inv(cov)))
    return as_factors(centred, variances, Normal(mean, cov), units, axis, denoise=False)
