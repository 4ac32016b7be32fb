"""NumPy and JAX arrays in and out, and nested lists."""

import datetime as dt
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsvt._fit.tables.columns import Cells
from jaxsvt._fit.tables.cube import Cube, refolded
from jaxsvt._fit.tables.mixed import Frame
from jaxsvt._fit.tables.numerals import is_number, look_like_numbers
from jaxsvt._fit.tables.table import Table, floating_type, gather


def as_array(data: Any, name: str) -> np.ndarray:
    """A masked array stays one. In an array of objects every gap becomes NaN."""
    try:
        # NumPy drops the masks of rows that come in a list.
        if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
            data = np.ma.stack(data)
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"`{name}` is not a rectangular array: {error}") from None
    if array.ndim == 0:
        raise ValueError(
            f"`{name}` must be an array, a DataFrame, a Series, a SciPy sparse matrix or a "
            f"problem, but it is a {type(data).__name__}."
        )
    if not array.size:
        raise ValueError(f"`{name}` must not be empty, but the shape is {array.shape}.")
    # Beside one word, NumPy turns the numbers of a list into text.
    if array.dtype.kind == "U" and has_text(objects := np.array(data, object)):
        array = objects
    if array.dtype == object:
        array = array.copy()
        # pandas' NA and NaT are known by their names, so that pandas need not be imported.
        kinds = {"NoneType", "NAType", "NaTType"}
        gaps = np.frompyfunc(lambda value: type(value).__name__ in kinds, 1, 1)
        np.asarray(array)[gaps(np.asarray(array)).astype(bool) | np.ma.getmaskarray(array)] = np.nan
    return array


def has_text(array: np.ndarray) -> bool:
    """Whether some column of objects is one of words or dates. Quoted numbers are a mistake."""
    columns = np.asarray(array).reshape(len(array), -1).T
    others = ([v for v in c if isinstance(v, str | dt.date | np.datetime64)] for c in columns)
    return array.ndim <= 2 and any(own and not look_like_numbers([*set(own)]) for own in others)


def read_array(array: np.ndarray, name: str, wrap: Callable[[np.ndarray], Any]) -> Table:
    """Its first axis against all others. With one axis, it is one column."""
    values = _from_objects(np.asarray(array), name) if array.dtype == object else np.asarray(array)
    dtype = floating_type(values.dtype, name)
    known = ~np.ma.getmaskarray(array) if isinstance(array, np.ma.MaskedArray) else values == values
    observed = gather(values.reshape(len(values), -1), known.reshape(len(values), -1), dtype)
    cube = Cube(array.shape, (None,) * array.ndim) if array.ndim > 2 else None
    return Table(observed, dtype, refolded(wrap, array.shape), cube=cube)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    numbers = np.empty(array.shape)
    for position, value in np.ndenumerate(array):
        try:
            # `float` would parse text and drop an imaginary part.
            if isinstance(value, str | bytes | np.complexfloating):
                raise TypeError
            numbers[position] = float(value)
        except (TypeError, OverflowError):
            raise ValueError(
                f"`{name}` must hold real numbers, but it is {value!r} at position {position}."
            ) from None
    return numbers


def wrapper(data: Any, array: np.ndarray) -> Callable[[np.ndarray], Any]:
    """The way back to the container of `data`."""
    if isinstance(array, np.ma.MaskedArray):
        return to_masked
    return to_jax if isinstance(data, jax.Array) else np.asarray


def to_masked(filled: np.ndarray) -> np.ma.MaskedArray:
    return np.ma.MaskedArray(filled, mask=False)


def to_jax(filled: np.ndarray) -> jax.Array:
    return jax.device_put(filled)


class ArrayFrame(Frame):
    """Floats or objects, with NaN in the gaps. `wrap` turns them into the container."""

    values: np.ndarray
    wrap: Callable[[np.ndarray], Any]
    kept: np.ndarray | None = None  # The columns that are left in `values`.

    @classmethod
    def of(cls, table: Table) -> "ArrayFrame":
        values = table.observed.dense().astype(table.dtype, copy=False)
        return cls(table.labels, table.observed.shape, values, table.wrap)

    def plain(self) -> np.ndarray:
        return np.full(self.shape[1], self.values.dtype != object)

    def cells(self, position: int) -> Cells:
        return Cells.of(self.values[:, position].tolist())

    def numbers(self, positions: np.ndarray, parsed: dict[int, np.ndarray], name: str) -> Table:
        values = np.column_stack([parsed.get(j, self.values[:, j]) for j in positions])
        rows, cols = self.labels
        if len(positions) == self.shape[1]:
            return read_array(values, name, self.wrap).replace(labels=self.labels)
        # Messages have to name a column by its place among all of them.
        cols = positions.astype(object) if cols is None else cols[positions]
        return read_array(values, name, np.asarray).replace(labels=(rows, cols))

    def rest(self, positions: np.ndarray) -> Frame:
        return self.replace(values=self.values[:, positions], kept=positions)

    def join(self, numbers: Any, fills: dict[int, np.ndarray]) -> Any:
        if not self.values.size:
            return numbers
        numeric = all(is_number(v) for fill in fills.values() for v in set(fill) - {None})
        whole = np.empty(self.shape, self.values.dtype if numeric else object)
        kept = np.isin(np.arange(self.shape[1]), np.asarray(self.kept))
        whole[:, kept], whole[:, ~kept] = self.values, numbers
        for j, fill in fills.items():
            gaps = np.not_equal(fill, np.array(None))
            whole[gaps, j] = fill[gaps]
        return self.wrap(whole)

    def by_level(self, values: np.ndarray, levels: tuple[Any, ...]) -> Any:
        return values
