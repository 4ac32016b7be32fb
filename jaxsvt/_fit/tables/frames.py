"""pandas in and out: a DataFrame, and a Series with two levels, which is a table in long form."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsvt._base.checks import check_shape
from jaxsvt._fit.tables.checks import check_distinct
from jaxsvt._fit.tables.columns import EXACT, NUMBERS, Cells
from jaxsvt._fit.tables.labels import locate
from jaxsvt._fit.tables.mixed import Frame
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table, gather, narrow, working_type


class PandasFrame(Frame):
    """Its columns are labelled by their positions."""

    frame: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> "PandasFrame":
        shape, labels = check_shape(frame.shape, name), (frame.index.copy(), frame.columns.copy())
        return cls(labels, shape, frame.set_axis(range(shape[1]), axis=1).reset_index(drop=True))

    def plain(self) -> np.ndarray:
        kinds = np.array([kind.kind for kind in self.frame.dtypes])
        found, whole = np.isin(kinds, list("biuf")), np.flatnonzero(np.isin(kinds, list("iu")))
        found[whole] = ~(np.abs(_to_float(self.frame.iloc[:, whole])) >= EXACT).any(axis=0)
        return found

    def cells(self, position: int) -> Cells:
        column = self.frame[position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = column.cat.remove_unused_categories().cat
            return Cells(used.codes.to_numpy(np.intp), used.categories.tolist(), True)
        try:
            codes, values = column.factorize()
        except (TypeError, NotImplementedError):  # Such as lists.
            return Cells.of(column.astype(object).where(column.notna(), None).tolist())
        values = values[: codes.max(initial=-1) + 1]  # pandas 2.2 lists Arrow's null as a value.
        # An empty column of dates is no column of numbers.
        declared = (
            str(column.dtype).startswith("dictionary") or column.dtype.kind in "mM" and values.empty
        )
        return Cells(codes, values.tolist(), declared)

    def numbers(self, positions: np.ndarray, parsed: dict[int, np.ndarray], name: str) -> Table:
        frame = self.frame if len(positions) == self.shape[1] else self.frame[positions]
        frame = frame.copy() if parsed else frame
        for position, values in parsed.items():
            frame[position] = values
        return _read_numbers(frame, (self.labels[0], self.labels[1][positions]))

    def rest(self, positions: np.ndarray) -> Frame:
        return self.replace(frame=self.frame[positions].copy())

    def join(self, numbers: Any, fills: dict[int, np.ndarray]) -> Any:
        parts = [
            _with(self.frame[j], fills[j]) if j in fills else self.frame[j] for j in self.frame
        ]
        if len(others := np.setdiff1d(np.arange(self.shape[1]), self.frame.columns.tolist())):
            parts.append(numbers.reset_index(drop=True).set_axis(others, axis=1))
        frame = pd.concat(parts, axis=1).sort_index(axis=1)
        return frame.set_axis(self.labels[0], axis=0).set_axis(self.labels[1], axis=1)

    def by_level(self, values: np.ndarray, levels: tuple[Any, ...]) -> Any:
        return pd.DataFrame(values, self.labels[0], list(levels))


def _with(column: pd.Series, fill: np.ndarray) -> pd.Series:
    """The column with these cells, and of its own type if that can hold them."""
    gaps, kind = pd.notna(fill), column.dtype
    cells = pd.Series(np.where(gaps, fill, column.to_numpy(object)), name=column.name, dtype=object)
    if isinstance(kind, pd.CategoricalDtype):
        new = [level for level in dict.fromkeys(fill[gaps]) if level not in kind.categories]
        kind = column.cat.add_categories(new).dtype if new else kind
    try:
        found = pd.Series(cells.tolist(), name=column.name, dtype=kind)
    except (
        TypeError,
        ValueError,
        NotImplementedError,
    ):  # In new rows, an empty column has any type.
        return cells.infer_objects()
    return found if found.tolist() == cells.tolist() else cells.infer_objects()


def _read_numbers(frame: pd.DataFrame, labels: tuple[pd.Index, pd.Index]) -> Table:
    """NaN and NA are the gaps."""
    # A wide frame has thousands of columns but few types, so work type by type.
    groups: dict[Any, list[int]] = {}
    for position, kind in enumerate(frame.dtypes):
        groups.setdefault(kind, []).append(position)

    array = np.empty(frame.shape)
    for positions in groups.values():
        array[:, positions] = _to_float(frame.iloc[:, positions])

    known = ~np.isnan(array)
    kept = sorted(p for kind, group in groups.items() if kind.kind in "biu" for p in group)
    kept = [position for position in kept if known[:, position].all()]
    dtype = np.result_type(np.float16, *(_storage(kind) for kind in groups))
    wrap = partial(to_frame, labels, groups, frame.iloc[:, kept].copy().set_axis(kept, axis=1))
    return Table(gather(array, known, dtype), dtype, wrap, labels)


def read_series(series: pd.Series, name: str, columns: Any, strict: bool) -> Table:
    """Pairs that are absent or NaN are the gaps. `columns`, if given, fixes the second level."""
    if series.index.nlevels != 2:
        raise ValueError(
            f"`{name}` is a Series whose index has {series.index.nlevels} levels. Give it two, "
            "(row, column), or pass `.to_xarray()`."
        )
    if series.dtype.kind not in "biuf":
        cells = PandasFrame.of(series.to_frame(), name).cells(0)
        series = pd.Series(NUMBERS.read(cells, f"`{name}`"), series.index, name=series.name)
    index = series.index.remove_unused_levels()
    (row_labels, col_labels), (rows, cols) = index.levels, index.codes
    unnamed = (rows < 0) | (cols < 0)
    if unnamed.any():
        raise ValueError(f"`{name}` has a missing label in its index, at item {unnamed.argmax()}.")
    if columns is not None:
        columns = columns if isinstance(columns, pd.Index) else pd.Index(columns)
        if not strict:
            columns = columns.append(col_labels.difference(columns, sort=False))
        cols, col_labels = locate(col_labels, columns, len(columns), name)[cols], columns

    labels = row_labels, col_labels
    shape = check_shape((len(row_labels), len(col_labels)), name)
    check_distinct(rows, cols, shape, name, labels)
    dtype, values = _storage(series.dtype), _to_float(series)
    known = ~np.isnan(values)
    # pandas stores codes in the shortest type that holds them, where arithmetic would overflow.
    rows, cols = rows[known].astype(np.intp), cols[known].astype(np.intp)
    observed = Observed(rows, cols, values[known].astype(working_type(dtype), copy=False), shape)
    wrap = partial(to_series, labels, list(index.names), series.name, _filled_type(series.dtype))
    return Table(observed, dtype, wrap, labels)


def _to_float(data: pd.DataFrame | pd.Series) -> np.ndarray:
    array = data.to_numpy()
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    return array.astype(np.float64, copy=False)


def _storage(kind: Any) -> np.dtype:
    """The NumPy floating type that holds a filled column of this type."""
    plain = getattr(kind, "numpy_dtype", kind)
    short = isinstance(plain, np.dtype) and plain.kind == "f" and plain.itemsize < 8
    return plain.newbyteorder("=") if short else np.dtype(np.float64)


def _filled_type(kind: Any) -> Any:
    """The pandas type of a filled column: nullable stays nullable."""
    if not hasattr(kind, "numpy_dtype"):
        return _storage(kind)
    return kind if kind.kind == "f" else pd.Float64Dtype()


def to_frame(
    labels: tuple[pd.Index, pd.Index],
    groups: dict[Any, list[int]],
    kept: pd.DataFrame,
    filled: np.ndarray,
) -> pd.DataFrame:
    """Integer and boolean columns with no gap, `kept`, return as they came."""
    # Such a column may still have held a code for missing.
    kept = kept.loc[:, (_to_float(kept) == filled[:, kept.columns.tolist()]).all(axis=0)]
    parts = [kept.reset_index(drop=True)]
    for kind, group in groups.items():
        positions = [position for position in group if position not in kept.columns]
        part = pd.DataFrame(narrow(filled[:, positions], _storage(kind)), columns=positions)
        parts.append(part.astype(_filled_type(kind)))
    frame = pd.concat([part for part in parts if part.shape[1]], axis=1).sort_index(axis=1)
    return frame.set_axis(labels[0], axis=0).set_axis(labels[1], axis=1)


def to_series(
    labels: tuple[pd.Index, pd.Index], levels: list, name: Any, kind: Any, filled: np.ndarray
) -> pd.Series:
    index = pd.MultiIndex.from_product(labels, names=levels)
    return pd.Series(filled.ravel(), index=index, name=name, dtype=kind)
