"""A table with columns of several kinds: its numbers go on as a `Table`, and the rest beside it."""

import abc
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
from jaxsvt._fit.tables.declared import Declared, is_declared, listed, without_declared
from jaxsvt._fit.tables.keys import CellsAt, find_timeline
from jaxsvt._fit.tables.labels import describe, locate, match
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.table import Mixed, Table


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
    missing_values: Any = None

    @property
    def stated(self) -> bool:
        return any(len(listed(keys)) for keys in self[:2])


def _where(frame: Frame, position: int, name: str) -> str:
    return f"Column {describe(frame.labels[1], position)} of `{name}`"


def _guessed(
    frame: Frame, cells: CellsAt, name: str, wishes: Wishes
) -> tuple[list[Column], list[str]]:
    n, labels = frame.shape[1], frame.labels[1]
    named, skipped = (
        set(locate(keys, labels, n, option).ravel().tolist()) if (keys := listed(given)) else set()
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
            columns[j] = category(cells(j), _where(frame, j, name))
        elif not plain or may_identify(names[j]):
            columns[j], said = guess(names[j], cells(j), _where(frame, j, name))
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


def read_mixed(
    frame: Frame, name: str, like: Table | None, wishes: Wishes, declared: Declared
) -> Table:
    """New rows are read `like` the fitted table, and any other by its looks and the `wishes`."""

    def cells(position: int) -> Cells:
        return without_declared(frame.cells(position), declared, position)

    if like is None:
        columns, remarks = _guessed(frame, cells, name, wishes)
    else:
        columns, remarks = _as_fitted(frame, name, like, wishes.strict), []
    plain, roles = frame.plain(), np.array([column.role for column in columns])
    read = {
        j: column.read(cells(j), _where(frame, j, name))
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
    numbers = table.observed
    numbers = numbers.subset(~is_declared(numbers, declared, positions)) if declared else numbers
    table = table.replace(observed=numbers)
    if like is None and len(numbers.values) == numbers.cells:
        remarks += _long_form(frame, columns, name)
    timelines = find_timeline(frame.labels[1], columns, cells, read, numbers), None
    if all(column is NUMBERS for column in columns) and not (like and like.mixed):
        return table.replace(timelines=timelines, remarks=tuple(remarks))

    codes = {j: read[j] for j in np.flatnonzero(roles == "category").tolist()}
    for j in (j for j in codes if wishes.strict and (codes[j] == -2).any()):
        own = cells(j)
        level = own.values[own.codes[codes[j].argmin()]]
        remarks.append(
            f"{_where(frame, j, name)} has the level {level!r}, which the fit has not seen. "
            "It is kept, and has no say in the fill."
        )
    left = np.flatnonzero(np.isin(roles, ["dates", "skipped"])).tolist()
    open_ = tuple(j for j in left if (cells(j).codes < 0).any())
    mixed = Mixed(frame.rest(np.flatnonzero(roles != "numbers")), tuple(columns), codes, open_)
    return table.replace(mixed=mixed, timelines=timelines, remarks=tuple(remarks))
