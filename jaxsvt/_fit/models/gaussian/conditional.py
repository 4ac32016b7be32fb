"""Gaps in samples of one Gaussian. The work is a small inverse for each sample, on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models import stacks
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.models.units import Units
from jaxsvt._fit.tables.observed import Observed

_CHUNK = 2**18  # Numbers in the blocks that are inverted at one time.
_BITS = 62  # The gaps of a row of up to this length are the bits of one number.
# Entries' worth of belief that a sample varies as much as the others.
_ALIKE = 8.0


class Block(NamedTuple):
    """Rows that have equally many gaps. Those with the same gaps share an inverse."""

    rows: np.ndarray
    cells: np.ndarray  # (rows, q): the gaps, as places in the flattened table.
    sets: np.ndarray  # (sets, q): the distinct sets of their columns.
    which: np.ndarray  # (rows,): the set of each row.


class Normal(NamedTuple):
    mean: np.ndarray  # (n,)
    cov: np.ndarray  # (n, n)

    @property
    def unexplained(self) -> np.ndarray:
        """The variance of each variable given all the others."""
        return 1 / np.diag(np.linalg.inv(self.cov))


def samples(data: Observed, units: Units, axis: int) -> np.ndarray:
    """The table in these units, with NaN in its gaps, turned so that `axis` runs along a row."""
    table = data.replace(values=units.standardize(data)).dense()
    return table if axis else np.ascontiguousarray(table.T)


def patterns(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row with each set of gaps, and the number of each row's set."""
    m, n = gaps.shape
    if n > _BITS:
        return np.arange(m), np.arange(m)  # Such long rows seldom repeat.
    keys = np.einsum("ij,j->i", gaps, 2 ** np.arange(n, dtype=np.int64))
    if 2**n <= m:
        which = np.cumsum(np.bincount(keys) > 0)[keys] - 1
    else:
        which = np.unique(keys, return_inverse=True)[1]
    examples = np.empty(which.max() + 1, int)
    examples[which] = np.arange(m)
    return examples, which


def blocks(gaps: np.ndarray) -> Iterator[Block]:
    n, counts = gaps.shape[1], np.einsum("ij->i", gaps, dtype=np.int32)
    for count in (np.flatnonzero(np.bincount(counts)[1:]) + 1).tolist():
        rows = np.flatnonzero(counts == count)
        for part in np.array_split(rows, min(len(rows), 1 + len(rows) * count**2 // _CHUNK)):
            own = gaps.take(part, axis=0)
            cols, (examples, which) = np.flatnonzero(own).reshape(-1, count) % n, patterns(own)
            yield Block(part, part[:, None] * n + cols, cols[examples], which)


def condition(
    table: np.ndarray, parts: list[Block], normal: Normal, weights: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Each row less the mean, gaps filled; the gaps' variances; and their summed covariance.

    The variances are in the order of the blocks' cells. The sum counts each row by its weight.
    """
    n, precision = table.shape[1], np.linalg.inv(normal.cov)
    precision = (precision + precision.T) / 2
    centred = np.subtract(table, normal.mean, order="C")
    for block in parts:
        centred.ravel()[block.cells] = 0
    pull, variances, total = centred @ precision, [np.zeros(0)], np.zeros(n * n)
    for rows, cells, sets, which in parts:
        pairs = sets[:, :, None] * n + sets[:, None]
        cov = np.ascontiguousarray(stacks.invert(precision.take(pairs)))
        centred.ravel()[cells] = -np.einsum("lij,lj->li", cov.take(which, axis=0), pull.take(cells))
        variances.append(np.einsum("lii->li", cov).take(which, axis=0).ravel())
        cov *= np.bincount(which, None if weights is None else weights[rows])[:, None, None]
        total += np.bincount(pairs.ravel(), cov.ravel(), n * n)
    return centred, np.concatenate(variances), total.reshape(n, n)


def _spread_out(variances: np.ndarray, parts: list[Block], table: np.ndarray) -> np.ndarray:
    """`table`, overwritten in the gaps with their variances."""
    if parts:
        table.ravel()[np.concatenate([block.cells.ravel() for block in parts])] = variances
    return table


def gap_variances(gaps: np.ndarray, normal: Normal) -> np.ndarray:
    """The variance of each gap given the rest of its row, and zero elsewhere."""
    parts, zeros = list(blocks(gaps)), np.zeros(gaps.shape)
    return _spread_out(condition(zeros, parts, normal)[1], parts, zeros)


def posterior(table: np.ndarray, normal: Normal) -> tuple[np.ndarray, np.ndarray]:
    """Each row less the mean, gaps filled, and the variance of each entry given the other known."""
    gaps, precision = np.isnan(table), np.linalg.inv(normal.cov)
    parts = list(blocks(gaps))
    centred, own, _ = condition(table, parts, normal)
    variances = _spread_out(own, parts, np.tile(normal.unexplained, (len(table), 1)))
    # Rows that stray further than others where they are known do so in their gaps too.
    strays = np.einsum("ij,ij->i", centred @ precision, centred)
    variances *= ((_ALIKE + strays) / (_ALIKE + np.einsum("ij->i", ~gaps, dtype=float)))[:, None]
    return centred, variances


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
