"""A table with columns of several kinds: its numbers go on as a `Table`, and the rest beside it."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsvt._fit.tables.columns import (
    NUMBERS,
    SKIPPED,
    Cells,
    Column,
    category,
    guess,
    may_identify,
)
from jaxsvt._fit.tables.labels import describe, locate, match
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.table import Mixed, Table
from jaxsvt._fit.tables.timeline import Timeline, names_time

_KEYS = 4  # The first columns of numbers, where a file has its keys.


class Frame(Record, abc.ABC):
    """The columns of a container, as its library holds them."""

    labels: tuple[Any, Any]
    shape: tuple[int, int]

    @abc.abstractmethod
    def plain(self) -> np.ndarray:
        """Whether each column's type is that of numbers, which a float holds to the last digit."""

    @abc.abstractmethod
    def cells(self, position: int) -> Cells:
        """One column."""

    @abc.abstractmethod
    def numbers(self, positions: np.ndarray, parsed: dict[int, np.ndarray], name: str) -> Table:
        """These columns, of which some are `parsed` already."""

    @abc.abstractmethod
    def rest(self, positions: np.ndarray) -> "Frame":
        """With a copy of these columns alone, which `join` will need."""

    @abc.abstractmethod
    def join(self, numbers: Any, fills: dict[int, np.ndarray]) -> Any:
        """The whole container, from the filled `numbers` and what was kept as the rest.

        `fills` has objects for the gaps of some columns, and None at their known cells.
        """

    @abc.abstractmethod
    def by_level(self, values: np.ndarray, levels: tuple[Any, ...]) -> Any:
        """An array of rows by levels, in the container."""


class Wishes(NamedTuple):
    """What the caller said of the columns."""

    categorical: Any = None
    skip: Any = None
    strict: bool = True  # Whether new rows may have only the columns that were fitted.

    @property
    def stated(self) -> bool:
        return any(len(_listed(keys)) for keys in self[:2])


def _listed(keys: Any) -> Any:
    many = hasattr(keys, "__iter__") and not isinstance(keys, str)
    return list(keys) if many else [] if keys is None else [keys]


def _where(frame: Frame, position: int, name: str) -> str:
    return f"Column {describe(frame.labels[1], position)} of `{name}`"


def _guessed(frame: Frame, name: str, wishes: Wishes) -> tuple[list[Column], list[str]]:
    n, labels = frame.shape[1], frame.labels[1]
    named, skipped = (
        set(locate(keys, labels, n, option).ravel().tolist()) if (keys := _listed(given)) else set()
        for given, option in zip(wishes, ("categorical", "skip"), strict=False)
    )
    if both := named & skipped:
        raise ValueError(f"{_where(frame, min(both), name)} is in both `categorical` and `skip`.")
    columns, remarks = [NUMBERS] * n, []
    names = list(range(n) if labels is None else labels)
    for j, plain in enumerate(frame.plain()):
        if j in skipped:
            columns[j] = SKIPPED
        elif j in named:
            columns[j] = category(frame.cells(j), _where(frame, j, name))
        elif not plain or may_identify(names[j]):
            columns[j], said = guess(names[j], frame.cells(j), _where(frame, j, name))
            remarks += said
    return columns, remarks


def _as_fitted(frame: Frame, name: str, like: Table, strict: bool) -> list[Column]:
    """A column that the fit has not seen is filled if it holds numbers."""
    columns, size = like.mixed.columns if like.mixed else None, like.width
    places = match(frame.labels[1], frame.shape[1], like.all_labels, size, name, strict)
    return [
        (NUMBERS if plain else SKIPPED) if place == size else columns[place] if columns else NUMBERS
        for place, plain in zip(places.tolist(), frame.plain(), strict=True)
    ]


def _units(frame: Frame, columns: list[Column]) -> Iterator[np.ndarray]:
    """The codes of each column that may name a panel's units: text first, then whole numbers."""
    named = [
        j for j, c in enumerate(columns) if c.role == "category" or c.role == "skipped" and c.guess
    ]
    for j in sorted(named, key=lambda j: len(columns[j].levels) or np.inf):
        cells = frame.cells(j)
        yield np.maximum(columns[j].read(cells, ""), -1) if columns[j].levels else cells.codes
    # Numbers that are filled themselves would give their own gaps away to the hold-out.
    for j in [j for j, column in enumerate(columns) if column is NUMBERS][:_KEYS]:
        codes, values, _ = frame.cells(j)
        if codes.min() >= 0 and 2 * len(values) <= len(codes) and all(v % 1 == 0 for v in values):
            yield codes


