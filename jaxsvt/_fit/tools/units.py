"""Centre and scale the data on the host, in float64, so that the device sees numbers near one."""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record

# Shorter lines say too little about their own scale to count as evidence.
_SHORT = 3
# A short line is this far below, or above, all longer ones only if it has another unit.
_FAR_BELOW, _FAR_ABOVE = 100, 10
_SPARSE = 30  # Entries. Among many zeros, a shorter line's spread rests on a handful of them.
_WILDEST = 1e12  # Deviations. More makes no difference, but could overflow.


class Units(Record):
    """`data = centre + scale * standard`, with one pair for the table or one for each line."""

    centre: np.ndarray
    scale: np.ndarray
    axis: int | None = None  # 0 if each row has its own pair, 1 if each column has.

    @classmethod
    def shared(cls, centre: float, scale: float) -> "Units":
        return cls(np.array([centre], float), np.array([scale], float))

    def at(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and scale of these entries, in arrays that broadcast against them."""
        if self.axis is None:
            return self.centre, self.scale
        index = (rows, cols)[self.axis]
        return self.centre[index], self.scale[index]

    def standardize(self, data: Observed) -> np.ndarray:
        centre, scale = self.at(data.rows, data.cols)
        values = data.values - centre
        values /= scale
        return values

    def bounded(self, data: Observed) -> np.ndarray:
        """`standardize` for entries that may be outliers."""
        with np.errstate(over="ignore"):
            return np.clip(self.standardize(data), -_WILDEST, _WILDEST)

    def for_rows(self, new: Observed) -> "Units":
        """The units of unseen rows. If rows have their own, each gets them from its own entries."""
        if self.axis != 0:
            return self
        unit = magnitude(self.scale)
        counts, centre, sd = _lines(new.rows, new.values / unit, new.shape[0])
        scale = pool(counts, sd, np.log(self.scale / unit))
        return Units(np.where(counts > 0, centre * unit, np.median(self.centre)), scale * unit, 0)


def magnitude(values: np.ndarray) -> float:
    """A power of two near the largest value. Dividing by it is exact and keeps squares finite."""
    largest = max(-float(values.min(initial=0)), float(values.max(initial=0)))
    return float(np.ldexp(1.0, np.frexp(largest)[1] - 1))


def rms(values: np.ndarray) -> float:
    unit = magnitude(values)
    return unit * float(np.sqrt(np.mean(np.square(values / unit))))


def _lines(index: np.ndarray, values: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The count, mean and standard deviation of each line."""
    counts = np.bincount(index, minlength=size)
    centre = np.bincount(index, values, size) / np.maximum(counts, 1)
    squares = np.bincount(index, np.square(values - centre[index]), size)
    sd = np.sqrt(squares / np.maximum(counts - 1, 1))
    # The mean of a constant line is off by rounding, which is no spread.
    return counts, centre, np.where(sd > 1e-15 * np.sqrt(counts) * np.abs(centre), sd, 0)


def pool(counts: np.ndarray, sd: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Pull each line's scale towards the population `logs`, the more the fewer entries it has."""
    evidence = 2 * np.maximum(counts - 1, 0) * logs.var()
    own = np.log(np.where(sd > 0, sd, np.exp(logs.min())))
    return np.exp((logs.mean() + evidence * own) / (1 + evidence))


def _units(lines: tuple[np.ndarray, ...], unit: float, axis: int) -> Units:
    counts, centre, sd = lines
    known = (counts >= _SHORT) & (sd > 0)
    low, high = sd[known].min(initial=np.inf) / _FAR_BELOW, sd[known].max(initial=0) * _FAR_ABOVE
    known |= (sd > 0) & ((sd < low) | (sd > high))
    logs = np.log(sd[known]) if known.any() else np.zeros(1)
    centre = np.where(counts > 0, centre, np.median(centre[counts > 0]))
    return Units(centre * unit, pool(counts, sd, logs) * unit, axis)


def by_line(data: Observed, axis: int) -> Units:
    """A centre and a scale for each row (`axis` 0) or each column."""
    unit = magnitude(data.values)
    values = np.divide(data.values, unit, dtype=float)
    return _units(_lines((data.rows, data.cols)[axis], values, data.shape[axis]), unit, axis)


def units_along(data: Observed, axis: int | None) -> Units:
    """Units by line, or with None one pair for the table."""
    if axis is not None:
        return by_line(data, axis)
    unit = magnitude(data.values)
    values = np.divide(data.values, unit, dtype=float)
    return Units.shared(values.mean() * unit, (values.std() or 1) * unit)


def plausible_units(data: Observed) -> list[Units]:
    """The units that are worth a trial: shared, by line, or both."""
    unit = magnitude(data.values)
    values = np.divide(data.values, unit, dtype=float)
    overall = values.std()
    shared = Units.shared(values.mean() * unit, overall * unit)
    if not overall:
        return [Units.shared(values[0] * unit, unit)]
    best, own = 0.0, shared
    for axis, index in enumerate((data.rows, data.cols)):
        counts, centre, sd = lines = _lines(index, values, data.shape[axis])
        # A long line with two entries shows its size. In a table of two columns every row has two.
        known = (counts >= (2 if data.shape[1 - axis] > 2 * _SHORT else _SHORT)) & (sd > 0)
        # Among many zeros, a short line's spread is luck and no unit.
        if not known.any() or np.median(counts) < _SPARSE and np.mean(values == 0) > 0.25:
            continue
        # The gain in Gaussian log-likelihood per entry, less what chance would give.
        logs = np.log(sd[known]) + 2 / counts[known]
        gain = counts[known] @ (np.log(overall) - logs) / len(values)
        # Or that per cell: a line with few entries has the most to fill.
        filled = np.sqrt(np.mean(np.square(sd[known])) + centre[known].var())
        gain = max(gain, np.sum(np.log(filled) - logs) / len(counts))
        # Columns are the usual place for units, so rows have to be clearly better.
        if gain > best * 0.8:
            best, own = gain, _units(lines, unit, axis)
    return [shared] if best < 0.25 else [own] if best > 3 else [shared, own]
