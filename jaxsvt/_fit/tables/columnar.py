"""Frames with named columns and no index, such as polars' and Arrow's, through narwhals."""

import contextlib
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxsvt._base.checks import check_shape
from jaxsvt._fit.tables.columns import EXACT, Cells
from jaxsvt._fit.tables.mixed import Frame
from jaxsvt._fit.tables.table import Table, gather, narrow


class NamedFrame(Frame):
    native: Any
    wrapped: bool  # Whether it came as narwhals' own frame.

    @classmethod
    def of(cls, data: Any, name: str) -> "NamedFrame | None":
        """None if narwhals does not know the container."""
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            raise ValueError(f"`{name}` is a lazy frame. Collect it first, as with `.collect()`.")
        if not isinstance(frame, nw.DataFrame):
            return None
        labels = None, np.array(frame.columns, object)
        return cls(labels, check_shape(frame.shape, name), frame.to_native(), frame is data)

    @property
    def _frame(self) -> Any:
        return nw.from_native(self.native, eager_only=True)

    def plain(self) -> np.ndarray:
        def holds(column: Any) -> bool:
            if column.dtype.is_integer() and column.null_count() < len(column):
                return max(-column.min(), column.max()) < EXACT
            return column.dtype.is_numeric() or column.dtype == nw.Boolean

        return np.array([holds(column) for column in self._frame.iter_columns()])

    def cells(self, position: int) -> Cells:
        column = self._frame[self.labels[1][position]]
        items = column.to_list()
        if column.dtype == nw.Enum:
            return Cells.of(items, list(column.dtype.categories))
        return Cells.of(
            items, sorted(set(items) - {None}) if column.dtype == nw.Categorical else None
        )

    def numbers(self, positions: np.ndarray, parsed: dict[int, np.ndarray], name: str) -> Table:
        frame, names = self._frame, self.labels[1]
        frame = frame.with_columns(
            nw.new_series(names[j], values, backend=frame.implementation)
            for j, values in parsed.items()
        )
        return _read_numbers(frame[:, names[positions].tolist()], self.wrapped)

    def rest(self, positions: np.ndarray) -> Frame:
        numbers = np.delete(self.labels[1], positions)
        return self.replace(native=_blank(self._frame, numbers))

    def join(self, numbers: Any, fills: dict[int, np.ndarray]) -> Any:
        frame = self._frame
        parts = [_with(frame[self.labels[1][j]], fill) for j, fill in fills.items()]
        if not isinstance(numbers, np.ndarray):
            parts += nw.from_native(numbers, eager_only=True).iter_columns()
        frame = frame.with_columns(parts)
        return frame if self.wrapped else frame.to_native()

    def by_level(self, values: np.ndarray, levels: tuple[Any, ...]) -> Any:
        columns = dict(zip(map(str, levels), values.T, strict=True))
        frame = nw.from_dict(columns, backend=self._frame.implementation)
        return frame if self.wrapped else frame.to_native()


def _with(column: Any, fill: np.ndarray) -> Any:
    """The column with these cells, and of its own type if that can hold them."""
    cells = [own if new is None else new for own, new in zip(column.to_list(), fill, strict=True)]
    found = nw.new_series(column.name, cells, backend=column.implementation).to_native()
    like = column.to_native()
    # In new rows, an empty column has any type. Each library has errors of its own.
    with contextlib.suppress(Exception):
        kind = like.type if column.implementation.is_pyarrow() else like.dtype
        if getattr(kind, "ordered", False):  # Arrow would order the levels as they come.
            levels = like.combine_chunks().dictionary
            places = {level: place for place, level in enumerate(levels.to_pylist())}
            codes = nw.new_series("", [places[cell] for cell in cells], backend="pyarrow")
            codes = codes.to_native().combine_chunks().cast(kind.index_type)
            cast = like.combine_chunks().from_arrays(codes, levels, ordered=True)
            cast = nw.new_series("", cast, backend="pyarrow").to_native()
        else:
            cast = (found.dictionary_encode() if hasattr(kind, "index_type") else found).cast(kind)
        found = cast if nw.from_native(cast, series_only=True).to_list() == cells else found
    return nw.from_native(found, series_only=True).alias(column.name)


def _blank(frame: Any, labels: Any) -> Any:
    """It keeps what the library holds beside these columns, such as Arrow's metadata."""
    return frame.with_columns(nw.lit(False).alias(label) for label in labels).to_native()


def _read_numbers(frame: Any, wrapped: bool) -> Table:
    """Null and NaN are the gaps."""
    array = np.empty(frame.shape, order="F")
    columns: dict[str, np.ndarray | np.dtype] = {}
    for position, column in enumerate(frame.iter_columns()):
        kind = column.dtype
        if column.null_count() == len(column):
            array[:, position] = np.nan
        else:
            # NumPy has no decimals.
            array[:, position] = column.cast(nw.Float64).to_numpy()
        whole = (kind.is_integer() or kind == nw.Boolean) and not column.null_count()
        floating = np.dtype(np.float32 if kind == nw.Float32 else np.float64)
        columns[column.name] = column.to_numpy().copy() if whole else floating

    types = (kind for kind in columns.values() if isinstance(kind, np.dtype))
    dtype = np.result_type(np.float32, *types)
    dtype = dtype if all(isinstance(c, np.dtype) for c in columns.values()) else np.dtype(float)
    wrap = partial(to_columns, _blank(frame, columns), columns, wrapped)
    labels = None, np.array(frame.columns, object)
    return Table(gather(array, ~np.isnan(array), dtype), dtype, wrap, labels)


def to_columns(
    blank: Any, columns: dict[str, np.ndarray | np.dtype], wrapped: bool, filled: np.ndarray
) -> Any:
    """Each column has its floating type, or its values if those are whole and have no gap."""

    def typed(kind: np.ndarray | np.dtype, values: np.ndarray) -> np.ndarray:
        if isinstance(kind, np.dtype):
            return narrow(values, kind)
        # It may still have held a code for missing.
        return kind if np.array_equal(kind, values) else values

    frame = nw.from_native(blank, eager_only=True)
    frame = frame.with_columns(
        nw.new_series(label, typed(kind, values), backend=frame.implementation)
        for (label, kind), values in zip(columns.items(), filled.T, strict=True)
    )
    return frame if wrapped else frame.to_native()