def _timeline(frame: Frame, columns: list[Column], read: dict[int, np.ndarray]) -> Timeline | None:
    """That of the fullest column of dates, or of a complete one with a name such as "year".

    If the times repeat, another column may name the unit.
    """
    names = enumerate(() if frame.labels[1] is None else frame.labels[1])
    counted = [j for j, label in names if names_time(label) and columns[j] is NUMBERS]
    dates = [read[j] for j, column in enumerate(columns) if column.role == "dates"]
    counts = [NUMBERS.read(frame.cells(j), "") for j in counted * (not dates)]
    options = dates or [times for times in counts if np.isfinite(times).all()][:1]
    if not options:
        return None
    times = min(options, key=lambda times: np.isnan(times).sum())
    if (alone := Timeline.of(times, None, bool(dates))).distinct:
        return alone
    for units in _units(frame, columns):
        if 0 < 2 * units.max() < len(units) and (panel := Timeline(times, units)).distinct:
            return panel
    return alone if dates else None


def _long_form(frame: Frame, columns: list[Column], name: str) -> list[str]:
    """A remark if there is nothing to fill, and two columns are the keys of a third."""
    (m, n), labels = frame.shape, frame.labels[1]
    if labels is None or n not in (3, 4):
        return []
    cells = [frame.cells(j) for j in range(n)]
    keys = [
        j
        for j, (codes, values, _) in enumerate(cells)
        if 1 < len(values) < m and all(not isinstance(v, float) or v % 1 == 0 for v in values)
    ]
    if len(keys) < 2 or any((c.codes < 0).any() for c in cells):
        return []
    (i, j), value = keys[:2], next(k for k in range(n) if k not in keys[:2])
    pairs = cells[i].codes * len(cells[j].values) + cells[j].codes
    if columns[value].role != "numbers" or len(np.unique(pairs)) < m:
        return []
    if m == len(cells[i].values) * len(cells[j].values):
        return []
    row, col, value_ = (describe(labels, k) for k in (i, j, value))
    return [
        f"`{name}` has no gap, and looks like a list of entries. To fill the pairs that it lacks, "
        f"pass the pandas Series `{name}.set_index([{row}, {col}])[{value_}]`."
    ]


def read_mixed(frame: Frame, name: str, like: Table | None, wishes: Wishes) -> Table:
    """New rows are read `like` the fitted table, and any other by its looks and the `wishes`."""
    if like is None:
        columns, remarks = _guessed(frame, name, wishes)
    else:
        columns, remarks = _as_fitted(frame, name, like, wishes.strict), []
    plain, roles = frame.plain(), np.array([column.role for column in columns])
    read = {
        j: column.read(frame.cells(j), _where(frame, j, name))
        for j, column in enumerate(columns)
        if column.role != "skipped" and not (plain[j] and column.role == "numbers")
    }
    positions, m = np.flatnonzero(roles == "numbers"), frame.shape[0]
    if len(positions):
        table = frame.numbers(positions, {j: read[j] for j in read if roles[j] == "numbers"}, name)
    else:
        nothing = np.zeros(0, np.intp)
        table = Table(Observed(nothing, nothing, np.zeros(0), (m, 0)), np.dtype(float))
        table = table.replace(labels=(frame.labels[0], np.zeros(0, object)))
    if like is None and len(table.observed.values) == table.observed.cells:
        remarks += _long_form(frame, columns, name)
    timelines = _timeline(frame, columns, read), None
    if all(column is NUMBERS for column in columns) and not (like and like.mixed):
        return table.replace(timelines=timelines, remarks=tuple(remarks))

    codes = {j: read[j] for j in np.flatnonzero(roles == "category").tolist()}
    for j in (j for j in codes if wishes.strict and (codes[j] == -2).any()):
        cells = frame.cells(j)
        level = cells.values[cells.codes[codes[j].argmin()]]
        remarks.append(
            f"{_where(frame, j, name)} has the level {level!r}, which the fit has not seen. "
            "It is kept, and has no say in the fill."
        )
    left = np.flatnonzero(np.isin(roles, ["dates", "skipped"])).tolist()
    open_ = tuple(j for j in left if (frame.cells(j).codes < 0).any())
    mixed = Mixed(frame.rest(np.flatnonzero(roles != "numbers")), tuple(columns), codes, open_)
    return table.replace(mixed=mixed, timelines=timelines, remarks=tuple(remarks))
