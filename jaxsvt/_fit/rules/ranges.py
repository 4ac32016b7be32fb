"""The range that a variable keeps to: a sign, a share of 1 or of 100, the ends of a scale."""

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record

# Entries that must keep to a range: if one lies on its end or all of the table does, and if not.
_FEWEST, _UNTOUCHED = 10, 30
_PILE = 0.05  # Values pile up at an end if this share of them, and three, lie on it.
# An end is beyond doubt if this share of the values lies within this share of their range from it.
_CROWD, _NEAR = 0.15, 0.02
_CONFIDENT = 3.0  # Deviations. A model that leaves a range by more has evidence against it.


class Ranges(Record):
    """`low` and `high` for each line along `axis`."""

    axis: int
    low: np.ndarray
    high: np.ndarray

    def clip(self, values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        lines = (rows, cols)[self.axis]
        return np.clip(values, self.low[lines], self.high[lines])

    def clip_table(self, table: np.ndarray) -> np.ndarray:
        return self.clip(table, np.arange(len(table))[:, None], np.arange(table.shape[1]))

    def for_new_rows(self, count: int) -> "Ranges":
        if self.axis:
            return self
        return Ranges(0, np.full(count, self.low.min()), np.full(count, self.high.max()))


def _ends(
    values: np.ndarray, line: np.ndarray, lines: int, fewest: int
) -> tuple[np.ndarray, np.ndarray]:
    """The low and high end of each line, `(2, lines)`, and whether they are beyond doubt."""
    counts, extremes = np.bincount(line, minlength=lines), np.full((2, lines), np.inf)
    np.minimum.at(extremes[0], line, values)
    np.minimum.at(extremes[1], line, -values)
    extremes[1] *= -1
    least, most = extremes

    def piled(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(line[chosen], minlength=lines) >= np.maximum(_PILE * counts, 3)

    low = np.where(least >= 0, 0, -np.inf)
    shares = (least >= 0) & (most <= 1)
    percents = (least >= 0) & (most <= 100) & ((most == 100) | piled(values >= 95))
    ends = np.array([low, np.select([most <= 0, shares, percents], [0, 1, 100], np.inf)])
    # The least of many ratings is the end of their scale, if several of them share it.
    on_ends = [values == extreme[line] for extreme in extremes]
    ends = np.where(np.array([*map(piled, on_ends)]) & (least < most), extremes, ends)
    touched = ends == extremes
    ends = np.where(counts < np.where(touched, _FEWEST, fewest), [[-np.inf], [np.inf]], ends)
    crowds = np.zeros(ends.shape)
    for side in np.flatnonzero(np.isfinite(ends).any(axis=1)):
        with np.errstate(all="ignore"):
            near = np.abs(values - ends[side, line]) <= _NEAR * (most - least)[line]
        crowds[side] = np.bincount(line[near], minlength=lines)
    return ends, touched & (ends == 0) | (crowds >= np.maximum(_CROWD * counts, _FEWEST))


def find_ranges(
    data: Observed, axis: int, model: Model, gaps: tuple[np.ndarray, np.ndarray] | None
) -> Ranges | None:
    """Those of the whole table, narrowed by those of each variable.

    A variable may be positive only so far, like a summer's temperatures. So an end that is not
    beyond doubt is dropped if the model, in some of the `gaps`, is sure to pass it.
    """
    values, lines = data.values.astype(float), data.shape[axis]
    whole, touched = _ends(values, np.zeros(len(values), np.intp), 1, _FEWEST)
    ends, firm = np.repeat(whole, lines, axis=1), np.repeat(touched | (whole == 0), lines, axis=1)
    if gaps is not None:
        own, reached = _ends(values, data.lines(axis), lines, _UNTOUCHED)
        # Among a few ratings, the highest is no end of the scale.
        narrower = np.array([own[0] > ends[0], own[1] < ends[1]]) & ~(touched & (own != 0))
        doubted = np.where(narrower, ~reached, ~firm) & np.isfinite(np.where(narrower, own, ends))
        wanted, line = np.where(narrower, own, ends), gaps[axis]
        if doubted.any():
            mean, margin = model.mean(*gaps), _CONFIDENT * model.std(*gaps)
            passed = mean + margin < wanted[0, line], mean - margin > wanted[1, line]
            doubted &= np.array([np.bincount(line, p, lines) > 0 for p in passed])
        ends = np.where(doubted, np.where(firm, ends, [[-np.inf], [np.inf]]), wanted)
    return Ranges(axis, *ends) if np.isfinite(ends).any() else None
