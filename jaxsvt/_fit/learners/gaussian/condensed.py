"""A long table as a few weighted rows that a Gaussian cannot tell from it."""

import numpy as np

from jaxsvt._fit.tools.conditional import patterns


def condensed(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows that stand for those whose gaps are common, their weights, and which rows are left.

    The likelihood of rows with the same gaps depends only on their number, mean and covariance.
    The n + 1 corners of a simplex have the same.
    """
    gaps, n = np.isnan(table), table.shape[1]
    examples, which = patterns(gaps)
    counts = np.bincount(which)
    common = counts > 2 * (n + 1)
    left, counts = ~common[which], counts[common]
    if not len(counts):
        return table[:0], np.zeros(0), left
    rows = np.flatnonzero(~left)
    rows = rows[np.argsort(which[rows].astype(np.min_scalar_type(len(common))), kind="stable")]
    values, starts = np.where(gaps, 0, table).take(rows, axis=0), np.cumsum(counts) - counts
    means = np.add.reduceat(values, starts) / counts[:, None]
    values -= np.repeat(means, counts, axis=0)
    sizes, axes = np.linalg.eigh([g.T @ g / len(g) for g in np.split(values, starts[1:])])
    simplex = np.linalg.svd(np.ones((n + 1, 1)))[0][:, 1:] * (n + 1) ** 0.5
    corners = means[:, None] + simplex @ (axes * np.sqrt(np.maximum(sizes, 0))[:, None]).mT
    corners = np.where(gaps[examples[common], None], np.nan, corners)
    return corners.reshape(-1, n), np.repeat(counts / (n + 1), n + 1), left
