"""Whether the order of the rows, or of the columns, means anything."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.sample import Part

# Standard errors by which lines must be more alike than lines in a random order: neighbours, and
# the best of many further lags or of many single series.
_NEIGHBOURS, _BEST_OF_MANY = 3.5, 5.0
_SHUFFLES, _PAIRS = 8, 2**16  # Fewer shuffles do, once they give this many pairs of lines.
_MOST_CELLS = 2**18  # An order that so many cells do not show is too faint to help.
_SHORTEST = 5  # Fewer lines can be put in so few orders that none is a surprise.
_TRIMMED = 0.02  # The share at each end of a series' values that may be gross errors.


class Order(NamedTuple):
    """The evidence that a side is ordered."""

    strength: float  # In standard errors.
    period: int  # The lag of a season, or zero.


Orders = tuple[Order | None, Order | None]


def _series(data: Observed) -> tuple[np.ndarray, np.ndarray]:
    """The fullest columns, standardised and with zero in their gaps; and where they are known."""
    (m, n), counts = data.shape, data.counts(1)
    length = min(m, _MOST_CELLS // min(n, 8))
    if length * n > _MOST_CELLS:
        chosen = np.zeros(n, bool)
        # A table and its shuffle choose alike, as far as counts and sums tell columns apart.
        sums = np.bincount(data.cols, np.arctan(data.values), n)
        chosen[np.lexsort((np.sin(1e3 * sums), -counts))[: _MOST_CELLS // length]] = True
        data = Part.of(data, 1, chosen).data
    if length < m:
        data = Part.of(data, 0, np.arange(m) < length).data
    table, counts = data.dense(), data.counts(1)
    known, last = ~np.isnan(table), np.maximum(counts - 1, 0)
    trimmed = (_TRIMMED * counts).astype(int)
    low, high = np.take_along_axis(np.sort(table, axis=0), np.array([trimmed, last - trimmed]), 0)
    # A series that is nearly constant keeps the few values that are not.
    table = np.where(low < high, table.clip(low, high), table)
    table = np.nan_to_num(table)
    table /= np.abs(table).max(axis=0) + 1e-300
    table -= known * table.sum(axis=0) / np.maximum(counts, 1)
    spread = np.sqrt(np.square(table).sum(axis=0) / np.maximum(counts, 1))
    table *= np.where(spread > 1e-14, 1 / np.maximum(spread, 1e-14), 0)
    return table.clip(-3, 3).astype(np.float32), known


def _successive(table: np.ndarray, known: np.ndarray) -> tuple[float, float]:
    """Scores for successive known entries being alike, if series were independent.

    The first is that of all series, and the second the highest of any one that has gaps.
    """
    counts, (series, times) = known.sum(axis=0), np.nonzero(known.T)
    values, own = table[times, series], series[1:]
    # Near pairs tell most. Entries about their own mean are a little unlike by chance.
    weights = (own == series[:-1]) / np.sqrt(np.maximum(np.diff(times), 1))
    products = weights * values[1:] * values[:-1]
    products += weights * (np.abs(table).max(axis=0) > 0)[own] / np.maximum(counts[own], 1)
    sums, squares = (np.bincount(own, a, len(counts)) for a in (products, weights**2))
    singles = (sums / np.sqrt(squares + 1e-9))[counts < len(table)]
    return float(sums.sum() / np.sqrt(squares.sum() + 1e-9)), float(singles.max(initial=0))


def order_along(data: Observed, axis: int) -> Order | None:
    """Compare lines at each lag with shuffled ones."""
    from scipy import fft  # JAX requires SciPy, but it is slow to import.

    if data.shape[axis] < _SHORTEST:
        return None
    table, known = _series(data.transposed() if axis else data)
    length = len(table)
    size, lags = fft.next_fast_len(2 * length, real=True), np.arange(1, length // 2)

    def mean_products(table: np.ndarray) -> np.ndarray:
        power = np.sum(np.square(np.abs(fft.rfft(table, size, axis=0))), axis=1, dtype=float)
        return fft.irfft(power, size)[lags] / (length - lags)

    alike = mean_products(table)
    rng = np.random.default_rng(0)
    shuffles = min(_SHUFFLES, -(-_PAIRS // length))
    shuffled = (table.take(rng.permutation(length), axis=0) for _ in range(shuffles))
    chance = np.concatenate([np.einsum("ij,ij->i", t[1:], t[:-1]) for t in shuffled])
    if not table.any():
        return None
    # The mean over all pairs of lines.
    total, squares = np.einsum("ij->j", table, dtype=float), np.square(table).sum(dtype=float)
    usual = (total @ total - squares) / (length * (length - 1))
    # Series that move together vary more by chance than these independent ones would.
    independent = float(np.linalg.norm(np.square(table).mean(axis=0)))
    spread = float(chance.std()) or independent
    # Known entries that lie together make more pairs than shuffled ones, and so more noise.
    bunched = mean_products(known.astype(np.float32)) / np.square(known.mean(axis=0)).sum()
    error = spread * np.sqrt(np.maximum(bunched, 1) / (length - lags))
    scores = (alike - usual) / error
    # A season is a rise after a fall. Its multiples rise too, but are known less well.
    rises = (alike - np.minimum.accumulate(alike)) / error
    seasonal = min(rises.max(), scores[rises.argmax()]) > _BEST_OF_MANY
    period = int(lags[rises.argmax()]) if seasonal else 0
    # Where few entries are known, their nearest known neighbours lie at several lags.
    together, single = _successive(table, known)
    strength = max(scores[0], together * min(independent / spread, 1))
    # A short side or a few entries give little evidence, and a false alarm only adds candidates.
    needed = min(_NEIGHBOURS, 0.7 * length**0.5, 0.22 * known.sum() ** 0.5)
    if strength > needed or period or single > _BEST_OF_MANY:
        return Order(float(max(strength, scores[period - 1] if period else 0)), period)
    return None


def canonical_places(data: Observed) -> tuple[np.ndarray, np.ndarray]:
    """A place for each row and each column that follows from what it holds, not from where it is.

    Lines are ranked by a hash of their pattern, then by their values, and the ranks are shuffled.
    """
    sizes = np.abs(data.values)
    values = np.arctan2(data.values, float(np.median(sizes) or sizes.max() or 1), dtype=float)
    hashes = [data.counts(axis).astype(float) for axis in (0, 1)]
    sums = [np.bincount(data.lines(axis), values, data.shape[axis]) for axis in (0, 1)]

    def gathered(axis: int, weights: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        terms = weights[data.lines(1 - axis)]
        terms *= 1 if factor is None else factor
        return np.bincount(data.lines(axis), terms, data.shape[axis])

    def places(axis: int) -> np.ndarray:
        # Whole numbers, whose sum does not depend on the order of its terms.
        pattern = gathered(axis, np.floor(2**20 * np.sin(hashes[1 - axis])))
        ranked = np.lexsort((gathered(axis, 2 + np.sin(sums[1 - axis]), values), pattern))
        found = np.empty(len(ranked), data.lines(axis).dtype)
        found[ranked] = np.random.default_rng(0).permutation(len(ranked))
        return found

    return places(0), places(1)


def neighbours(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the nearest known row of its column at or before it, and at or after it.

    Where there is none, they are -1 and the number of rows.
    """
    times = np.arange(len(known), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(known, times, -1), axis=0)
    after = np.minimum.accumulate(np.where(known, times, len(known))[::-1], axis=0)[::-1]
    return before, after


def interpolate(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Straight lines down each column, level beyond its ends and zero if it is empty.

    Also the variance of each cell, given the other known ones, in a random walk of unit steps.
    """
    known, filled = ~np.isnan(table), np.zeros(table.shape)
    times = np.arange(len(table), dtype=np.int32)[:, None]
    before, after = neighbours(known)
    ends = [(np.where(known, 1, np.abs(times - side)), side) for side in (before, after)]
    total = np.zeros(table.shape)
    for steps, side in ends:
        inside = side.clip(0, len(table) - 1)
        weight = (inside == side) / steps
        filled += weight * np.nan_to_num(np.take_along_axis(table, inside, axis=0))
        total += weight
    total[total == 0] = 1 / len(table)
    return filled / total, 1 / total
