"""Whether the order of the rows, or of the columns, means anything."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.units import by_line
from jaxsvt._fit.tables.observed import Observed

# Standard errors by which lines must be more alike than lines in a random order: neighbours, and
# the best of the many further lags.
_NEIGHBOURS, _SEASON = 3.5, 5.0
_SHUFFLES, _PAIRS = 8, 2**16  # Fewer shuffles do, once they give this many pairs of lines.
_MOST_CELLS = 2**20


class Order(NamedTuple):
    """The evidence that a side is ordered."""

    strength: float  # In standard errors.
    period: int  # The lag of a season, or zero.


def order_along(data: Observed, axis: int) -> Order | None:
    """Compare lines at each lag with shuffled ones. The table must fit in memory."""
    from scipy import fft  # JAX requires SciPy, but it is slow to import.

    length = data.shape[axis]
    if length < 6:
        return None
    table = data.replace(values=by_line(data, 1 - axis).standardize(data)).dense()
    table = table.T if axis else table
    table = table[:, :: -(-table.size // _MOST_CELLS)]
    table = np.nan_to_num(np.clip(table, -3, 3)).astype(np.float32)
    size = fft.next_fast_len(2 * length, real=True)
    power = np.sum(np.square(np.abs(fft.rfft(table, size, axis=0))), axis=1, dtype=float)
    lags = np.arange(1, length // 2)
    alike = fft.irfft(power, size)[lags] / (length - lags)

    rng = np.random.default_rng(0)
    shuffles = min(_SHUFFLES, -(-_PAIRS // length))
    shuffled = (table.take(rng.permutation(length), axis=0) for _ in range(shuffles))
    chance = np.concatenate([np.einsum("ij,ij->i", t[1:], t[:-1]) for t in shuffled])
    # The mean over all pairs of lines.
    total, squares = np.einsum("ij->j", table, dtype=float), np.square(table).sum(dtype=float)
    usual = (total @ total - squares) / (length * (length - 1))
    error = max(float(chance.std()), 1e-30) / np.sqrt(length - lags)
    scores = (alike - usual) / error
    # A season is a rise after a fall. Its multiples rise too, but are known less well.
    rises = (alike - np.minimum.accumulate(alike)) / error
    period = int(lags[rises.argmax()]) if min(rises.max(), scores[rises.argmax()]) > _SEASON else 0
    # A short side cannot give much evidence, and a false alarm only adds candidates.
    if scores[0] > min(_NEIGHBOURS, 0.7 * length**0.5) or period:
        return Order(float(max(scores[0], scores[period - 1] if period else 0)), period)
    return None
