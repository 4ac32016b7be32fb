"""The columns that tell when each row was recorded and, in a panel, for which unit."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsvt._fit.tables.columns import NUMBERS, Cells, Column
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.timeline import Timeline, names_time

_KEYS = 4  # The first columns of numbers, where a file has its keys.
_SMOOTHER = 0.95  # A less likely timeline has to leave at most this fraction of the roughness.

CellsAt = Callable[[int], Cells]  # The column at a position.


def _units(columns: list[Column], cells: CellsAt) -> Iterator[np.ndarray]:
    """The codes of each column that may name a panel's units: text first, then whole numbers."""
    named = [
        j for j, c in enumerate(columns) if c.role == "category" or c.role == "skipped" and c.guess
    ]
    for j in sorted(named, key=lambda j: len(columns[j].levels) or np.inf):
        yield np.maximum(columns[j].read(cells(j), ""), -1) if columns[j].levels else cells(j).codes
    # Numbers that are filled themselves would give their own gaps away to the hold-out.
    for j in [j for j, column in enumerate(columns) if column is NUMBERS][:_KEYS]:
        codes, values, _ = cells(j)
        if codes.min() >= 0 and 2 * len(values) <= len(codes) and all(v % 1 == 0 for v in values):
            yield codes


def _readings(
    times: np.ndarray, dated: bool, columns: list[Column], cells: CellsAt
) -> list[Timeline]:
    """These times as one series, as a panel, or both. The likelier comes first."""
    alone = Timeline.of(times, None, dated)
    if alone.distinct:
        return [alone]
    panels = [Timeline(times, u) for u in _units(columns, cells) if 0 < 2 * u.max() < len(u)]
    panel = min(panels, key=lambda panel: panel.repeats().sum(), default=None)
    found = [timeline for timeline in (alone, panel) if timeline and timeline.nearly_distinct]
    return found or [alone] * dated


def _roughness(timeline: Timeline, numbers: Observed) -> float:
    """The mean step between successive values, as a geometric mean over the columns to fill."""
    sizes = []
    for column in numbers.dense()[timeline.order()].T:
        steps = np.abs(np.diff(column[np.isfinite(column)] / 2))
        if steps.any() and np.isnan(column).any():
            sizes.append(np.log(np.sum(steps / len(steps))))
    return float(np.exp(np.mean(sizes))) if sizes else 1.0


def find_timeline(
    labels: Any,
    columns: list[Column],
    cells: CellsAt,
    read: dict[int, np.ndarray],
    numbers: Observed,
) -> Timeline | None:
    """That of a column of dates, or of a complete one with a name such as "year".

    The fullest dates are preferred, unless the `numbers` run more smoothly along another column.
    """
    dates = [read[j] for j, column in enumerate(columns) if column.role == "dates"]
    found = []
    for times in sorted(dates, key=lambda times: np.isnan(times).sum()):
        found += _readings(times, True, columns, cells)
    for j, label in enumerate(() if labels is None else labels):
        if names_time(label) and columns[j] is NUMBERS:
            times = NUMBERS.read(cells(j), "")
            found += _readings(times, False, columns, cells) if np.isfinite(times).all() else []
    if len(found) < 2:
        return found[0] if found else None
    roughness = [_roughness(timeline, numbers) for timeline in found]
    return next(t for t, r in zip(found, roughness, strict=True) if _SMOOTHER * r <= min(roughness))
