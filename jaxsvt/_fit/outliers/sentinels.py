"""Values such as -999, which stand for "missing": far from all others, and recurring."""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.robust import units_axis

_RECURS = 3  # Times in the table.
_KINDS = 2  # Of sentinels at each end, such as -999 and -99.
_FEWEST = 10  # Other entries of a variable, which show its range.
# A sentinel lies further out than the range is wide, and more so if the range has fewer levels
# than this: 5 is no sentinel among 0, 1 and 2.
_LEVELS = 20


def _is_far(value: float, others: np.ndarray) -> bool:
    """Whether a value below all `others` of its variable is none of their kind."""
    levels = np.unique(others[:: 1 + len(others) // 2000])
    if len(others) < _FEWEST or len(levels) < 3:
        return False
    # Gross errors at the far end do not widen the range.
    least, most = others.min() / 2, np.quantile(others, 0.99, method="lower") / 2
    return bool(least - value / 2 > (most - least) * (1 + _LEVELS / len(levels)))


def _is_negative_among_amounts(value: float, others: np.ndarray) -> bool:
    levels = np.unique(others[:: 1 + len(others) // 2000])
    if not value < 0 <= others.min(initial=0) or len(levels) < _LEVELS:
        return False
    # On a scale of whole numbers, -1 is just the next one down.
    return bool(levels[0] - value > 2 * np.diff(levels[: _LEVELS // 2]).max())


def _lowest(
    values: np.ndarray, line: np.ndarray, lines: int, left: np.ndarray, sign: int
) -> np.ndarray:
    """Which of the entries that are `left` are sentinels at the low end of their variable."""
    least = np.full(lines, np.inf, values.dtype)
    np.minimum.at(least, line[left], values[left])
    lowest = np.flatnonzero(left & (values == least[line]) & (values != 0))
    kinds, times = np.unique(values[lowest], return_counts=True)
    found = np.zeros(len(values), bool)
    for value in kinds[np.argsort(-times, kind="stable")[: min(np.sum(times >= _RECURS), _LEVELS)]]:
        counts = np.bincount(line[lowest[values[lowest] == value]], minlength=lines)
        rest = left & (values != value)
        # The variables that hold it most often are asked, and then the table as a whole.
        for k in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _RECURS)]:
            others = values[rest & (line == k)]
            others = others if len(others) >= _FEWEST else values[rest & (values > value)]
            negative = (
                sign > 0 and counts[k] >= _RECURS and _is_negative_among_amounts(value, others)
            )
            if negative or _is_far(value, others):
                found |= (values == value) & _stands_apart(value, values[rest], line[rest], lines)[
                    line
                ]
                break
    return found


def _stands_apart(value: float, others: np.ndarray, line: np.ndarray, lines: int) -> np.ndarray:
    """For each variable, whether a value that is a sentinel in another is no natural end of it."""
    least, most = np.full((2, lines), [[np.inf], [-np.inf]], others.dtype)
    np.minimum.at(least, line, others)
    np.maximum.at(most, line, others)
    with np.errstate(all="ignore"):
        return ~(least - value <= (most - least) / 4) | (value < 0) & (least >= 0)


def find_sentinels(data: Observed) -> np.ndarray:
    """Whether each entry is one. Zero never is: it is too often real."""
    axis, found = units_axis(data), np.zeros(len(data.values), bool)
    for sign in 1, -1:
        for _ in range(_KINDS):
            more = _lowest(sign * data.values, data.lines(axis), data.shape[axis], ~found, sign)
            if not more.any() or (found | more).all():
                break
            found |= more
    return found
