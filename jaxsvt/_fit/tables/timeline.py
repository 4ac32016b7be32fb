"""When each line of a table was recorded and, in a panel, for which unit."""

import re
from typing import Any

import numpy as np

from jaxsvt._fit.tables.dates import doubt, readings
from jaxsvt._fit.tables.record import Record

_TIME = re.compile(r"(?i)(year|yr|time|date|day|week|month|quarter|period|wave|visit|t)s?")
_REPEATED = 0.05  # The fraction of the lines that may repeat the unit and time of another.
_YEARS = 1800, 2200
_EVEN = 1.15  # Steps that differ by less than this factor are even, as months are.


class Timeline(Record):
    """`times` is NaN where it is not known. `units` numbers them from zero, with -1 for none."""

    times: np.ndarray
    units: np.ndarray | None = None
    dated: bool = True  # Mere numbers may be no times at all.

    @classmethod
    def of(
        cls, times: np.ndarray, units: np.ndarray | None = None, dated: bool = True
    ) -> "Timeline":
        """A line with no time lies between its neighbours, if the others are in order."""
        known = np.flatnonzero(~np.isnan(times))
        steps = np.diff(times[known])
        if units is None and len(known) and ((steps >= 0).all() or (steps <= 0).all()):
            places = np.arange(len(times))
            times = np.interp(places, known, times[known], left=np.nan, right=np.nan)
        return cls(times, units, dated)

    def order(self) -> np.ndarray:
        """The lines by unit, and then by time."""
        return np.lexsort((self.times,) if self.units is None else (self.times, self.units))

    def take(self, lines: np.ndarray) -> "Timeline":
        units = None if self.units is None else self.units[lines]
        return Timeline(self.times[lines], units, self.dated)

    def repeats(self) -> np.ndarray:
        """Whether each line has the unit and the time of an earlier one."""
        order = self.order()
        ranked = self.take(order)
        same = np.diff(ranked.times) == 0
        if ranked.units is not None:
            same &= (np.diff(ranked.units) == 0) & (ranked.units[1:] >= 0)
        found = np.zeros(len(order), bool)
        found[order[1:]] = same
        return found

    @property
    def distinct(self) -> bool:
        """Whether no unit has two lines at one time."""
        return not self.repeats().any()

    @property
    def nearly_distinct(self) -> bool:
        """Whether it is so but for a few lines, such as rows that were entered twice."""
        return bool(self.repeats().sum() <= max(1, _REPEATED * len(self.times)))

    @property
    def even(self) -> bool:
        """Whether the positions of the lines, once sorted, say all that their times do."""
        steps = np.diff(np.sort(self.times[~np.isnan(self.times)]))
        return self.units is None and (len(steps) < 2 or steps.max() <= _EVEN * steps.min())


def names_time(label: Any) -> bool:
    return bool(_TIME.fullmatch(str(label)))


def _times(labels: Any, where: str) -> tuple[np.ndarray | None, bool, tuple[str, ...]]:
    """Those of labels with one level, whether they are dates, and a remark."""
    if isinstance(labels, np.ndarray):
        values, codes = labels.tolist(), np.arange(len(labels))
    elif labels.dtype.kind in "iuf":
        return labels.to_numpy(float, na_value=np.nan), False, ()
    elif type(labels).__name__ == "CFTimeIndex":
        return labels.asi8 / 1e6, True, ()
    elif hasattr(labels, "asi8") and labels.dtype.kind in "mM":
        ticks = np.timedelta64(1, "s") / np.timedelta64(1, labels.unit)
        return np.where(labels.isna(), np.nan, labels.asi8 / ticks), True, ()
    else:
        codes, distinct = labels.factorize()
        values = distinct.tolist()
    found = readings(values)
    if len(found) == 1:
        return np.append(found[0], np.nan)[codes], True, ()
    return None, False, (doubt(values, where),) if found else ()


def timeline_of(labels: Any, where: str) -> tuple[Timeline | None, tuple[str, ...]]:
    """That of an axis with these labels, and a remark. Of several levels, one may be the time."""
    if labels is None:
        return None, ()
    if getattr(labels, "nlevels", 1) == 1:
        times, dated, remarks = _times(labels, where)
        return None if times is None else Timeline.of(times, None, dated), remarks
    found, remarks = [], ()
    for level, name in enumerate(labels.names):
        times, dated, remark = _times(labels.get_level_values(level), where)
        remarks += remark
        if times is not None:
            years = bool(np.all((times >= _YEARS[0]) & (times <= _YEARS[1])))
            found.append(((dated, names_time(name), years, level), times))
    if not found:
        return None, remarks
    (*signs, level), times = max(found, key=lambda pair: pair[0])
    units = labels.droplevel(level).factorize()[0]
    timeline = Timeline(times, units, any(signs))
    return timeline if timeline.nearly_distinct else None, remarks
