"""Codes for missing values, such as -999.

A recognised code is replaced by a fill, so the evidence has to be strong: the value is spelled
like a code, it recurs, and it lies far outside the other values of its own variable. Any other
suspicious value is left to the screening, which never changes it.
"""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.robust import units_axis

_RECURS = 3  # Times in the table.
_FEWEST = 5  # Other entries of a variable, which show its range.
# A code lies further out than the range is wide, and more so if the range has fewer levels than
# this: 99 is no code among 0, 10 and 20.
_LEVELS = 20
_STEPS = 2  # A negative code lies this many steps of a scale below it. Nearer is the next level.
_TAIL = 5.0  # The largest ratio of two successive values in the tail of a skewed amount.
_MARGIN = 0.25  # Of the range, for an unmistakable code that another variable has shown.
_MOSTLY = 0.75  # The fraction of positive values among which a round negative one may be a code.
_SAMPLE = 2**16  # Entries that are searched for a code which is no extreme of its variable.
_HUGE = 1e20  # Beyond this any value may be a fill value, as netCDF's 9.97e36 is.


def _spellings() -> np.ndarray:
    repeated = [int(digit * length) for digit in "789" for length in range(2, 11)]
    nines = [10**length - less for length in range(2, 11) for less in (2, 3, 4)]
    decimal = [round(10**k - 10.0**-j, j) for k in range(1, 6) for j in range(1, 7 - k)]
    limits = [2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
    positive = np.concatenate([repeated, nines, decimal, np.array(decimal, np.float32), limits])
    return np.append(positive, -positive)


_SPELLINGS = _spellings()
# These are codes only among values that are mostly positive. A rent of -1,000 is a debit.
_ROUND_NEGATIVES = -np.outer(np.arange(1, 10), 10 ** np.arange(7)).ravel()


def _is_spelled_as_code(values: np.ndarray, mostly_positive: bool = True) -> np.ndarray:
    found = np.isin(values, _SPELLINGS) | (np.abs(values) >= _HUGE)
    return found | (np.isin(values, _ROUND_NEGATIVES) & mostly_positive)


def _is_unmistakable(codes: np.ndarray) -> np.ndarray:
    """Smaller codes, such as -1 and 99, are ordinary values in many columns."""
    return (codes <= -99) | (codes >= 999)


def _codes_below(values: np.ndarray, sign: int) -> np.ndarray:
    """The codes at the low end of `sign * values`, which are the entries of one variable."""
    # Halved, so that no difference overflows.
    levels, counts = np.unique(sign * values.astype(float) / 2, return_counts=True)
    given = 2 * sign * levels
    ordinary = np.repeat(levels, counts * ~_is_spelled_as_code(given))
    if len(ordinary) < _FEWEST:
        return given[:0]
    spelled = _is_spelled_as_code(given, bool(np.mean(sign * ordinary >= 0) > _MOSTLY))

    # Gross errors and codes at the other end do not widen the range.
    top = np.quantile(ordinary, 0.99, method="lower")
    inside = np.searchsorted(levels, top, "right")
    # A few gross errors may lie beyond a code, and so may other codes, as -9 lies beyond -7.
    outermost = spelled & (counts > _RECURS * np.cumsum(counts * ~spelled))
    for k in np.flatnonzero(outermost[: max(inside - 2, 0)])[::-1]:
        code = levels[k]
        others = levels[k + 1 : inside]
        step = others[0] - code
        far = step / (1 + _LEVELS / len(others)) > top - others[0]
        if sign > 0 and code < 0 <= others[0]:
            far |= step / _STEPS > np.diff(others[: _LEVELS // 2]).max()
        elif sign < 0 and top <= 0 and (ordinary < 0).any():
            # A price of 999 may be the end of a long tail.
            tail = np.clip(others[0] / np.median(ordinary[ordinary < 0]), 1, _TAIL)
            far &= code / tail < others[0]
        if far:
            return given[: k + 1][spelled[: k + 1]]
    return given[:0]


def _codes_of(values: np.ndarray) -> np.ndarray:
    return np.append(_codes_below(values, 1), _codes_below(values, -1))


def _ranges(values: np.ndarray, line: np.ndarray, lines: int) -> np.ndarray:
    """The minimum and the maximum of each line. An empty one has infinities."""
    ends = np.full((2, lines), [[np.inf], [-np.inf]], values.dtype)
    np.minimum.at(ends[0], line, values)
    np.maximum.at(ends[1], line, values)
    return ends


def find_sentinels(data: Observed) -> np.ndarray:
    """Whether each entry is a code for a missing value."""
    values = data.values
    found = np.zeros(len(values), bool)
    axis = units_axis(data)
    line = data.lines(axis)
    lines = data.shape[axis]
    if lines > len(values):
        used, line = np.unique(line, return_inverse=True)
        lines = len(used)

    ends = _ranges(values, line, lines)
    examined = (_is_spelled_as_code(ends) & np.isfinite(ends)).any(axis=0)
    # A gross error may lie beyond the code.
    some = np.arange(0, len(values), 1 + len(values) // _SAMPLE)
    some = some[_is_unmistakable(values[some])]
    examined[line[some[_is_spelled_as_code(values[some])]]] = True
    index = np.flatnonzero(examined[line])
    if len(index) < _RECURS:
        return found
    index = index[np.argsort(line[index], kind="stable")]
    for own in np.split(index, np.flatnonzero(np.diff(line[index])) + 1):
        if len(own) > _FEWEST:
            found[own] = np.isin(values[own], _codes_of(values[own]))

    # A variable may be too short or too wide to show a code that the rest of the table shows.
    shown = np.union1d(values[found], _codes_of(values))
    unmistakable = np.isin(values, shown[_is_unmistakable(shown)])
    others = ~(found | unmistakable)
    low, high = _ranges(values[others] / 2, line[others], lines)[:, line[unmistakable]]
    half = values[unmistakable] / 2
    found[unmistakable] |= np.maximum(low - half, half - high) > _MARGIN * (high - low)

    codes, counts = np.unique(values[found], return_counts=True)
    found &= np.isin(values, codes[counts >= _RECURS])
    # The diagonal of a square table, such as one of costs, is often unlike the rest on purpose.
    return found & (data.shape[0] != data.shape[1] or (data.rows != data.cols)[found].any())
