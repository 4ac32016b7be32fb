"""pandas in and out: a DataFrame, and a Series with a two-level index (long form)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsvt._base.checks import check_shape
from jaxsvt._fit.tables.checks import check_distinct
from jaxsvt._fit.tables.labels import describe, locate
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table, gather, narrow, working_type

_NUMBERS = {
    "empty",
    "floating",
    "integer",
    "integer-na",
    "mixed-integer-float",
    "boolean",
    "decimal",
}


def read_frame(frame: pd.DataFrame, name: str) -> Table:
    """NaN, None and NA are the gaps."""
    check_shape(frame.shape, name)
    # A wide frame has thousands of columns but few types, so work type by type.
    groups: dict[Any, list[int]] = {}
    for position, kind in enumerate(frame.dtypes):
        groups.setdefault(kind, []).append(position)

    array = np.empty(frame.shape)
    for kind, positions in groups.items():
        for position in positions if kind == np.dtype(object) else positions[:1]:
            column = f"Column {describe(frame.columns, position)} of `{name}`"
            _check_numeric(frame.iloc[:, position], column)
        array[:, positions] = _to_float(frame.iloc[:, positions])

    known = ~np.isnan(array)
    kept = sorted(p for kind, group in groups.items() if kind.kind in "biu" for p in group)
    kept = [position for position in kept if known[:, position].all()]
    dtype = np.result_type(np.float16, *(_storage(kind) for kind in groups))
    labels = (frame.index.copy(), frame.columns.copy())
    wrap = partial(to_frame, labels, groups, frame.iloc[:, kept].copy().set_axis(kept, axis=1))
    return Table(gather(array, known, dtype), dtype, wrap, labels)


def read_series(series: pd.Series, name: str, columns: Any) -> Table:
    """Pairs that are absent or NaN are the gaps. `columns`, if given, fixes the second level."""
    if series.index.nlevels != 2:
        raise ValueError(
            f"`{name}` is a Series, so its index needs two levels, (row, column); "
            f"it has {series.index.nlevels}."
        )
    _check_numeric(series, f"`{name}`")
    index = series.index.remove_unused_levels()
    (row_labels, col_labels), (rows, cols) = index.levels, index.codes
    unnamed = (rows < 0) | (cols < 0)
    if unnamed.any():
        raise ValueError(f"`{name}` has a missing label in its index, at item {unnamed.argmax()}.")
    if columns is not None:
        columns = columns if isinstance(columns, pd.Index) else pd.Index(columns)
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


def _check_numeric(column: pd.Series, name: str) -> None:
    kind = column.dtype
    if kind == np.dtype(object):
        kind = types.infer_dtype(column.dropna())
        if kind in _NUMBERS or column.isna().all():
            return
    elif kind.kind in "biuf":
        return
    raise ValueError(f"{name} must hold real numbers, not {kind}. Drop it or encode it first.")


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
