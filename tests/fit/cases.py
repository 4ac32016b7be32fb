"""Tables with a known truth, and gaps of several shapes."""

import numpy as np
from scipy.signal import lfilter

from jaxsvt._fit.tables.table import gather


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def hidden(full, gaps):
    return np.where(gaps, np.nan, full)


def covered(fit, full, gaps):
    at = np.nonzero(gaps)
    return np.mean(np.abs(fit.predict(*at) - full[at]) <= 1.645 * fit.std(*at))


def low_rank(m, n, rank, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + noise * rng.normal(size=(m, n))


def scattered(shape, share, seed=1):
    return np.random.default_rng(seed).random(shape) < share


def runs(shape, length, share, seed=1):
    """Runs along the rows."""
    return np.repeat(scattered((shape[0], shape[1] // length), share, seed), length, axis=1)


def tails(shape, count, start):
    gaps = np.zeros(shape, bool)
    gaps[np.random.default_rng(1).permutation(shape[0])[:count], start:] = True
    return gaps


def walks(m, n):
    """Random walks with unit steps from their own levels, plus a path that they share."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(m, n)) + 2 * rng.normal(size=n)
    return steps.cumsum(axis=1) + 10 * rng.normal(size=(m, 1))


def autoregressions(m, n, memory, seed=0):
    """Independent rows of unit variance."""
    shocks = np.random.default_rng(seed).normal(size=(m, n + 200))
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks)[:, 200:]


def observed(table):
    return gather(table, ~np.isnan(table), table.dtype)
