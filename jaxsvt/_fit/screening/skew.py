"""Which columns look like amounts that call for a log scale, and whether they gain from it."""

import numpy as np

from jaxsvt._fit.models.logged import Logs
from jaxsvt._fit.models.units import rms
from jaxsvt._fit.screening.scores import Scores
from jaxsvt._fit.screening.tails import pooled, quantiles, scales, units_axis
from jaxsvt._fit.tables.observed import Observed

_FEWEST = 20  # Entries, to tell a line's shape.
_SKEWED = 1.5  # The upper reach of a line, over its lower one.
_CODES = 0.2  # The largest share of a column that may be negative codes.
_SAMPLE = 2**18


def _skewed(index: np.ndarray, values: np.ndarray, lines: int) -> np.ndarray:
    low, middle, high, top = quantiles(index, values, lines, 0.1, 0.5, 0.9, 0.99)
    enough = np.bincount(index, minlength=lines) >= _FEWEST
    # Where most are zero, the rest must have a tail of their own, which zeros and ones have not.
    tailed = (middle > 0) | (top / _SKEWED > high) & (high > 0)
    return enough & tailed & ((high - middle) / _SKEWED > middle - low)


def propose(data: Observed) -> Logs | None:
    """Logarithms of the skewed columns; and if most lines are skewed, of all positive ones."""
    n, axis = data.shape[1], units_axis(data)
    some = data
    if len(data.values) > _SAMPLE:
        some = data.subset(np.random.default_rng(0).integers(len(data.values), size=_SAMPLE))
    some = some.subset(some.values >= 0)
    if not len(some.values):
        return None
    skewed = _skewed((some.rows, some.cols)[axis], some.values, data.shape[axis])
    if not (skewed.mean() >= 0.5 or axis and skewed.any()):
        return None

    cols, values = data.cols, data.values.astype(float)
    counts, middle = np.bincount(cols, minlength=n), quantiles(some.cols, some.values, n, 0.5)[0]
    negative, lowest = values < 0, np.zeros(n)
    np.minimum.at(lowest, cols, values)
    # One negative value that recurs, or any that is far out, is an error and no amount.
    repeats = np.bincount(cols, negative & (values == lowest[cols]), n)
    code = negative & ((values < -middle[cols]) | (values == lowest[cols]) & (repeats[cols] >= 3))
    amounts = np.bincount(cols, negative & ~code, n) == 0
    amounts &= np.bincount(cols, code, n) <= _CODES * counts
    zeros = np.bincount(cols, values == 0, n) > 0
    chosen = amounts & (skewed if axis else False)
    if skewed.mean() >= 0.5:
        chosen |= amounts & ~zeros & (counts > 0)
    # The columns of a wide table are samples, which must all be on one scale.
    if not (chosen.any() if axis else chosen[counts > 0].all()):
        return None

    positive = values > 0
    shift = np.where(chosen & zeros, quantiles(cols[positive], values[positive], n, 0.1)[0], 0)
    kept = chosen[cols] & ~code
    cols, logs = cols[kept], np.log(values[kept] + shift[cols[kept]])
    low, middle, high, top = chosen * quantiles(cols, logs, n, 0, 0.5, 0.99, 1)
    spread = pooled(*scales(cols, np.abs(logs - middle[cols]), n))
    if not axis:
        # A few entries show neither a column's range nor its spread.
        (low[:], high[:], top[:]), spread[:] = np.quantile(logs, [0, 0.99, 1]), logs.std()
    return Logs(chosen, shift, np.array([low, top]), high, spread)


def gains(logs: Logs, held: Observed, plain: Scores, logged: Scores) -> bool:
    """Whether the logarithms predict these entries about as closely, and with truer intervals."""
    logs = logs.tuned(logs.forward(held).values - logged.mean, logged.std, held.cols)
    mean = logs.amount(logged.mean, logged.std, held.cols)
    sizes = np.abs(held.values - [mean, plain.mean])
    typical = np.bincount(held.cols, sizes.sum(axis=0)) / np.maximum(np.bincount(held.cols), 1)
    ours, theirs = sizes / np.where(typical > 0, typical, 1)[held.cols]
    if not theirs.any():
        return False
    closer = ours.sum() / theirs.sum() * rms(ours) / rms(theirs)
    stretch = np.where(logs.chosen[held.cols], held.values + logs.shift[held.cols], 1)

    def cost(scores: Scores, stretch: np.ndarray | float) -> float:
        """Minus the log-likelihood of an entry, under a law with mild tails."""
        return float(np.mean(np.log(scores.std * stretch) + 4.5 * np.log1p(scores.residual**2 / 8)))

    margin = cost(plain, 1) - cost(logged, stretch)
    return bool(margin > 0.05 and closer < 1 + min(margin, 1) / 3)
