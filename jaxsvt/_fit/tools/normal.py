"""A rough Gaussian for rows with gaps, for work that needs no more: plain steps of EM."""

from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.tools.conditional import Block, Normal, condition

_FLOOR = 1e-6  # Of each variance. It keeps an exact relation from making the covariance singular.
_CHUNK = 2**16  # Numbers in the covariances of gaps that are held at one time.


def standardized(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of each column, at any size of its values, and also if it is empty."""
    known = ~np.isnan(table)
    counts, unit = np.maximum(known.sum(axis=0), 1), np.nan_to_num(np.fmax.reduce(np.abs(table)))
    unit[unit == 0] = 1
    values = np.where(known, table / unit, 0)
    centre = values.sum(axis=0) / counts
    scale = np.sqrt(np.square(known * (values - centre)).sum(axis=0) / counts)
    return centre * unit, np.where(scale > 1e-14, scale, 1) * unit


def by_count(gaps: np.ndarray) -> Iterator[np.ndarray]:
    """The gaps as places in the flattened table, `(rows, q)`, for the rows that have `q` each."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        cells = np.flatnonzero(gaps & (counts == count)[:, None]).reshape(-1, count)
        yield from np.array_split(cells, min(len(cells), 1 + cells.size * count // _CHUNK))


def distances(table: np.ndarray, means: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, ...]:
    """Over the known cells of each row: its squared Mahalanobis distance from each of the `means`,
    and the logarithm of the determinant of their covariance."""
    n, precision, x = len(cov), np.linalg.inv(cov), np.nan_to_num(table)
    pull, theirs = x @ precision, precision @ means.T
    squares = np.sum(x * pull, axis=1)[:, None] - 2 * x @ theirs + np.sum(means.T * theirs, axis=0)
    logs = np.full(len(x), np.linalg.slogdet(cov)[1])
    # The Schur complement takes the gaps out again.
    for cells in by_count(np.isnan(table)):
        rows, sets = cells[:, 0] // n, cells % n
        own, apart = (
            precision[sets[:, :, None], sets[:, None]],
            pull.take(cells)[..., None] - theirs[sets],
        )
        squares[rows] -= np.sum(apart * (np.linalg.inv(own) @ apart), axis=1)
        logs[rows] += np.linalg.slogdet(own)[1]
    return np.maximum(squares, 0), logs


def em_steps(
    table: np.ndarray,
    parts: list[Block],
    normal: Normal | None = None,
    weights: np.ndarray | None = None,
) -> Iterator[Normal]:
    """Without end, for a table in standard units, whose gaps are these `blocks`."""
    m, n = table.shape
    normal = normal or Normal(np.zeros(n), np.eye(n))
    weights = np.ones(m) if weights is None else weights
    # A constant column has to keep some variance, or another value in it would throw its row off.
    floor = np.where(np.fmax.reduce(table) > np.fmin.reduce(table), _FLOOR * m, m)
    while True:
        centred, _, total = condition(table, parts, normal, weights)
        shift = weights @ centred / weights.sum()
        centred -= shift
        # The prior is n / 2 rows in which each column is only its own unexplained part.
        prior = np.diag(n / 2 * normal.unexplained + floor)
        scatter = centred.T * weights @ centred + (total + total.T) / 2 + prior
        yield (normal := Normal(normal.mean + shift, scatter / (weights.sum() + n / 2)))
